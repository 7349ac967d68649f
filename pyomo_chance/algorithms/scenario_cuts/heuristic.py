"""Pool & Discard over patterns: solve for the scenarios that are on, and switch off those that bind."""

from collections.abc import Iterator

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from .master import Requirement
from .pattern import PatternSolution
from .search import CutSearch


def rounded(search: CutSearch, point: Floats) -> Floats:
    """Spend each budget on the scenarios that a relaxation's point has most nearly off."""
    master, point = search.master, point.copy()
    for requirement in master.chances:
        levels = point[requirement.switches]
        point[requirement.switches] = 1.0
        order = np.lexsort(
            (-search.lifter.violation_scores(requirement, point), np.round(levels / tol.INTEGRALITY))
        )
        willing = (levels[order] < 1 - tol.INTEGRALITY) | (requirement.chance.recovery is None)
        _switch_off(search, requirement, point, order[willing])
    return point


def _room(search: CutSearch, requirement: Requirement, point: Floats) -> float:
    """The mass of scenarios that may still be switched off."""
    scenarios = search.program.scenarios
    spent = scenarios.mass @ (1 - point[requirement.switches])
    return scenarios.budget(requirement.chance.probability) - float(spent)


def _switch_off(search: CutSearch, requirement: Requirement, point: Floats, scenarios: Ints) -> int:
    """Switch off as many of the scenarios, in order, as the budget allows, and count them."""
    mass, count, left = search.program.scenarios.mass, 0, _room(search, requirement, point)
    for scenario in scenarios.tolist():
        if mass[scenario] <= left and search.master.lower[requirement.switches[scenario]] == 0:
            point[requirement.switches[scenario]], left, count = 0.0, left - mass[scenario], count + 1
    return count


def descend(search: CutSearch, point: Floats, swaps: int) -> Iterator[PatternSolution]:
    """Improve a pattern until its budget is spent and this many exchanges in a row fail.
    Yields the patterns solved on the way; none if the first has no answer."""
    switches, cost = search.master.is_switch, search.master.linear.cost
    best = search.settle(point, switches)
    tried, failures = set(), 0
    yield from [best] * (best.point is not None)
    while best.point is not None and failures <= swaps:
        trial, exchanged = _next_pattern(search, best, best.point.copy(), failures)
        key = trial[switches].tobytes()
        if key in tried or (exchanged and failures == swaps) or (trial == best.point).all():
            break
        tried.add(key)
        settled = search.settle(trial, switches)
        yield from [settled] * (settled.point is not None)
        gain = -np.inf if settled.point is None else cost(best.point) - cost(settled.point)
        # A discard that gains nothing may be one of several that tie.
        better = gain > (1 if exchanged else -1) * tol.RELATIVE * abs(cost(best.point))
        best, failures = (settled, 0) if better else (best, failures + 1)


def _next_pattern(
    search: CutSearch, best: PatternSolution, point: Floats, failures: int
) -> tuple[Floats, bool]:
    """Switch off the dearest scenarios. To make room, take back those that hold, or else the nearest."""
    mass, exchanged = search.program.scenarios.mass, False
    for requirement in search.master.chances:
        prices = best.prices.get(requirement, 0 * mass)
        dear = np.argsort(-prices / np.maximum(mass, tol.ROUNDING))
        dear = dear[failures : np.count_nonzero(prices > 10 * tol.DUAL * prices.max())]
        off, room = np.flatnonzero(point[requirement.switches] < 0.5), _room(search, requirement, point)
        if _switch_off(search, requirement, point, dear[: max(int(room) // 3, 1)]) or not (
            len(off) and len(dear)
        ):
            continue
        subproblem = search.subproblems[requirement]
        subproblem.measure(point, off)
        off = off[np.argsort(subproblem.distances[off], kind="stable")]
        holding = off[subproblem.distances[off] == 0] if requirement.chance.recovery is None else off[:0]
        needed = 1 + np.searchsorted(np.cumsum(mass[off]), mass[dear[0]] - room - tol.MASS)
        point[requirement.switches[off[: max(len(holding), needed)]]] = 1.0
        _switch_off(search, requirement, point, dear[: max(len(holding), 1)])
        exchanged = True
    return point, exchanged


def with_all_that_hold(search: CutSearch) -> None:
    """Switch a block on wherever it is feasible and that costs nothing, so that the reliability is true."""
    master, x, y = search.master, search.best.x, search.best.y
    if x is None or y is None or master.copies is None:
        return
    point = master.point(x, y)
    for requirement in (r for r in master.chances if len(r.own) and r.chance.recovery is None):
        off = np.flatnonzero(point[requirement.switches] == 0)
        if len(off):
            search.subproblems[requirement].measure(point, off)
            gained = off[master.holds(requirement, point)[off]]
            point[requirement.switches[gained]] = 1.0
    search.offer(*master.decision(point), ties=True)
