"""A local search over patterns, in the manner of Pool & Discard.

It solves the model for the scenarios that are on, switches off those that hold the objective back most, and
repeats. Once the discard budget is spent, it exchanges such scenarios for ones that are off.
"""

from collections.abc import Iterator

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from .master import Requirement
from .pattern import PatternSolution
from .search import CutSearch


def round_switches(search: CutSearch, point: Floats) -> Floats:
    """Round a point of the relaxation to a pattern, by discarding the scenarios that are most nearly off."""
    point = point.copy()
    for requirement in search.master.chance_requirements:
        values = point[requirement.switches]
        point[requirement.switches] = 1.0
        # Among equal switches, the scenarios that are nearest to being violated go first.
        scores = search.lifter.violation_scores(requirement, point)
        order = np.lexsort((-scores, np.round(values / tol.INTEGRALITY)))
        if requirement.chance.recovery is not None:
            # A recovery may cost more than it saves, so a scenario that is fully on stays on.
            order = order[values[order] < 1 - tol.INTEGRALITY]
        _switch_off(search, requirement, point, order)
    return point


def local_search(search: CutSearch, point: Floats, max_failed_swaps: int) -> Iterator[PatternSolution]:
    """Improve a point's pattern until the budget is spent and `max_failed_swaps` exchanges in a row fail.

    Yields:
        The solution of each pattern on the way that has one; nothing if the first has none. All of them are
        offered to the search.
    """
    is_switch = search.master.is_switch
    cost = search.master.linear.cost
    best = search.solve_pattern(point, is_switch)
    if best.point is None:
        return
    yield best

    tried = set()
    num_failures = 0
    while num_failures <= max_failed_swaps:
        assert best.point is not None
        trial, is_swap = _next_pattern(search, best, num_failures)
        key = trial[is_switch].tobytes()
        if key in tried or (is_swap and num_failures == max_failed_swaps) or (trial == best.point).all():
            return
        tried.add(key)
        solution = search.solve_pattern(trial, is_switch)
        if solution.point is None:
            num_failures += 1
            continue
        yield solution

        # An exchange must gain. A plain discard need not, as its scenario may be one of several that tie.
        rounding = tol.RELATIVE * abs(cost(best.point))
        min_gain = rounding if is_swap else -rounding
        if cost(best.point) - cost(solution.point) > min_gain:
            best = solution
            num_failures = 0
        else:
            num_failures += 1


def _next_pattern(search: CutSearch, best: PatternSolution, num_skipped: int) -> tuple[Floats, bool]:
    """Switch off the most expensive scenarios of a solution, after skipping some that have been tried.

    Returns:
        The new point, and whether other scenarios had to be switched on in exchange.
    """
    assert best.point is not None
    point = best.point.copy()
    mass = search.program.scenarios.mass
    is_swap = False
    for requirement in search.master.chance_requirements:
        sensitivities = best.sensitivities.get(requirement, np.zeros(len(mass)))
        num_binding = np.count_nonzero(sensitivities > 10 * tol.DUAL * sensitivities.max())
        expensive = np.argsort(-sensitivities / np.maximum(mass, tol.ROUNDING))[num_skipped:num_binding]
        # One step discards about a third of what the budget still allows.
        num_wanted = max(int(_unspent_budget(search, requirement, point)) // 3, 1)
        if _switch_off(search, requirement, point, expensive[:num_wanted]) > 0:
            continue
        off = np.flatnonzero(point[requirement.switches] < 0.5)
        if len(off) and len(expensive):
            _swap(search, requirement, point, off, expensive)
            is_swap = True
    return point, is_swap


def _swap(search: CutSearch, requirement: Requirement, point: Floats, off: Ints, expensive: Ints) -> None:
    """Switch on some scenarios that are off, and spend their share of the budget on expensive ones.

    Those that hold at the point anyway are taken back. If that is not enough, so are the nearest others.
    """
    mass = search.program.scenarios.mass
    subproblem = search.subproblems[requirement]
    subproblem.update_distances(point, off)
    nearest_first = off[np.argsort(subproblem.distances[off], kind="stable")]
    num_holding = 0
    if requirement.chance.recovery is None:
        num_holding = int(np.count_nonzero(subproblem.distances[off] == 0))
    lacking_mass = mass[expensive[0]] - _unspent_budget(search, requirement, point) - tol.SCENARIO_COUNT
    num_needed = 1 + int(np.searchsorted(np.cumsum(mass[nearest_first]), lacking_mass))
    point[requirement.switches[nearest_first[: max(num_holding, num_needed)]]] = 1.0
    _switch_off(search, requirement, point, expensive[: max(num_holding, 1)])


def _unspent_budget(search: CutSearch, requirement: Requirement, point: Floats) -> float:
    """Return the mass of the scenarios that may still be switched off."""
    scenarios = search.program.scenarios
    spent = scenarios.mass @ (1 - point[requirement.switches])
    return scenarios.discard_budget(requirement.chance.probability) - float(spent)


def _switch_off(search: CutSearch, requirement: Requirement, point: Floats, scenarios: Ints) -> int:
    """Switch off in the point as many of the scenarios, in order, as the budget allows, and count them."""
    mass = search.program.scenarios.mass
    unspent = _unspent_budget(search, requirement, point)
    count = 0
    for scenario in scenarios.tolist():
        if mass[scenario] <= unspent and search.master.lower[requirement.switches[scenario]] == 0:
            point[requirement.switches[scenario]] = 0.0
            unspent -= mass[scenario]
            count += 1
    return count


def switch_on_feasible_blocks(search: CutSearch) -> None:
    """Switch the incumbent's blocks on where that is feasible and free, so that its reliability is true."""
    master = search.master
    best = search.best
    if best.x is None or best.y is None or master.copies is None:
        return
    point = master.point(best.x, best.y)
    for requirement in master.chance_requirements:
        if not len(requirement.own_variables) or requirement.chance.recovery is not None:
            continue
        off = np.flatnonzero(point[requirement.switches] == 0)
        if len(off):
            search.subproblems[requirement].update_distances(point, off)
            feasible = off[master.holds(requirement, point)[off]]
            point[requirement.switches[feasible]] = 1.0
    x, y = master.decision(point)
    search.offer(x, y, accept_tie=True)
