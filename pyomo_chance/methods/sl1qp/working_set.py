"""Lazy constraint generation for the quadratic program, after section IV-C2 of the paper.

The quadratic program always knows the largest row of each scenario in the band. Any other pair of a scenario
and a row joins it once a trial point shows that it matters, in one of three roles:

    rigid: A rigid row, which must hold in that scenario.
    rival: A row that may overtake the scenario's largest, which puts a kink into the smooth row.
    capped: A row that may rise only so far in one step. The quadratic program knows nothing of a row that
        is not yet the largest in the band, and such a row may be steep. So the trust region also limits
        the scenarios' values.
"""

import math

import numpy as np

from ...algorithms.cutting_planes.cut_pool import CutPool
from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import largest_indices_above
from .smooth_constraint import ConstraintValues, SmoothConstraint

# In a band with more scenarios than this, only a sample of them gets kinks, and stands for the rest.
MAX_KINKED_SCENARIOS = 150
# One trial point adds at most this many rigid pairs, and as many capped ones.
MAX_NEW_PAIRS = 200
# Of the new capped pairs, at most this many have the same row.
MAX_NEW_PAIRS_PER_ROW = 3
# A pair leaves the working set once it has been slack for more than this many iterations.
MAX_PAIR_AGE = 4.0
MAX_RIGID_PAIR_AGE = 11.0
# A scenario's cap is enforced once a trial point exceeds it by this share of the allowed rise.
CAP_TOLERANCE = 0.3


def kinked_scenarios(values: ConstraintValues) -> tuple[Ints, float]:
    """Return the scenarios whose largest row may change in a step, and how many each of them stands for."""
    assert values.tail is not None
    band = values.tail.scenarios
    stride = math.ceil(len(band) / MAX_KINKED_SCENARIOS)
    return band[band % stride == 0], float(stride)


def scenario_caps(constraint: SmoothConstraint, values: ConstraintValues, radius: float) -> Floats:
    """Return how high each scenario's rows may rise in one step. Scenarios above the band have no cap."""
    assert values.tail is not None
    band_bottom = values.tail.value - constraint.width
    band_top = values.tail.value + constraint.width
    slack = max(-values.smooth_value, 0.0)
    caps = np.maximum(values.largest_values, band_bottom) + slack + _allowed_rise(constraint, radius)
    return np.where(values.largest_values < band_top, caps, np.inf)


def _allowed_rise(constraint: SmoothConstraint, radius: float) -> float:
    """Return the trust region's radius in the scenarios' values, which is at most the kernel's width."""
    return min(10 * radius, 1.0) * constraint.width


class WorkingSet(CutPool):
    """The pairs (scenario, row) of one constraint that the quadratic program holds.

    Only their keys and ages are kept, because they are linearised anew at each point.
    """

    def __init__(self, constraint: SmoothConstraint) -> None:
        super().__init__()
        self.constraint = constraint

    def pairs(self) -> tuple[Ints, Ints]:
        """Return the scenario and the row of each pair, in the order in which they were added."""
        return np.divmod(self.keys, len(self.constraint.scales))

    def include(self, scenarios: Ints, rows: Ints) -> bool:
        """Add the pairs that are missing, and return whether there were any."""
        keys = np.unique(scenarios * len(self.constraint.scales) + rows)
        new_keys = keys[self.missing(keys)]
        self.record_keys(new_keys)
        return bool(len(new_keys))

    def next_iteration(self) -> None:
        """Drop the pairs that have long been slack, and age the others. Binding resets a pair's age."""
        is_rigid = np.isin(self.pairs()[1], self.constraint.rigid_rows)
        self.purge(np.where(is_rigid, MAX_RIGID_PAIR_AGE, MAX_PAIR_AGE))
        self.age(np.zeros(len(self), dtype=bool))

    def add_violated(self, current: ConstraintValues, trial: ConstraintValues, radius: float) -> bool:
        """Add the rigid rows and the caps that a trial point violates. Return whether any were new."""
        constraint = self.constraint
        violated = largest_indices_above(trial.rigid_maxima, tol.SIMPLEX, MAX_NEW_PAIRS)
        added_rigid = self.include(trial.rigid_scenarios[violated], constraint.rigid_rows[violated])
        if current.tail is None or not constraint.is_joint:
            return added_rigid

        with np.errstate(invalid="ignore"):
            excess = np.nan_to_num(trial.largest_values - scenario_caps(constraint, current, radius), nan=0.0)
        scenarios = largest_indices_above(
            excess, CAP_TOLERANCE * _allowed_rise(constraint, radius), 20 * MAX_NEW_PAIRS
        )
        # The scenarios are grouped by their largest row, and the worst few of each group are taken.
        rows = trial.largest_rows[scenarios]
        order = np.argsort(rows, kind="stable")
        rank_in_group = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        chosen = scenarios[order[rank_in_group < MAX_NEW_PAIRS_PER_ROW]][:MAX_NEW_PAIRS]
        added_caps = self.include(chosen, trial.largest_rows[chosen])
        return added_rigid or added_caps

    def add_rivals(self, current: ConstraintValues, trial: ConstraintValues) -> bool:
        """Add the rows that overtake a scenario's largest at a trial point. Return whether any were new."""
        if current.tail is None:
            return False
        scenarios = kinked_scenarios(current)[0]
        overtaken = scenarios[trial.largest_rows[scenarios] != current.largest_rows[scenarios]]
        return self.include(overtaken, trial.largest_rows[overtaken])
