"""Two formulations of the recourse and the risk measures near a solution: in full, or as Benders cuts."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ...core import Floats, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Settings, Solution
from ...program import Functions, Incumbent, Problem, Program, RecourseCopies, no_rows
from ...reductions.extensive import ExtensiveForm, with_costs_in_the_objective
from ...reductions.risk_rows import with_tail
from ..benders.loop import BendersLoop
from ..benders.master import BendersMaster
from ..benders.oracle import BendersOracle
from ..benders.stabilisation import TrustRegion
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseOptions
from ..tails.selection import Partition

# The number of groups of scenarios that get a Benders cut of their own in each round.
NUM_CUT_GROUPS = 100

# The first radius of the trust region. It is small, as the search starts at the solution.
INITIAL_TRUST_RADIUS = 1e-3

# The relative gap to which the cuts must describe the cost near the solution.
CUT_GAP = tol.GAP / 100


class Formulation(Protocol):
    """A program without random constraints as one continuous problem, with a solution's integer values.

    Attributes:
        copies: The columns of each scenario's recourse variables, or None if the problem has none.
        start: The solution's values for the first columns of the problem.
    """

    copies: RecourseCopies | None
    start: Floats

    def problem(self, rows: Functions) -> Problem:
        """Return the problem. Its rows begin with those of the core, and end with the given ones."""

    def recourse_duals(self, problem: Problem, solution: Solution) -> Floats | None:
        """Return the duals of the recourse constraints, from an optimum of the latest `problem`.

        They have the shape (constraints, scenarios), and each includes its scenario's probability. The result
        is None if there is no recourse.
        """


class WrittenOut:
    """The extensive form as a `Formulation`.

    In a CVaR without recourse, only the scenarios near the edge of the tail get rows of their own.
    """

    def __init__(self, program: Program, x: Floats, y: Floats | None) -> None:
        first_stage_cvars = [risk for risk in program.cvars if risk.rows.width <= program.core.width]
        other_risks = tuple(risk for risk in program.risks if risk not in first_stage_cvars)
        self._form = ExtensiveForm(replace(program, risks=other_risks))
        self.copies = self._form.copies
        self.start = x
        if self.copies is not None and y is not None:
            self.start = np.append(x, y[self.copies.owners])
        problem = self._form.problem
        for risk in first_stage_cvars:
            problem = with_tail(problem, risk, *Partition(program, risk, x).groups())
        self._problem = problem.with_integers_fixed(np.pad(self.start, (0, problem.width - len(self.start))))

    def problem(self, rows: Functions) -> Problem:
        return with_costs_in_the_objective(self._form.program, self._problem.with_rows(rows))

    def recourse_duals(self, problem: Problem, solution: Solution) -> Floats | None:
        """Read the duals from the recourse constraints, which follow the rows of the core."""
        program = self._form.program
        if program.recourse is None:
            return None
        section = self._form.sections[0]
        first_row = len(program.core.rows)
        duals = np.zeros((len(program.recourse.stage.constraints), program.scenarios.size))
        duals[section.rows - 1, section.scenarios] = solution.duals[first_row : first_row + len(section.rows)]
        if program.recourse.shared_variables and duals.size:
            self._share_within_nodes(duals, solution.x)
        return duals

    def _share_within_nodes(self, duals: Floats, point: Floats) -> None:
        """Divide the dual of a row that the scenarios of a tree's node have in common, by probability."""
        program = self._form.program
        assert program.recourse is not None
        stage = program.recourse.stage
        mass = program.scenarios.mass
        copies, scenarios, rows = self._form.instances(stage.rows, np.arange(len(mass)), stage.constraints)
        # Copies of a row that agree at an arbitrary point are the same.
        values = copies.values(point + np.random.default_rng(0).random(len(point)))
        _, value_numbers = np.unique(values, return_inverse=True)
        _, groups = np.unique(value_numbers * len(stage.rows) + rows, return_inverse=True)
        group_duals = sum_by_label(groups, duals[rows - 1, scenarios])
        group_mass = sum_by_label(groups, mass[scenarios])
        dual_per_mass = group_duals / (group_mass + tol.TINY)
        duals[rows - 1, scenarios] = dual_per_mass[groups] * mass[scenarios]


class _RecordingMaster(BendersMaster):
    """A Benders master that remembers every cut that it is given."""

    cuts: tuple[Functions, ...] = ()

    def add_cuts(self, cuts: Functions) -> None:
        super().add_cuts(cuts)
        self.cuts += (cuts,)


class ByCuts:
    """Benders cuts as a `Formulation`, for convex recourse that is too large to write out.

    The duals of each scenario come from solving it on its own. Where it has several optimal dual solutions,
    they may differ from those of the extensive form.
    """

    copies: RecourseCopies | None = None

    def __init__(self, program: Program, x: Floats, settings: Settings) -> None:
        self._program = replace(program, core=program.core.with_integers_fixed(x))
        self._settings = settings
        self.start = x
        self._cut_rows = slice(0)

    def problem(self, rows: Functions) -> Problem:
        """Run Benders decomposition from the solution, and return the core with all of its cuts."""
        core = self._program.core
        settings = self._settings
        incumbent = Incumbent()
        with_rows = replace(self._program, core=core.with_rows(rows))
        oracle = BendersOracle(with_rows, settings, None, incumbent, NUM_CUT_GROUPS)
        master = _RecordingMaster(oracle, settings, -np.inf, False)
        loop = BendersLoop(master, incumbent, settings.clock, CUT_GAP, (np.arange(master.problem.width),))
        trust_region = TrustRegion(master.problem, oracle.is_decision, INITIAL_TRUST_RADIUS)
        loop.converge(master.problem, CUT_GAP, self.start, trust_region)
        cuts = Functions.stack([no_rows(master.problem.width), *master.cuts])
        self._cut_rows = slice(len(core.rows), len(core.rows) + len(cuts))
        return core.with_columns(oracle.num_estimates, -np.inf, np.inf).with_rows(cuts).with_rows(rows)

    def recourse_duals(self, problem: Problem, solution: Solution) -> Floats | None:
        """Solve each scenario at the solution, and weigh its duals by its weight in the objective."""
        program = self._program
        x = self.start
        options = RecourseOptions(convex=True, duals=True)
        recourse = RecourseEvaluator(program, self._settings, options).solve(x, complete=True)
        # The cuts' duals, summed over a risk's column, give the weight of that risk in the objective.
        column_weights = -(solution.duals[self._cut_rows] @ problem.rows.linear[self._cut_rows])
        scenario_weights = np.zeros(program.scenarios.size)
        for risk in program.risks:
            if not risk.multiple:
                continue
            first_stage_losses = program.table(risk.rest or risk.rows).max_over_rows(x)[0]
            losses = first_stage_losses + risk.multiple * recourse.costs
            scenarios, weights = risk.measure.weights(program.scenarios, losses)
            scenario_weights[scenarios] += column_weights[risk.column] * risk.multiple * weights
        return recourse.duals.T * scenario_weights
