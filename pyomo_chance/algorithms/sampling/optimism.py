"""An estimate of how much more often a solution fails on new data than in the sample it was fitted to.

Each support scenario, which holds the solution in place, would have failed had it been left out. That gives
one more failure for each. Choosing which k scenarios fail adds about `(s - 1)^(2/3) k^(1/3)` more for s
support scenarios. This is the rate of Kim and Pollard, "Cube Root Asymptotics", with a factor from
simulation.
"""

from collections.abc import Mapping

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...program import Program, RandomConstraint

# The factor of the cube-root term. It fits portfolios and joint rows of 5 to 100 variables, with 40 to 2,000
# failing scenarios.
CUBE_ROOT_FACTOR = 0.6


def expected_reliability(
    program: Program, x: Floats, reliability: Mapping[str, float], support: Mapping[str, int]
) -> dict[str, float]:
    """Estimate the probability with which each chance constraint holds on new data.

    Args:
        program: The scaled program.
        x: Its solution.
        reliability: By name, the probability of the sample's scenarios that hold.
        support: By name, the number of support scenarios. Those of a missing name are counted here.
    """
    num_scenarios = program.scenarios.size
    chances = program.chances
    num_coefficients = np.array([_num_random_coefficients(chance) for chance in chances])
    degrees_of_freedom = max(min(_degrees_of_freedom(program, x), num_coefficients.sum()), 1)
    counted_support = [_support_size(program, chance, x, support) for chance in chances]
    support_sizes = np.minimum(np.minimum(counted_support, num_coefficients), degrees_of_freedom)
    failures = num_scenarios * (1 - np.array([reliability[chance.name] for chance in chances]))

    if support_sizes.any():
        extra_failures = _extra_failures_from_support(support_sizes, failures, degrees_of_freedom)
    else:
        allowed_failures = num_scenarios * (1 - np.array([chance.probability for chance in chances]))
        extra_failures = _extra_failures_of_smooth_fit(
            num_coefficients, failures, allowed_failures, degrees_of_freedom
        )
    estimates = np.maximum(1 - (failures + extra_failures) / (num_scenarios + 1), 0.0)
    return {chance.name: float(estimate) for chance, estimate in zip(chances, estimates, strict=True)}


def _extra_failures_from_support(support_sizes: Ints, failures: Floats, degrees_of_freedom: int) -> Floats:
    """Return each constraint's extra failures by the formula in the module's docstring."""
    # The directions that no scenario holds are held by curvature, which also resists the choice.
    share_held_by_scenarios = min(support_sizes.sum() / degrees_of_freedom, 1.0)
    effective_sizes = np.maximum(support_sizes * share_held_by_scenarios, 1.0)
    return np.asarray(effective_sizes + CUBE_ROOT_FACTOR * np.cbrt((effective_sizes - 1) ** 2 * failures))


def _extra_failures_of_smooth_fit(
    num_coefficients: Ints, failures: Floats, allowed_failures: Floats, degrees_of_freedom: int
) -> Floats:
    """Return each constraint's extra failures if no scenario binds, as after a smooth method.

    Such a method fits the tail as a whole, which costs one failure for each degree of freedom. The
    constraints share these by their numbers of random coefficients.
    """
    # A safe approximation fits a tail that is longer than what fails, and so fits the failures less.
    closeness = np.sqrt(np.minimum((failures + 1) / (allowed_failures + 1), 1.0))
    return np.maximum(closeness * degrees_of_freedom * num_coefficients / max(num_coefficients.sum(), 1), 1.0)


def _num_random_coefficients(chance: RandomConstraint) -> int:
    """Count a constraint's random coefficients and constants. No more directions than these can fit data."""
    rows = chance.rows
    is_random = (rows.feature > 0) | (rows.factor >= rows.first_mixed)
    num_factors = rows.first_mixed + len(rows.mixed_atoms)
    random_cells = np.unique((rows.row * num_factors + rows.factor)[is_random])
    # An atom with data inside counts once for each of its variables.
    return len(random_cells) + sum(len(atoms.tapes[0].variables) - 1 for atoms in rows.mixed_atoms)


def _degrees_of_freedom(program: Program, x: Floats) -> int:
    """Count the continuous variables strictly inside their bounds, less the deterministic rows that bind."""
    core = program.core
    is_inside = np.minimum(x - core.lower, core.upper - x) > tol.FRACTIONAL_CUT_VIOLATION
    is_free = is_inside & ~core.integer & ~program.is_risk
    values = core.rows.values(x)
    is_binding = np.minimum(values - core.row_lower, core.row_upper - values) <= tol.FRACTIONAL_CUT_VIOLATION
    num_binding_on_free = np.count_nonzero(abs(core.rows.jacobian(x))[is_binding] @ is_free)
    return int(is_free.sum() - num_binding_on_free)


def _support_size(program: Program, chance: RandomConstraint, x: Floats, known: Mapping[str, int]) -> int:
    """Return the number of scenarios in which a constraint is tight."""
    if chance.name in known:
        return known[chance.name]
    if chance in program.chances_with_recourse:
        # They cannot be counted without a solve, so all directions are taken to be held.
        return program.core.width
    table = program.table(chance.rows)
    tolerance = table.tolerances(x)[:, None]
    count = 0
    for _, values in table.chunks(x):
        worst_in_tolerances = (values / tolerance).max(axis=0)
        count += int((abs(worst_in_tolerances) <= tol.LENIENT_FACTOR).sum())
    return count
