"""How much more often an answer will fail on new data than in the sample that it was fitted to.

Each scenario that holds the answer in place would have failed had it been left out, which gives one more
failure for each. Choosing which k scenarios fail adds about `(s - 1)^(2/3) k^(1/3)` for s such scenarios:
the rate of Kim and Pollard, "Cube Root Asymptotics", with a factor from simulation.
"""

from collections.abc import Mapping

import numpy as np

from ...core import Floats, tolerances as tol
from ...program import Program, RandomConstraint

_CHOICE = 0.6
"""It fits portfolios and joint rows of 5 to 100 variables, with 40 to 2,000 failing scenarios."""


def expected_reliability(
    program: Program, x: Floats, reliability: Mapping[str, float], support: Mapping[str, int]
) -> dict[str, float]:
    """For a scaled program. `support` counts each chance constraint's binding scenarios, if known."""
    size, chances = program.scenarios.size, program.chances
    cells = np.array([_random_cells(chance) for chance in chances])
    freedom = max(min(_degrees_of_freedom(program, x), cells.sum()), 1)
    counts = (support[c.name] if c.name in support else _binding(program, c, x) for c in chances)
    binding = np.minimum(np.minimum(list(counts), cells), freedom)
    failures = size * (1 - np.array([reliability[chance.name] for chance in chances]))
    if binding.any():
        # The directions that no scenario holds are held by curvature, which also resists the choice.
        held = np.maximum(binding * min(binding.sum() / freedom, 1.0), 1.0)
        more = held + _CHOICE * np.cbrt((held - 1) ** 2 * failures)
    else:  # A smooth method has fitted the tail as a whole, which costs one failure for each direction.
        # A safe approximation fits a tail that is longer than what fails, and so fits the failures less.
        allowed = size * (1 - np.array([chance.probability for chance in chances]))
        closeness = np.sqrt(np.minimum((failures + 1) / (allowed + 1), 1.0))
        more = np.maximum(closeness * freedom * cells / max(cells.sum(), 1), 1.0)
    shares = np.maximum(1 - (failures + more) / (size + 1), 0.0)
    return {chance.name: float(share) for chance, share in zip(chances, shares, strict=True)}


def _random_cells(chance: RandomConstraint) -> int:
    """The random coefficients and constants of its rows. No more directions than these can fit the data."""
    rows = chance.rows
    is_random = (rows.feature > 0) | (rows.factor >= rows.first_mixed)
    cells = np.unique((rows.row * (rows.first_mixed + len(rows.mixed)) + rows.factor)[is_random])
    return len(cells) + sum(len(atoms.tapes[0].variables) - 1 for atoms in rows.mixed)


def _degrees_of_freedom(program: Program, x: Floats) -> int:
    """The continuous variables strictly inside their bounds, less the rows without data that bind."""
    core, values = program.core, program.core.rows.values(x)
    is_free = (np.minimum(x - core.lower, core.upper - x) > tol.DEEP) & ~core.integer & ~program.is_risk
    binds = np.minimum(values - core.row_lower, core.row_upper - values) <= tol.DEEP
    return int(is_free.sum() - np.count_nonzero(abs(core.rows.jacobian(x))[binds] @ is_free))


def _binding(program: Program, chance: RandomConstraint, x: Floats) -> int:
    """With recourse they cannot be counted without a solve, so all directions are taken to be held."""
    if chance in program.chances_with_recourse:
        return program.core.width
    table = program.table(chance.rows)
    tolerance = table.tolerances(x)[:, None]
    return sum(
        int((abs((values / tolerance).max(axis=0)) <= tol.LENIENT).sum()) for _, values in table.chunks(x)
    )
