"""Branch-and-fix coordination for two-stage mixed 0-1 quadratic programs, with its options and its report.

The scenarios are split into clusters, whose branch-and-bound trees are coordinated: all branch on the same
first-stage variable, so their nodes form *twin node families*. A family is bounded by the continuous
relaxation, by tangents to it, or by perspective cuts, and fixing its integer variables gives an incumbent.

The method follows Eugenio Mijangos, "An Algorithm for Two-Stage Stochastic Quadratic Problems". The paper
solves each cluster on its own at each node. Here all share one Benders master, whose cuts serve every node.
"""

import math
from dataclasses import dataclass

from ...algorithms.benders.oracle import BendersOracle
from ...algorithms.recourse.local import RecourseOptions
from ...algorithms.recourse.parts import Parts, independent_parts
from ...core import ModelError, Report, Status, run_search, tree_gap_closed
from ...program import Incumbent, Outcome, Program
from ...program.requirements import require_decomposable
from ..base import Method, Options, Promise, Task, no_reductions, option
from .nodes import NodeProblems
from .structure import Structure, require_quadratic
from .tree import TwinNodeTree

# More clusters need fewer evaluations, but make the master slower.
DEFAULT_CLUSTERS = 8


@dataclass(frozen=True)
class CoordinationOptions(Options):
    """The options of `bfc`."""

    clusters: int | None = option(None, "The number of scenario clusters; automatic by default.")
    bound: str | None = option(None, "'qp', 'outer' or 'perspective'; by default the strongest that applies.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_optional_integers(clusters=1)
        self._check_choices(bound=(None, "qp", "outer", "perspective"))


@dataclass(kw_only=True, repr=False)
class CoordinationReport(Report):
    """The report of `bfc`.

    Attributes:
        relaxation: The `bound=` that was used.
        clusters: The number of scenario clusters.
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
    """Promise a proof for a two-stage convex quadratic program, and refuse any other."""
    require_decomposable(program)
    require_quadratic(program)
    program.derived(Structure)  # This refuses a cost that is not convex.
    return Promise.PROOF


def run(task: Task) -> Outcome:
    """Solve a program by branch-and-fix coordination."""
    program = task.program
    settings = task.settings
    structure = program.derived(Structure)

    # Choose how nodes are bounded (sections 2 and 3), and split the scenarios into clusters (section 1.2).
    bound_kind = _choose_bound(task.options, structure)
    parts = independent_parts(program)
    num_clusters = _choose_num_clusters(task.options, program, parts)
    report = CoordinationReport(relaxation=bound_kind, clusters=num_clusters, pairs=structure.num_pairs)
    if (program.core.lower > program.core.upper).any():
        return Outcome(Status.INFEASIBLE, report)

    # Search the tree of twin node families (section 1.1).
    incumbent = Incumbent()
    choices = RecourseOptions(convex=True, perspective=bound_kind == "perspective")
    oracle = BendersOracle(
        program,
        settings,
        guard=None,
        incumbent=incumbent,
        num_groups=num_clusters,
        parts=parts,
        choices=choices,
    )
    problems = NodeProblems(structure, oracle, settings, bound_kind)
    tree = TwinNodeTree(program.core, problems, incumbent, settings.clock)
    status = run_search(tree.run, settings.clock)

    # A finished tree leaves a gap only if the model is infeasible, or if some node could not be solved.
    incumbent.bound = tree.lower_bound
    if status is Status.OPTIMAL and not tree_gap_closed(incumbent.cost, incumbent.bound, settings.rel_gap):
        status = Status.INFEASIBLE if incumbent.bound == math.inf else Status.FAILED
    report.nodes = tree.num_nodes
    report.evaluations = oracle.num_evaluations
    report.cluster_solves = num_clusters * (oracle.num_evaluations + problems.num_extensive_solves)
    return incumbent.outcome(status, report)


def _choose_bound(options: CoordinationOptions, structure: Structure) -> str:
    """Return the user's kind of bound, or else the strongest that applies."""
    if options.bound is None:
        return "perspective" if structure.num_pairs else "outer"
    if options.bound == "perspective" and not structure.num_pairs:
        raise ModelError(
            "bound='perspective' needs a semicontinuous variable, and the model has none: that is a y with "
            "constraints low * d <= y <= high * d for a binary d, whose only quadratic cost is a multiple of "
            "y**2. Use bound='outer' or 'qp', or leave the option out."
        )
    return options.bound


def _choose_num_clusters(options: CoordinationOptions, program: Program, parts: Parts | None) -> int:
    """Return the number of clusters. One is enough if each independent part of it gets its own cut."""
    if options.clusters is not None:
        return min(int(options.clusters), program.scenarios.size)
    if parts is not None:
        return 1
    return min(DEFAULT_CLUSTERS, program.scenarios.size)


METHOD = Method(
    name="bfc",
    summary="Branch-and-fix coordination, for two-stage mixed 0-1 quadratic models",
    options=CoordinationOptions,
    promise=promise,
    run=run,
    reductions=no_reductions,
)
