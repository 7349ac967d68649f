"""Branch-and-fix coordination.

Eugenio Mijangos, "An Algorithm for Two-Stage Stochastic Quadratic Problems".
"""

import math
from dataclasses import dataclass

from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.recourse.local import RecourseChoices
from ...algorithms.recourse.parts import independent_parts
from ...core import ModelError, Report, Status, status_of, tree_gap_closed
from ...program import Incumbent, Outcome, Program
from ...program.requirements import require_decomposable
from ..base import Method, Options, Promise, Task, no_reductions, option
from .nodes import NodeProblems
from .structure import Structure, require_quadratic
from .tree import TwinNodeTree

_CLUSTERS = 8
"""More clusters need fewer evaluations, but make the master slower."""


@dataclass(frozen=True)
class CoordinationOptions(Options):
    clusters: int | None = option(None, "The number of scenario clusters; automatic by default.")
    bound: str | None = option(None, "'qp', 'outer' or 'perspective'; by default the strongest that applies.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_optional_integers(clusters=1)
        self._check_choices(bound=(None, "qp", "outer", "perspective"))


@dataclass(kw_only=True, repr=False)
class CoordinationReport(Report):
    """What `bfc` did.

    Attributes:
        relaxation: The `bound=` that was used.
        pairs: The semicontinuous variables that the first stage and one scenario have.
        nodes: The twin node families that were explored.
        cluster_solves: How often a cluster was solved, alone or in one problem with all others.
        evaluations: How often all clusters were solved for one first stage.
    """

    relaxation: str = ""
    clusters: int = 0
    pairs: int = 0
    nodes: int = 0
    cluster_solves: int = 0
    evaluations: int = 0

    def _details(self) -> list[str]:
        return [
            f"'{self.relaxation}' bounds, {self.clusters:,} clusters, {self.pairs:,} semicontinuous pairs",
            f"{self.nodes:,} nodes, {self.cluster_solves:,} cluster solves, {self.evaluations:,} evaluations",
        ]


def promise(program: Program, options: CoordinationOptions) -> Promise:
    require_decomposable(program)
    require_quadratic(program)
    program.derived(Structure)
    return Promise.PROOF


def run(task: Task) -> Outcome:
    program, options, settings = task.program, task.options, task.settings
    structure = task.program.derived(Structure)
    if options.bound == "perspective" and not structure.pairs:
        raise ModelError(
            "bound='perspective' needs a semicontinuous variable, and the model has none: that is a y with "
            "rows low * d <= y <= high * d for a binary d, whose only quadratic cost is a multiple of y**2. "
            "Use bound='outer' or 'qp', or leave the option out."
        )
    kind, parts = options.bound or ("perspective" if structure.pairs else "outer"), independent_parts(program)
    count = min(int(options.clusters or (1 if parts else _CLUSTERS)), program.scenarios.size)
    report, best = CoordinationReport(relaxation=kind, clusters=count, pairs=structure.pairs), Incumbent()
    if (program.core.lower > program.core.upper).any():
        return Outcome(Status.INFEASIBLE, report)
    choices = RecourseChoices(convex=True, perspective=kind == "perspective")
    oracle = BendersOracle(program, settings, None, best, count, parts, choices)
    problems = NodeProblems(structure, oracle, settings, kind)
    tree = TwinNodeTree(program.core, problems, best, settings.clock)
    status, best.bound = status_of(tree.run, settings.clock), tree.bound
    report.nodes, report.evaluations = tree.nodes, oracle.evaluations
    report.cluster_solves = count * (oracle.evaluations + problems.whole_solves)
    if status is Status.OPTIMAL and not tree_gap_closed(best.cost, best.bound, settings.rel_gap):
        status = Status.INFEASIBLE if best.bound == math.inf else Status.FAILED
    return best.outcome(status, report)


_SUMMARY = "Branch-and-fix coordination, for two-stage mixed 0-1 quadratic models"
METHOD = Method("bfc", _SUMMARY, CoordinationOptions, promise, run, no_reductions)
