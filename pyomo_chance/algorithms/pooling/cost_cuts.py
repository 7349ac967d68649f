"""Benders cuts that stand for recourse costs and CVaRs in the master problem of a pool."""

from dataclasses import replace

from ...core import Floats, gap_closed, tolerances as tol
from ...engines import Settings
from ...engines.tree import violated_cuts
from ...program import Functions, Incumbent, Problem, Program, no_rows
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import ConvexityGuard

# The scenarios' recourse costs are aggregated into this many groups, each with cuts of its own.
NUM_CUT_GROUPS = 16


class CostCuts:
    """Generates and keeps the Benders cuts for a program's recourse costs and risk measures.

    Attributes:
        program: The given program without recourse and risk measures. Its core has columns in their place,
            which only the cuts bound.
    """

    def __init__(self, program: Program, settings: Settings, guard: ConvexityGuard) -> None:
        costs_only = replace(program, chances=(), robust=())
        self._oracle = BendersOracle(costs_only, settings, guard, Incumbent(), NUM_CUT_GROUPS)
        self.program = replace(program, core=self._oracle.master, risks=(), recourse=None)
        self._no_cuts = no_rows(self.program.core.width)
        self._cuts: list[Functions] = []
        self._rel_gap = max(settings.rel_gap, tol.TREE_GAP / 2)
        self._separated_points = set[bytes]()
        self._first_stage_width = program.core.width

    @property
    def core(self) -> Problem:
        """The deterministic problem with all cuts so far."""
        return self.program.core.with_rows(Functions.stack([self._no_cuts, *self._cuts]))

    def separate(self, x: Floats) -> tuple[Functions, Floats | None]:
        """Generate cuts at a solution of the master problem, and keep them.

        Returns:
            The new cuts, of which there are none if the master's cost is right within the gap. Also the
            point with its true costs in the cost columns, or None if these are not known.
        """
        evaluation = self._oracle(x)
        cuts = evaluation.cuts
        completed = evaluation.completed
        if self._cuts:
            cuts = violated_cuts(cuts, x, tol.SIMPLEX)
            if completed is not None and self._cost_is_right(x, completed):
                cuts = self._no_cuts
        if x.tobytes() in self._separated_points:
            # The point has come back, so its cuts are violated by less than the engine's tolerance.
            cuts = self._no_cuts
        self._separated_points.add(x.tobytes())
        if len(cuts):
            self._cuts.append(cuts)
        return cuts, completed

    def _cost_is_right(self, x: Floats, completed: Floats) -> bool:
        """Say whether the point with its true costs is feasible, and within the gap of the master's cost."""
        core = self.program.core
        is_within_gap = gap_closed(core.cost(completed), core.cost(x), self._rel_gap)
        return is_within_gap and core.satisfies_rows(completed)

    def recourse(self, x: Floats) -> Floats | None:
        """Return each scenario's best recourse for a point, or None if the program has no recourse."""
        evaluator = self._oracle.evaluator
        if evaluator is None:
            return None
        return evaluator.solve(x[: self._first_stage_width], complete=True).y
