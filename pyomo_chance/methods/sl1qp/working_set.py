"""The rows that the quadratic program holds beside each scenario's largest (section IV-C2)."""

import numpy as np

from ...algorithms.cutting_planes.cut_pool import CutPool
from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import worst_above
from .groups import SmoothConstraint, Snapshot

_MOST_KINKS = 150
"""In a larger band only a sample of the scenarios may change its largest row, and stands for the rest."""
_MOST_NEW, _NEW_PER_ROW = 200, 3
_PATIENCE, _RIGID_PATIENCE = 4.0, 11.0
_LEAP = 0.3
"""A scenario gets a cap once it exceeds its limit by this share of what it may rise."""


def kinked_scenarios(view: Snapshot) -> tuple[Ints, float]:
    """The scenarios whose largest row may change in the model, and how many each stands for."""
    assert view.smooth is not None
    stride = -(-len(view.smooth.scenarios) // _MOST_KINKS)
    return view.smooth.scenarios[view.smooth.scenarios % stride == 0], float(stride)


def _rise(group: SmoothConstraint, radius: float) -> float:
    return min(10 * radius, 1.0) * group.width


def scenario_caps(group: SmoothConstraint, view: Snapshot, radius: float) -> Floats:
    """How high each scenario may rise. The model knows nothing of a row that is not yet the largest
    in the band, and such a row may be steep. So the trust region also limits the scenarios' values."""
    assert view.smooth is not None
    quantile, width = view.smooth.value, group.width
    caps = np.maximum(view.worst, quantile - width) + max(-view.level, 0.0) + _rise(group, radius)
    return np.where(view.worst < quantile + width, caps, np.inf)


class WorkingSet(CutPool):
    """A pool of pairs (scenario, row) of one constraint. They are linearised anew at each point."""

    def __init__(self, group: SmoothConstraint) -> None:
        super().__init__()
        self.group = group

    def pairs(self) -> tuple[Ints, Ints]:
        return np.divmod(self.keys, len(self.group.scales))

    def include(self, scenarios: Ints, rows: Ints) -> bool:
        keys = np.unique(scenarios * len(self.group.scales) + rows)
        self.note(new := keys[self.missing(keys)])
        return bool(len(new))

    def next_iteration(self) -> None:
        self.purge(np.where(np.isin(self.pairs()[1], self.group.rigid), _RIGID_PATIENCE, _PATIENCE))
        self.age(np.zeros(len(self), dtype=bool))

    def learn(self, here: Snapshot, there: Snapshot, radius: float) -> bool:
        """Add the rigid rows and the caps that a trial point violates. False if there are none."""
        group, violated = self.group, worst_above(there.peaks, tol.SIMPLEX, _MOST_NEW)
        added = self.include(there.peak_scenarios[violated], group.rigid[violated])
        if here.smooth is None or not group.is_joint:
            return added
        with np.errstate(invalid="ignore"):
            leaps = np.nan_to_num(there.worst - scenario_caps(group, here, radius), nan=0.0)
        leaping = worst_above(leaps, _LEAP * _rise(group, radius), 20 * _MOST_NEW)
        rows = there.top[leaping]
        order = np.argsort(rows, kind="stable")
        ranks = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        chosen = leaping[order[ranks < _NEW_PER_ROW]][:_MOST_NEW]
        return self.include(chosen, there.top[chosen]) or added

    def learn_kinks(self, here: Snapshot, there: Snapshot) -> bool:
        """Add the rows that have overtaken a scenario's largest."""
        if here.smooth is None:
            return False
        sampled = kinked_scenarios(here)[0]
        changed = sampled[there.top[sampled] != here.top[sampled]]
        return self.include(changed, there.top[changed])
