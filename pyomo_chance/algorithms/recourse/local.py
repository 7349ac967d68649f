"""Finds every scenario's best recourse for a first stage, in this process.

The fastest solver that fits the stage goes first. A continuous scenario that it does not solve gets its
minimum violation from the *elastic* stage, which gives a feasibility cut. If that violation is only rounding,
the scenario is solved again with its constraints loosened by as much.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import chunk_slices
from ...engines import Settings
from ...program import Program, Stage
from ...program.numeric import NONSMOOTH_FUNCTIONS
from ...program.pointwise import Pointwise
from ...program.stage_qp import non_qp_rows
from .base import Batch, StageSolver
from .bunches import BunchedRecourse
from .diving import branch_and_bound, dive
from .duals import StoredDuals
from .interior import MAX_INTERIOR_VARIABLES, InteriorRecourse
from .linear import LinearRecourse
from .parts import Parts
from .quadratic import QuadraticRecourse

# Scenarios are solved in chunks whose temporary arrays have about this many numbers, to limit memory.
NUMBERS_PER_CHUNK = 1_500_000

# A chunk has at most this many scenarios.
MAX_CHUNK_SIZE = 50_000

# A chunk of the interior-point solver, which has dense matrices for each scenario, has at most this many.
MAX_INTERIOR_CHUNK_SIZE = 8192

# The duals of at most this many solved scenarios are used to bound the costs of the others.
MAX_DUALS_FOR_BOUNDS = 100


@dataclass(frozen=True)
class RecourseOptions:
    """How the recourse is solved, and what is kept of it.

    Attributes:
        convex: Whether nonlinear recourse is known, or may be assumed, to be convex.
        bunch: The number of scenarios in each problem of the general solver. Giving it, or an `nlp_solver`,
            bypasses the solvers for quadratic and for small smooth stages.
        perspective: Whether to strengthen a quadratic cost where x is fractional; see `QuadraticRecourse`.
        feasible_only: Whether integer recourse need only be feasible.
        bound_unsolved: Whether scenarios that are left out get a lower bound as their cost, where that is
            cheap.
        duals: Whether to keep the duals.
    """

    convex: bool = False
    bunch: int | None = None
    perspective: bool = False
    feasible_only: bool = False
    bound_unsolved: bool = False
    duals: bool = False


@dataclass(frozen=True)
class RecourseValues:
    """The best recourse for one first stage x. The rows are scenarios, except in `part_totals`.

    Attributes:
        costs: The minimum recourse cost: +inf if infeasible, -inf if unbounded, and NaN if unsolved.
        y: The values of the recourse variables.
        violations: If infeasible, the smallest possible violation of the worst constraint. Kůdela's thesis
            takes the sum of the violations, in (2.3.4).
        slopes: The gradient in x of the cost or, if infeasible, of the violation.
        gaps: How far the cost of an integer recourse may be above the minimum.
        duals: The duals of the stage's constraints if they were asked for. Otherwise it has no columns.
        part_totals: The result of `Parts.totals` for all scenarios. Without `Parts` it has no rows.
        engine_solves: How many problems the evaluator has passed to an engine so far.
    """

    costs: Floats
    y: Floats
    violations: Floats
    slopes: Floats
    gaps: Floats
    duals: Floats
    part_totals: Floats
    engine_solves: int = 0

    @property
    def infeasible(self) -> Bools:
        """Whether each scenario is known to have no feasible recourse."""
        return self.costs == np.inf


class LocalEvaluator:
    """Solves the recourse of a program's scenarios, and keeps its engines and bases from one x to the next.

    Args:
        program: A program with recourse.
        options: How to solve the recourse, and what to keep.
        parts: The parts whose costs are wanted one by one, if any.
        group_weights: With `parts`, the weight of each scenario in each group, as (groups, scenarios).
        settings: The clock and the engines.
    """

    def __init__(
        self,
        program: Program,
        options: RecourseOptions,
        parts: Parts | None,
        group_weights: sp.csc_array | None,
        settings: Settings,
    ) -> None:
        assert program.recourse is not None
        self._program = program
        self._recourse = program.recourse
        self._options = options
        self._parts = parts
        self._group_weights = group_weights
        self._settings = settings
        # The perspective relaxation applies only to first-stage variables that it sees to be binary.
        self._core = program.core if options.perspective else program.core.relaxed()
        self._solvers = self._solvers_for(self._recourse.stage)
        self._elastic_solvers: list[StageSolver] = []  # These are made when they are first needed.
        self._check_feasibility_first = False

    def _solvers_for(self, stage: Stage) -> list[StageSolver]:
        """Return the solvers to try in turn: the fastest that fits the stage, and then the general one."""
        table = self._program.table(stage.rows)
        settings = self._settings
        options = self._options
        general = BunchedRecourse(stage, table, settings, options.bunch)
        if (stage.lower > stage.upper).any():
            return [general]
        if Pointwise(stage.rows, stage.num_first_stage).is_linear:
            search = None
            if stage.integer.any():
                search = dive if options.feasible_only else branch_and_bound
            return [LinearRecourse(stage, table, settings, search), general]
        if stage.integer.any() or not options.convex or options.bunch or settings.nlp_solver:
            return [general]
        if not len(non_qp_rows(stage)):
            return [QuadraticRecourse(stage, table, settings, self._core), general]
        if _is_smooth(stage) and stage.num_recourse <= MAX_INTERIOR_VARIABLES:
            return [InteriorRecourse(stage, table, settings), general]
        return [general]

    def solve(self, x: Floats, complete: bool, among: Ints | None = None) -> RecourseValues:
        """Return each scenario's best recourse. The arguments are those of `RecourseEvaluator.solve`."""
        result = self._empty_result()
        chunk_size = self._chunk_size()
        if among is None:
            among = np.arange(self._program.scenarios.size)
        for chunk in chunk_slices(len(among), chunk_size):
            self._settings.clock.check()
            scenarios = among[chunk]
            batch = self._solve_chunk(scenarios, x, result, complete)
            if self._options.bound_unsolved and len(among) <= chunk_size:
                self._bound_other_scenarios(among, batch, x, result)
            if not complete and result.infeasible[scenarios].any():
                break
        engine_solves = sum(solver.engine_solves for solver in self._solvers + self._elastic_solvers)
        return replace(result, engine_solves=engine_solves)

    def _empty_result(self) -> RecourseValues:
        """Return arrays for all scenarios, none of which is solved yet."""
        stage = self._recourse.stage
        size = self._program.scenarios.size
        num_duals = len(stage.constraints) if self._options.duals else 0
        num_part_totals = 0
        if self._parts is not None and self._group_weights is not None:
            num_part_totals = self._parts.count * self._group_weights.shape[0]
        return RecourseValues(
            costs=np.full(size, np.nan),
            y=np.zeros((size, stage.num_recourse)),
            violations=np.zeros(size),
            slopes=np.zeros((size, stage.num_first_stage)),
            gaps=np.zeros(size),
            duals=np.zeros((size, num_duals)),
            part_totals=np.zeros((num_part_totals, 1 + stage.num_first_stage)),
        )

    def _chunk_size(self) -> int:
        """Return the number of scenarios to solve at a time, so that the temporary arrays stay small."""
        stage = self._recourse.stage
        numbers_per_scenario = (
            len(stage.rows) + stage.num_recourse + len(stage.rows.feature_offsets) + stage.num_first_stage
        )
        max_size = MAX_CHUNK_SIZE
        if isinstance(self._solvers[0], InteriorRecourse):
            # Each scenario also has a dense Jacobian and a dense Hessian.
            numbers_per_scenario += len(stage.rows) * stage.num_recourse + stage.num_recourse**2
            max_size = MAX_INTERIOR_CHUNK_SIZE
        return int(np.clip(NUMBERS_PER_CHUNK // numbers_per_scenario, 1, max_size))

    def _solve_chunk(self, scenarios: Ints, x: Floats, result: RecourseValues, complete: bool) -> Batch:
        """Solve some scenarios, enter them in the result, and return their batch."""
        solver = self._solvers[0]
        are_consecutive = scenarios[-1] - scenarios[0] < len(scenarios)
        if are_consecutive:
            features = solver.table.features(slice(scenarios[0], scenarios[-1] + 1))
        else:
            features = solver.table.features(scenarios)

        # A nonlinear solver takes long to find a scenario infeasible. So after the first such scenario, a
        # linear elastic stage goes first: `_finish_continuous` runs it on all that are left unsolved here.
        if self._check_feasibility_first and not isinstance(solver, (LinearRecourse, QuadraticRecourse)):
            batch = Batch.unsolved(solver.stage, len(scenarios))
        else:
            batch = solver.solve_warm(scenarios, features, x)

        if not solver.stage.integer.any():
            self._finish_continuous(scenarios, features, x, batch, result, complete)
        elif isinstance(solver, LinearRecourse) and (complete or not (batch.costs == np.inf).any()):
            # The integer engine takes the scenarios on which the short search has given up.
            unsolved = np.flatnonzero(np.isnan(batch.costs))
            batch.fill(unsolved, self._solvers[1].solve(features[:, unsolved], x))
        self._record(scenarios, features, x, batch, result)
        return batch

    def _finish_continuous(
        self,
        scenarios: Ints,
        features: Floats,
        x: Floats,
        batch: Batch,
        result: RecourseValues,
        complete: bool,
    ) -> None:
        """Decide which of a batch's scenarios without a solution are infeasible, and solve the others."""
        doubtful = np.flatnonzero(_lacks_solution(batch))
        if not len(doubtful):
            return
        violations = self._find_violations(scenarios[doubtful], x, result)
        # A smaller violation is rounding: x lies on a feasibility cut.
        is_infeasible = violations > tol.CUT_VIOLATION
        if is_infeasible.any() and isinstance(self._elastic_solvers[0], LinearRecourse):
            self._check_feasibility_first = True
        batch.costs[doubtful] = np.where(is_infeasible, np.inf, np.nan)
        if complete or not is_infeasible.any():
            feasible = doubtful[~is_infeasible]
            tiny_violations = np.nan_to_num(violations[~is_infeasible])
            batch.fill(feasible, _solve_feasible(self._solvers, features[:, feasible], x, tiny_violations))

    def _find_violations(self, scenarios: Ints, x: Floats, result: RecourseValues) -> Floats:
        """Return these scenarios' minimum violations, and enter them in the result with their slopes."""
        if not self._elastic_solvers:
            self._elastic_solvers = self._solvers_for(self._recourse.elastic)
        solver = self._elastic_solvers[0]
        features = solver.table.features(scenarios)
        batch = _solve_feasible(self._elastic_solvers, features, x, np.zeros(len(scenarios)))
        result.violations[scenarios] = batch.costs
        result.slopes[scenarios] = solver.pointwise.first_stage_gradients(features, x, batch.y, batch.duals).T
        return batch.costs

    def _record(
        self, scenarios: Ints, features: Floats, x: Floats, batch: Batch, result: RecourseValues
    ) -> None:
        """Enter a batch in the result, with the slopes in x of the scenarios that have an optimum."""
        result.costs[scenarios] = batch.costs
        result.y[scenarios] = batch.y.T
        if batch.gaps is not None:
            result.gaps[scenarios] = batch.gaps
        if self._options.duals:
            result.duals[scenarios] = batch.duals[1:].T

        optimal = np.flatnonzero(np.isfinite(batch.costs))
        are_all_optimal = len(optimal) == len(scenarios)
        chosen = slice(None) if are_all_optimal else optimal  # A slice copies nothing.
        pointwise = self._solvers[0].pointwise
        slopes = pointwise.first_stage_gradients(
            features[:, chosen], x, batch.y[:, chosen], batch.duals[:, chosen]
        )
        result.slopes[scenarios[chosen]] = slopes.T
        if batch.perspective is not None:
            _, switches, switch_slopes = batch.perspective[..., chosen]
            np.add.at(result.slopes, (scenarios[chosen], switches.astype(np.intp)), switch_slopes)
        if self._parts is not None and self._group_weights is not None and are_all_optimal:
            weights = self._group_weights[:, scenarios[0] : scenarios[-1] + 1].toarray()
            result.part_totals[:] += self._parts.totals(features, x, batch, weights)

    def _bound_other_scenarios(self, solved: Ints, batch: Batch, x: Floats, result: RecourseValues) -> None:
        """Give the scenarios that were not `solved` a lower bound as their cost, with its slopes.

        This needs a linear program with a fixed matrix and fixed costs, in which the duals of one scenario
        are feasible for all. For any other stage it does nothing.
        """
        solver = self._solvers[0]
        if not isinstance(solver, LinearRecourse):
            return
        if solver.search is not None or len(solver.pointwise.random_terms):
            return
        sources = np.flatnonzero(np.isfinite(batch.costs))[:MAX_DUALS_FOR_BOUNDS]
        if not len(sources):
            return
        duals = batch.duals[:, sources]
        stored = StoredDuals(len(duals))
        stored.add(batch.costs[sources], duals, solver.offsets(solver.table.features(solved[sources]), x))
        others = np.delete(np.arange(len(result.costs)), solved)
        for chunk in chunk_slices(len(others), self._chunk_size()):
            scenarios = others[chunk]
            features = solver.table.features(scenarios)
            bounds, best = stored.best_bounds(solver.offsets(features, x))
            result.costs[scenarios] = bounds
            slopes = solver.pointwise.first_stage_gradients(
                features, x, batch.y[:, sources[best]], duals[:, best]
            )
            result.slopes[scenarios] = slopes.T


def _is_smooth(stage: Stage) -> bool:
    all_atoms = (stage.rows.atoms, *stage.rows.mixed_atoms)
    return not any(set(NONSMOOTH_FUNCTIONS) & atoms.operations for atoms in all_atoms)


def _lacks_solution(batch: Batch) -> Bools:
    """Return for each scenario whether it is unsolved or was found infeasible."""
    return np.isnan(batch.costs) | (batch.costs == np.inf)


def _solve_feasible(solvers: list[StageSolver], features: Floats, x: Floats, violations: Floats) -> Batch:
    """Solve scenarios that are known to be feasible up to these tiny violations.

    Those without a noticeable violation are first tried as they are. The rest, and any that fail, are
    loosened and given to each solver in turn.
    """
    stage = solvers[0].stage
    batch = Batch.unsolved(stage, features.shape[1])
    unviolated = np.flatnonzero(violations <= tol.INTERIOR_POINT / 10)
    if len(unviolated):
        batch.fill(unviolated, solvers[0].solve(features[:, unviolated], x))
    slack = np.maximum(violations, 0) + 2 * tol.SIMPLEX
    for solver in solvers:
        pending = np.flatnonzero(_lacks_solution(batch))
        if len(pending):
            batch.fill(pending, solver.solve(features[:, pending], x, slack[pending]))
    # Unless a variable's bounds contradict each other, an engine that still reports infeasibility has failed.
    if (stage.lower <= stage.upper).all():
        batch.costs[batch.costs == np.inf] = np.nan
    return batch
