"""The quadratic program whose solution is the trust-region step. It is (18) in the paper.

With a move d, a slack w for each penalty, and a variable z for each scenario with a kink, it reads

    minimise    gradient @ d + d' H d / 2 + penalties @ w
    subject to  smooth row + its gradient @ d + weights @ z <= w        for each constraint, as in (18e)
                rival row at d - largest row at d <= z                   for each rival, as in (18d)
                hard row at d <= the last w
                capped row at d <= its cap
                the linear rows and the bounds, |d| <= radius, w >= 0 and z >= 0,

where all rows are linearised. The paper's z is a scenario's largest row. Here it is the amount by which
another row overtakes the one that is largest now, so that a scenario without rivals needs none.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ...algorithms.smoothing.smooth_tail import SmoothTail
from ...core import Clock, Floats, Ints, tolerances as tol
from ...core.arrays import NO_INDICES, sum_by_label
from ...engines import qp
from ...program import Functions, Problem, no_rows
from ...program.quadratic import hessian_at
from .iterates import NO_CORRECTION, Correction, Iterate, Multipliers, RowWeights, Step
from .smooth_constraint import SmoothConstraint
from .working_set import WorkingSet, kinked_scenarios, scenario_caps

# A rigid row is in the program from the start if it is within this many of its scales of its limit.
NEARLY_ACTIVE = 0.5
# This stands for an infinite value or slope of a row.
LARGE_VALUE = 1e8


@dataclass(frozen=True)
class _PairRows:
    """The rows of the quadratic program that come from one working set.

    Attributes:
        rows: Those of the rigid pairs, then of the capped pairs, and then of the rivals.
        rigid, capped, rivals: The positions of these pairs in the working set.
        kink_of_rival: For each rival, which of this constraint's variables z it bounds.
        kink_weights: The coefficient of each z in the smooth row.
    """

    rows: Functions
    rigid: Ints
    capped: Ints = field(default_factory=lambda: NO_INDICES)
    rivals: Ints = field(default_factory=lambda: NO_INDICES)
    kink_of_rival: Ints = field(default_factory=lambda: NO_INDICES)
    kink_weights: Floats = field(default_factory=lambda: np.zeros(0))


class QuadraticModel:
    """The quadratic program at one point. It can be solved again with other penalties, radii and pairs.

    Its columns are d, w and z. Its rows are the smooth rows, the nonlinear rows, those of each working set,
    and the linear rows.

    Args:
        core: The model's deterministic part.
        nonlinear_rows: Its nonlinear rows, scaled and as `<= 0`.
        working_sets: One for each constraint. They gain the rigid rows that are nearly active.
        point: The current iterate.
        units: The unit in which each variable's move is measured.
        multipliers: The estimates from earlier iterations.
    """

    def __init__(
        self,
        core: Problem,
        nonlinear_rows: Functions,
        working_sets: list[WorkingSet],
        point: Iterate,
        units: Floats,
        multipliers: Multipliers,
        clock: Clock,
    ) -> None:
        self.point = point
        self._working_sets = working_sets
        self._units = units
        self._clock = clock
        x = point.x
        self._num_variables = len(x)
        self._hard_slack_column = len(x) + len(working_sets)
        self._slack_columns = slice(len(x), self._hard_slack_column + 1)
        self._min_move = (core.lower - x) / units
        self._max_move = (core.upper - x) / units
        self._cost_gradient = core.objective.gradient(x) * units
        self._nonlinear_rows = self._linearised(nonlinear_rows)
        self._linear_part = core.linear_part()
        self._linear_rows = self._linearised(self._linear_part.rows)
        self._smooth_gradients = np.zeros((len(working_sets), len(x)))
        self._hessian: Floats = np.zeros((len(x), len(x)))
        # By the position of a constraint: the gradient of the largest row of each scenario in its band.
        self._band_gradients: dict[int, sp.csr_array] = {}
        self._linearised_pairs: dict[int, Functions] = {}

        # The second derivatives of these functions are the rest of the Lagrangian's Hessian.
        lagrangian_parts = [core.objective]
        if len(multipliers.nonlinear):
            lagrangian_parts.append(nonlinear_rows.weighted_sum(multipliers.nonlinear))
        for index, working_set in enumerate(working_sets):
            values = point.constraint_values[index]
            near = np.flatnonzero(values.rigid_maxima > -NEARLY_ACTIVE)
            working_set.include(values.rigid_scenarios[near], working_set.constraint.rigid_rows[near])
            if values.tail is not None and len(values.tail.scenarios):
                lagrangian_parts += self._add_smooth_row(index, values.tail, multipliers)
        parts = Functions.stack(lagrangian_parts)
        lagrangian = parts.weighted_sum(np.ones(len(lagrangian_parts))).widen(len(x))
        if lagrangian.nonlinear_terms:
            sparse_hessian = hessian_at(lagrangian, x, tol.FINITE_DIFFERENCE_STEP * units)
            self._hessian += sparse_hessian.toarray() * units * units[:, None]
        self._hessian = convexified(self._hessian)

    def _add_smooth_row(self, index: int, tail: SmoothTail, multipliers: Multipliers) -> list[Functions]:
        """Set a smooth row's gradient, and add the kernel's curvature to the Hessian as in (19).

        Returns:
            A function with the curvature of the band's rows themselves, or none if the multiplier is zero.
        """
        constraint = self._working_sets[index].constraint
        largest_rows = self.point.constraint_values[index].largest_rows
        band_rows = _scaled_rows(constraint, tail.scenarios, largest_rows[tail.scenarios])
        gradients = self._linearised(band_rows).linear
        self._band_gradients[index] = gradients
        self._smooth_gradients[index] = tail.slopes @ gradients
        column = constraint.risk_column
        if column is not None:
            self._smooth_gradients[index, column] -= self._units[column] / constraint.scales[0]

        multiplier = multipliers.smooth[index]
        if multiplier <= 0:
            return []
        if index in multipliers.row_weights:
            gradients = self._mixed_gradients(
                constraint, tail.scenarios, gradients, multipliers.row_weights[index]
            )
        columns, curvature = tail.hessian(gradients)
        self._hessian[np.ix_(columns, columns)] += multiplier * curvature
        return [band_rows.weighted_sum(multiplier * tail.slopes)]

    def _mixed_gradients(
        self, constraint: SmoothConstraint, band: Ints, gradients: sp.csr_array, weights: RowWeights
    ) -> sp.csr_array:
        """Return for each scenario in the band the weighted mean of its rows' gradients.

        Any weight that is missing goes to the largest row, whose gradient is in `gradients`.
        """
        in_band = np.isin(weights.scenarios, band)
        scenarios = weights.scenarios[in_band]
        shares = weights.shares[in_band]
        places = (np.searchsorted(band, scenarios), np.arange(len(shares)))
        mixing = sp.csr_array((shares, places), shape=(len(band), len(shares)))
        rows = _scaled_rows(constraint, scenarios, weights.rows[in_band])
        weighted = mixing @ self._linearised(rows).linear
        return sp.csr_array(sp.diags_array(1 - mixing.sum(axis=1)) @ gradients + weighted)

    def _linearised(self, rows: Functions) -> Functions:
        """Return the rows' tangents at the point, as functions of the move d."""
        x = self.point.x
        jacobian = rows.jacobian(x)
        slopes = jacobian.data * self._units[jacobian.indices]
        slopes = np.nan_to_num(slopes, posinf=LARGE_VALUE, neginf=-LARGE_VALUE)
        linear = sp.csr_array((slopes, jacobian.indices, jacobian.indptr), (len(rows), len(x)))
        return Functions(np.nan_to_num(rows.values(x), posinf=LARGE_VALUE), linear)

    def solve(self, penalties: Floats, radius: float, correction: Correction = NO_CORRECTION) -> Step | None:
        """Solve the program with the working sets' current pairs. Return None if the engine fails."""
        blocks = []
        next_column = self._slack_columns.stop
        for index in range(len(self._working_sets)):
            blocks.append(self._pair_rows(index, radius, first_kink_column=next_column))
            next_column += len(blocks[-1].kink_weights)
        kink_terms = sp.block_diag([sp.csr_array((0, 0)), *(block.kink_weights[None, :] for block in blocks)])
        # A constraint without a smooth row has the value -inf.
        smooth_values = np.maximum(self.point.smooth_values + correction.smooth, -LARGE_VALUE / 100)
        nonlinear_rows = replace(
            self._nonlinear_rows, constant=self._nonlinear_rows.constant + correction.nonlinear
        )
        problem = self._constraints(smooth_values, kink_terms, nonlinear_rows, blocks, radius)

        cost_scale = np.abs(self._cost_gradient).max(initial=0.0)
        if cost_scale == 0:
            cost_scale = penalties.max()
        result = self._minimise(problem, np.concatenate([self._cost_gradient, penalties]), cost_scale)
        if result is None:
            return None
        solution, duals = result
        move = solution[: self._num_variables]
        slacks = solution[self._slack_columns]
        kinks = solution[self._slack_columns.stop :]
        penalty_multipliers, multipliers, duals_without_caps = self._read_duals(duals, blocks)
        return Step(
            move=move * self._units,
            cost_change=float(self._cost_gradient @ move + move @ self._hessian @ move / 2),
            slacks=np.where(slacks > tol.SIMPLEX, slacks, 0.0),
            penalty_multipliers=penalty_multipliers,
            smooth_values=smooth_values + self._smooth_gradients @ move + kink_terms @ kinks,
            nonlinear_values=nonlinear_rows.values(move),
            multipliers=multipliers,
            kkt_error=float(self._kkt_residual(problem, slacks, duals_without_caps) / cost_scale),
        )

    def _pair_tangents(self, index: int) -> Functions:
        """Return the linearised row of each pair in a working set. Only new pairs are linearised."""
        working_set = self._working_sets[index]
        tangents = self._linearised_pairs.get(index, no_rows(self._num_variables))
        num_known = len(tangents)
        if num_known < len(working_set):
            scenarios, rows = working_set.pairs()
            new_rows = _scaled_rows(working_set.constraint, scenarios[num_known:], rows[num_known:])
            tangents = Functions.stack([tangents, self._linearised(new_rows)])
            self._linearised_pairs[index] = tangents
        return tangents

    def _pair_rows(self, index: int, radius: float, first_kink_column: int) -> _PairRows:
        """Write the pairs of one working set as rigid rows, caps and rivals."""
        constraint = self._working_sets[index].constraint
        values = self.point.constraint_values[index]
        tangents = self._pair_tangents(index)
        scenarios, rows = self._working_sets[index].pairs()
        is_rigid = np.isin(rows, constraint.rigid_rows)
        rigid = np.flatnonzero(is_rigid & constraint.enforces_rigid_rows(scenarios))
        rigid_rows = tangents.take(rigid).minus_columns(self._hard_slack_column)
        if values.tail is None or index not in self._band_gradients:
            return _PairRows(rigid_rows, rigid)

        caps = scenario_caps(constraint, values, radius)[scenarios]
        capped = np.flatnonzero(~is_rigid & (caps < np.inf) & constraint.is_joint)
        cap_rows = Functions(tangents.constant[capped] - caps[capped], tangents.linear[capped])

        kinked, scenarios_per_kink = kinked_scenarios(values)
        rivals = np.flatnonzero(
            ~is_rigid & np.isin(scenarios, kinked) & (rows != values.largest_rows[scenarios])
        )
        place_in_band = np.searchsorted(values.tail.scenarios, scenarios[rivals])
        kinks, kink_of_rival = np.unique(place_in_band, return_inverse=True)
        lead_slopes = sp.csr_array(tangents.linear[rivals] - self._band_gradients[index][place_in_band])
        leads = Functions(tangents.constant[rivals] - values.largest_values[scenarios[rivals]], lead_slopes)
        rival_rows = leads.minus_columns(first_kink_column + kink_of_rival)
        kink_weights = scenarios_per_kink * values.tail.slopes[kinks]
        all_rows = Functions.stack([rigid_rows, cap_rows, rival_rows])
        return _PairRows(all_rows, rigid, capped, rivals, kink_of_rival, kink_weights)

    def _constraints(
        self,
        smooth_values: Floats,
        kink_terms: sp.sparray,
        nonlinear_rows: Functions,
        blocks: list[_PairRows],
        radius: float,
    ) -> Problem:
        """Assemble the rows and the bounds of the program, without its objective."""
        slack_terms = -sp.eye_array(len(blocks), len(blocks) + 1)
        smooth_matrix = sp.hstack(
            [sp.csr_array(self._smooth_gradients), slack_terms, kink_terms], format="csr"
        )
        rows = [
            Functions.affine(smooth_matrix, smooth_values),
            nonlinear_rows.minus_columns(self._hard_slack_column),
        ]
        rows += [block.rows for block in blocks]
        problem = Problem.box(np.maximum(self._min_move, -radius), np.minimum(self._max_move, radius))
        problem = problem.with_columns(smooth_matrix.shape[1] - self._num_variables, 0.0, np.inf)
        problem = problem.with_rows(Functions.stack(rows))
        return problem.with_rows(self._linear_rows, self._linear_part.row_lower, self._linear_part.row_upper)

    def _minimise(self, problem: Problem, costs: Floats, cost_scale: float) -> tuple[Floats, Floats] | None:
        """Return the solution and the rows' duals. The engine sees the objective divided by `cost_scale`."""
        rows = problem.rows
        curvature = sp.csr_array(self._hessian / cost_scale)
        curvature.resize(problem.width, problem.width)
        costs = np.pad(costs, (0, problem.width - len(costs))) / cost_scale
        sides = (problem.row_lower - rows.constant, problem.row_upper - rows.constant)
        box = (problem.lower, problem.upper)
        for accuracy in (tol.INTERIOR_POINT, tol.FALLBACK):
            result = qp.minimise(curvature, costs, rows.linear, sides, box, accuracy, self._clock)
            if result is not None:
                solution, duals = result
                return np.clip(solution, problem.lower, problem.upper), duals * cost_scale
        return None

    def _read_duals(self, duals: Floats, blocks: list[_PairRows]) -> tuple[Floats, Multipliers, Floats]:
        """Sort the duals by their rows' roles, and reset the age of the pairs that bind.

        Returns:
            `Step.penalty_multipliers`, `Step.multipliers`, and the duals with zeros for the caps. These
            belong to the trust region and not to the model.
        """
        first_row = len(blocks) + len(self._nonlinear_rows)
        smooth_duals = duals[: len(blocks)]
        nonlinear_duals = duals[len(blocks) : first_row]
        min_dual = tol.DUAL * duals.max(initial=0.0)
        hard_dual = nonlinear_duals.sum()
        row_weights = {}
        duals_without_caps = duals.copy()
        for index, block in enumerate(blocks):
            first_cap = first_row + len(block.rigid)
            first_rival = first_cap + len(block.capped)
            end = first_row + len(block.rows)
            pairs = np.concatenate([block.rigid, block.capped, block.rivals])
            self._working_sets[index].ages[pairs[duals[first_row:end] > min_dual]] = 0.0
            hard_dual += duals[first_row:first_cap].sum()
            duals_without_caps[first_cap:first_rival] = 0.0
            if len(block.rivals) and smooth_duals[index] > min_dual:
                row_weights[index] = self._row_weights(
                    index, block, smooth_duals[index], duals[first_rival:end]
                )
            first_row = end
        multipliers = Multipliers(smooth_duals, np.maximum(nonlinear_duals, 0.0), row_weights)
        return np.append(smooth_duals, hard_dual), multipliers, duals_without_caps

    def _row_weights(
        self, index: int, block: _PairRows, smooth_dual: float, rival_duals: Floats
    ) -> RowWeights:
        """Give each rival its share of its scenario's multiplier, and the largest row the rest."""
        scenarios, rows = self._working_sets[index].pairs()
        rival_shares = np.clip(
            rival_duals / (smooth_dual * block.kink_weights[block.kink_of_rival]), 0.0, 1.0
        )
        kinked = np.unique(scenarios[block.rivals])
        largest_rows = self.point.constraint_values[index].largest_rows[kinked]
        remaining_shares = np.maximum(1 - sum_by_label(block.kink_of_rival, rival_shares), 0.0)
        return RowWeights(
            scenarios=np.append(scenarios[block.rivals], kinked),
            rows=np.append(rows[block.rivals], largest_rows),
            shares=np.append(rival_shares, remaining_shares),
        )

    def _kkt_residual(self, problem: Problem, slacks: Floats, duals: Floats) -> float:
        """Return the larger of the errors in stationarity, (20) in the paper, and in complementarity."""
        gradient = self._cost_gradient + (duals @ problem.rows.linear)[: self._num_variables]
        # A component counts for less if its variable is near the bound that stops it from descending.
        distances = np.where(gradient > 0, -self._min_move, self._max_move)
        stationarity = (np.abs(gradient) * np.minimum(distances, 1.0)).max(initial=0.0)

        without_move = np.zeros(problem.width)
        without_move[self._slack_columns] = slacks
        values = problem.rows.values(without_move)
        sides = np.where(duals > 0, problem.row_upper, problem.row_lower)
        complementarity = np.abs(duals) @ np.abs(np.where(np.isfinite(sides), sides, values) - values)
        return float(max(stationarity, complementarity))


def _scaled_rows(constraint: SmoothConstraint, scenarios: Ints, rows: Ints) -> Functions:
    """Return row `rows[k]` in scenario `scenarios[k]` for each k, divided by its scale."""
    return constraint.table.functions(scenarios, rows).scaled(1 / constraint.scales[rows])


def convexified(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to zero, as in the convex Hessian (21).

    The paper does this to the kernel's Hessian, which has a row for each scenario. Here it is done after
    multiplying out, where the matrix is small. Only the variables with off-diagonal entries are decomposed.
    """
    coupled = np.flatnonzero(np.count_nonzero(matrix, axis=0) > (matrix.diagonal() != 0))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix[np.ix_(coupled, coupled)])
    result = np.diag(np.maximum(matrix.diagonal(), 0.0))
    result[np.ix_(coupled, coupled)] = (eigenvectors * np.maximum(eigenvalues, 0.0)) @ eigenvectors.T
    return result
