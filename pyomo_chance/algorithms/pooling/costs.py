"""Recourse costs and CVaRs beside pooled rows: Benders cuts stand for them in the pooled problem."""

from dataclasses import replace

from ...core import Floats, gap_closed, tolerances as tol
from ...engines import Settings
from ...engines.scip_tree import violated
from ...program import Functions, Incumbent, Problem, Program, no_rows
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import ConvexityGuard

_GROUPS = 16


class CostCuts:
    """The cuts so far.

    Attributes:
        program: The given one without recourse and risk measures, whose columns only the cuts bound.
    """

    def __init__(self, program: Program, settings: Settings, guard: ConvexityGuard) -> None:
        costs = replace(program, chances=(), robust=())
        self._oracle = BendersOracle(costs, settings, guard, Incumbent(), _GROUPS)
        self.program = replace(program, core=self._oracle.master, risks=(), recourse=None)
        self._cuts, self._gap = [no_rows(self.program.core.width)], max(settings.rel_gap, tol.TREE_GAP / 2)
        self._seen, self._first = set[bytes](), program.core.width

    @property
    def core(self) -> Problem:
        return self.program.core.with_rows(Functions.stack(self._cuts))

    def separate(self, point: Floats) -> tuple[Functions, Floats | None]:
        """New cuts, unless the point's cost is right within the gap, and the point with its true cost."""
        found, core = self._oracle(point), self.program.core
        cuts = violated(found.cuts, point, tol.SIMPLEX) if len(self._cuts) > 1 else found.cuts
        if (true := found.completed) is not None and len(self._cuts) > 1:
            is_right = gap_closed(core.cost(true), core.cost(point), self._gap) and core.holds(true)
            cuts = self._cuts[0] if is_right else cuts
        if point.tobytes() in self._seen:  # The engine's tolerance hides its cuts.
            cuts = self._cuts[0]
        self._seen.add(point.tobytes())
        self._cuts += [cuts] * bool(len(cuts))
        return cuts, true

    def recourse(self, x: Floats) -> Floats | None:
        evaluator = self._oracle.evaluator
        return None if evaluator is None else evaluator.solve(x[: self._first], complete=True).y
