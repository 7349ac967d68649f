"""A program as a two-stage quadratic program, with a cost that is convex in each stage on its own.

This is the deterministic equivalent model of Mijangos' paper, (1) to (5): a first-stage cost plus an expected
quadratic recourse cost, linear constraints in both stages, and integer variables in the first stage only.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...algorithms.cutting_planes.convexity import refusing_nonconvex
from ...algorithms.cutting_planes.lazy_rows import with_robust_rows
from ...core import Floats, Ints, Refusal
from ...core.arrays import NO_INDICES, chunk_slices
from ...program import Functions, Problem, Program, Stage
from ...program.quadratic import hessian
from ...program.semicontinuous import find_semicontinuous
from ...program.stage_qp import StageQP, non_qp_rows
from .squares import Squares

# The scenarios are analysed in chunks, so that a temporary array has about this many numbers at most.
MAX_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class QuadraticProblem:
    """A linear problem whose cost has the further term `z' hessian z / 2`.

    Attributes:
        linear: The bounds, the rows and the linear part of the cost.
        hessian: A positive semidefinite matrix.
        factor: Computes a matrix F with `F'F = hessian`. The term is half the sum of the squares of `F @ z`.
            It is a function because only a linear relaxation needs it.
    """

    linear: Problem
    hessian: sp.csr_array
    factor: Callable[[], sp.csr_array]

    def with_free_columns(self, count: int) -> "QuadraticProblem":
        """Return the problem with more columns at its end, which have no bounds and no cost."""
        linear = self.linear.with_columns(count, -np.inf, np.inf)
        padding = sp.eye_array(self.linear.width, linear.width, format="csr")
        padded_hessian = sp.csr_array(padding.T @ self.hessian @ padding)
        return QuadraticProblem(linear, padded_hessian, lambda: self.factor() @ padding)


def require_quadratic(program: Program) -> None:
    """Refuse a program that decomposes by scenarios, but is not a two-stage quadratic program."""
    obstacle = _first_obstacle(program)
    if obstacle is not None:
        raise Refusal(f"needs linear constraints and a quadratic cost, but {obstacle}")


def _first_obstacle(program: Program) -> str | None:
    """Return a clause that names what keeps a program from being a two-stage quadratic one, or None."""
    core = program.core
    nonlinear_names = [program.row_names[row] for row in np.flatnonzero(core.rows.nonlinear_rows)]
    for constraint in program.robust:
        rows = constraint.rows
        nonlinear_rows = rows.row[rows.factor > rows.width]
        if len(nonlinear_rows):
            nonlinear_names.append(rows.names[nonlinear_rows[0]])
    stage_rows = NO_INDICES
    if program.recourse is not None:
        # Row 0 of a stage is its cost, which is listed only if it is not quadratic.
        stage = program.recourse.stage
        stage_rows = non_qp_rows(stage)
        nonlinear_names += [stage.rows.names[row] for row in stage_rows[stage_rows > 0]]

    if nonlinear_names:
        return f"constraint '{nonlinear_names[0]}' is not linear"
    if len(stage_rows) or not core.objective.is_quadratic:
        return f"objective '{program.objective_name}' is not quadratic"
    for risk in program.risks:
        has_other_terms = risk.rest is not None and len(risk.rest.row) > 0
        is_expected_recourse = risk.is_mean and risk.multiple and not has_other_terms
        is_only_a_cost = not (core.rows.used_columns() | core.nonlinear_columns)[risk.column]
        if not is_expected_recourse or not is_only_a_cost or len(program.risks) > 1:
            return f"the {risk.name} is not the expected recourse cost in the objective"
    return None


class Structure:
    """Splits a program's quadratic cost into a convex part for each stage.

    A cost such as `x**2 + x*y + y**2` is convex, but its second stage `x*y + y**2` is not. So the square in y
    is completed in each scenario, and the remainder in x moves to the first stage.

    Attributes:
        program: The program, which `require_quadratic` accepts.
        first_stage: The first stage, with the remainders of all scenarios in its cost.
        num_pairs: The number of semicontinuous variables in the first stage and the scenario that has most.

    Raises:
        Refusal: If the cost is not convex.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        core = program.core
        linear = replace(core, objective=core.objective.tangents(np.zeros(core.width)))
        self._slope = linear.objective.linear.toarray()[0]
        self._recourse_weight = 0.0
        if program.risks:
            risk = program.risks[0]
            self._recourse_weight = float(self._slope[risk.column] * risk.multiple)

        self._chunks_with_remainder: list[tuple[slice, Squares]] = []
        self.num_pairs = 0
        with refusing_nonconvex(program):
            recourse = program.recourse
            if program.risks and recourse is not None and not recourse.stage.rows.is_linear:
                self._analyse_second_stage(recourse.stage)
            factor = self._first_stage_factor()
        self.first_stage = QuadraticProblem(linear, sp.csr_array(factor.T @ factor), lambda: factor)
        self.num_pairs += len(find_semicontinuous(linear, self.first_stage.hessian).columns)

    def _analyse_second_stage(self, stage: Stage) -> None:
        """Complete the squares of each scenario, and count its semicontinuous variables."""
        entries_per_scenario = len(stage.rows.row) + stage.rows.width**2
        chunk_size = max(MAX_CHUNK_ENTRIES // entries_per_scenario, 1)
        for chunk in chunk_slices(self.program.scenarios.size, chunk_size):
            stage_qp = self._stage_qp(stage, np.arange(chunk.start, chunk.stop))
            squares = Squares(stage_qp.hessian, stage_qp.size, stage.num_first_stage)
            if len(squares.coupled_x):
                self._chunks_with_remainder.append((chunk, squares))

            _, total_hessian = stage_qp.weighted(np.ones(stage_qp.size))
            pairs = find_semicontinuous(stage_qp.problem, total_hessian)
            pairs_by_scenario = np.bincount((pairs.columns - stage.num_first_stage) // stage.num_recourse)
            self.num_pairs = max(self.num_pairs, int(pairs_by_scenario.max(initial=0)))

    def _first_stage_factor(self) -> sp.csr_array:
        """Return the factor of the first stage's own Hessian plus the expected remainder."""
        scenarios = self.program.scenarios
        own_hessian = hessian(self.program.core.objective)
        remainder = self._recourse_weight * self.remainder(scenarios.mass / scenarios.size)
        term_sizes = np.abs(own_hessian.diagonal()) + np.abs(remainder.diagonal())
        squares = Squares(sp.csr_array(own_hessian + remainder), num_blocks=1, num_x=0, term_sizes=term_sizes)
        return squares.factor(np.ones(1))

    def _stage_qp(self, stage: Stage, scenarios: Ints) -> StageQP:
        return StageQP(stage, self.program.core, self.program.table(stage.rows).features(scenarios))

    def remainder(self, weights: Floats) -> sp.csr_array:
        """Return the Hessian in x of the sum of the scenarios' remainders, with a weight for each."""
        width = self.program.core.width
        total = sp.csr_array((width, width))
        for chunk, squares in self._chunks_with_remainder:
            total = total + squares.remainder(weights[chunk])
        return sp.csr_array(total)

    def cluster_problem(self, scenarios: Ints) -> QuadraticProblem:
        """Return the extensive form of a cluster of scenarios, which is MIQP^p in section 1.2 of the paper.

        The first stage's cost is weighted by the cluster's probability. The columns are the first stage, with
        its risk column fixed at zero, and then the recourse of each scenario.
        """
        program = self.program
        first_stage = self.first_stage
        width = program.core.width
        probabilities = program.scenarios.mass[scenarios] / program.scenarios.size
        share = float(probabilities.sum())

        def first_stage_factor() -> sp.csr_array:
            return share**0.5 * first_stage.factor()

        is_used = ~program.is_risk
        first_stage_cost = Functions.affine(
            share * self._slope * is_used, share * first_stage.linear.objective.constant
        )
        linear = with_robust_rows(replace(first_stage.linear, objective=first_stage_cost), program, scenarios)
        lower = np.where(is_used, linear.lower, 0.0)
        upper = np.where(is_used, linear.upper, 0.0)
        linear = linear.with_bounds(lower, upper)
        if program.recourse is None:
            return QuadraticProblem(linear, share * first_stage.hessian, first_stage_factor)

        stage_qp = self._stage_qp(program.recourse.stage, scenarios)
        recourse = stage_qp.problem
        recourse_cost, recourse_hessian = stage_qp.weighted(self._recourse_weight * probabilities)
        linear = linear.with_columns(recourse.width - width, recourse.lower[width:], recourse.upper[width:])
        linear = linear.with_rows(recourse.rows, recourse.row_lower, recourse.row_upper)
        total_cost = Functions.stack([first_stage_cost, recourse_cost]).weighted_sum(np.ones(2))
        linear = replace(linear, objective=total_cost)

        # Both stages' Hessians hold the remainders, so these are subtracted once.
        squares = Squares(self._recourse_weight * stage_qp.hessian, stage_qp.size, width)
        padding = sp.eye_array(width, recourse.width, format="csr")
        hessian_in_x = share * first_stage.hessian - squares.remainder(probabilities)
        total_hessian = sp.csr_array(recourse_hessian + padding.T @ hessian_in_x @ padding)

        def factor() -> sp.csr_array:
            recourse_factor = squares.factor(probabilities) @ stage_qp.copy_matrix
            return sp.vstack([first_stage_factor() @ padding, recourse_factor], format="csr")

        return QuadraticProblem(linear, total_hessian, factor)
