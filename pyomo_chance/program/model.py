"""`Program`: the compiled model that every method works on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..core import Bools, Floats, Ints
from ..core.arrays import NO_INDICES
from .curvature import inner_point
from .horizon import Horizon
from .laws import RandomParamInfo
from .policy import Policy
from .problem import Problem
from .recourse import Recourse
from .risk import Risk
from .rows import Rows
from .scenarios import Scenarios
from .table import Table

T = TypeVar("T")

# From this many random coefficients in each row on, a chance constraint counts as one of many variables.
# Methods then avoid work that grows with the square of that number.
MANY_RANDOM_COEFFICIENTS = 150


@dataclass(frozen=True, eq=False)
class RandomConstraint:
    """Rows `g(x, data) <= 0` that must hold jointly, in scenarios of some total probability.

    A chance constraint on a block has two modes. In each scenario either the block's rows hold, or else
    those of its recovery.

    Attributes:
        name: The name of the user's component.
        rows: The rows g. An equation is two consecutive rows.
        probability: The minimum probability with which all rows must hold together.
        paired: The rows that form an equation with the next.
        switch: For a block, the position of the recourse variable that is 1 where the rows must hold.
        recovery: The rows that must hold where that variable is 0.
        factors: What scaling has multiplied the user's rows by.
    """

    name: str
    rows: Rows
    probability: float = 1.0
    paired: tuple[int, ...] = ()
    switch: int | None = None
    recovery: RandomConstraint | None = None
    factors: Floats | float = 1.0

    @property
    def modes(self) -> tuple[RandomConstraint, ...]:
        """This constraint, and then its recovery if it has one."""
        if self.recovery is None:
            return (self,)
        return (self, self.recovery)

    def equations(self) -> tuple[Ints, Bools]:
        """Return the rows without the second of each pair, and which of them are equations."""
        rows = np.delete(np.arange(len(self.rows)), [row + 1 for row in self.paired])
        return rows, np.isin(rows, self.paired)


class Columns(NamedTuple):
    """The bounds and the integrality of the first-stage and then the recourse variables."""

    lower: Floats
    upper: Floats
    is_integer: Bools


@dataclass(frozen=True, eq=False)
class Program:
    """A model under uncertainty, always as a minimisation.

    The vector x has the first-stage variables, and one more column for each risk measure that has no closed
    form. The matrix y has the recourse variables, with a row for each scenario.

    Attributes:
        core: The deterministic part: the bounds of x, the objective, and the rows without random data.
        sign: The user's objective is `sign * cost + offset`. It is negative if they maximise. In a scaled
            program it includes the unit of the cost, and so is not just 1 or -1.
        objective_name: The name of the user's Objective, or "" if there is none.
        variable_names: One for each column of x.
        row_names: One for each row of the core.
        scenarios: The values of the random data, and their probabilities.
        chances: The chance constraints.
        robust: The ordinary constraints with random data, which must hold in every scenario.
        risks: The columns that stand for risk measures. An inner one comes before its outer one.
        params: The RandomParam behind each of the scenarios' arrays.
        recourse: The second stage, whose columns follow the core's in all rows that use them.
        auxiliary: The columns of x that are not the user's variables.
        start: The variables' current values; NaN where they have none.
        previous_x: The solution of the last solve, if only some of the model's numbers have changed since.
        anticipative: The wait-and-see model, in which every variable is recourse, if a method needs it.
        offset: See `sign`.
        feasibility_stages: For each chance constraint with recourse, by name, a second stage without a cost
            that is feasible where the constraint can hold. It is compiled only for held-out samples.
        quantile_rows: The chance constraints that have become rows of the core, with the row of each.
        horizon: The stages, if the model has a StageBlock.
        policy: The cuts that an earlier solve of the same stages has found.
        ambiguous: The chance constraints with a radius. Rows of the core imply them, so they only serve to
            report a reliability.
        restrictions: A note for each part that asks for more than the model does. Nothing is then proven.
    """

    core: Problem
    sign: float
    objective_name: str
    variable_names: tuple[str, ...]
    row_names: tuple[str, ...]
    scenarios: Scenarios
    chances: tuple[RandomConstraint, ...] = ()
    robust: tuple[RandomConstraint, ...] = ()
    risks: tuple[Risk, ...] = ()
    params: tuple[RandomParamInfo, ...] = ()
    recourse: Recourse | None = None
    auxiliary: tuple[int, ...] = ()
    start: Floats | None = None
    previous_x: Floats | None = None
    anticipative: Program | None = None
    offset: float = 0.0
    feasibility_stages: Mapping[str, Recourse] = field(default_factory=dict)
    quantile_rows: Mapping[RandomConstraint, int] = field(default_factory=dict)
    horizon: Horizon | None = None
    policy: Policy | None = None
    ambiguous: tuple[RandomConstraint, ...] = ()
    restrictions: tuple[str, ...] = ()
    _tables: dict[Rows, Table] = field(default_factory=dict, repr=False)
    _derived: dict[Any, Any] = field(default_factory=dict, repr=False, init=False)

    def derived(self, compute: Callable[[Program], T]) -> T:
        """Return `compute(self)`, which is computed once however many methods ask for it."""
        if compute not in self._derived:
            # The result may hold its argument, and a cycle would keep large tables alive after the solve.
            self._derived[compute] = compute(replace(self))
        return self._derived[compute]

    def table(self, rows: Rows) -> Table:
        """Return some rows bound to this program's scenarios, ready to be evaluated."""
        if rows not in self._tables:
            self._tables[rows] = Table.bind(rows, self.scenarios)
        return self._tables[rows]

    def objective(self, cost: float) -> float:
        """Convert a cost into the user's objective."""
        return self.sign * cost + self.offset

    # The variables.

    @property
    def columns(self) -> Columns:
        core = self.core
        if self.recourse is None:
            return Columns(core.lower.copy(), core.upper.copy(), core.integer.copy())
        stage = self.recourse.stage
        return Columns(
            lower=np.append(core.lower, stage.lower),
            upper=np.append(core.upper, stage.upper),
            is_integer=np.append(core.integer, stage.integer),
        )

    @property
    def is_risk(self) -> Bools:
        """Which columns of x stand for risk measures."""
        return np.isin(np.arange(self.core.width), [risk.column for risk in self.risks])

    @property
    def is_only_in_linear_cost(self) -> Bools:
        """Which columns of x are in no row, and in no nonlinear term of the objective."""
        is_used = self.core.rows.used_columns() | self.core.nonlinear_columns
        for rows in self.random_rows:
            columns = rows.variables()
            is_used[columns[columns < self.core.width]] = True
        return ~is_used

    @property
    def given_decision(self) -> Floats | None:
        """The current values of the user's variables if all have one, with zeros for the other columns."""
        if self.start is None:
            return None
        x = np.where(np.isin(np.arange(len(self.start)), self.auxiliary), 0.0, self.start)
        if np.isnan(x).any():
            return None
        return x

    @property
    def has_integer_recourse(self) -> bool:
        return self.recourse is not None and bool(self.recourse.stage.integer.any())

    def own_variables(self, mode: RandomConstraint) -> Ints:
        """Return the positions of the recourse variables that only this mode uses and no scenarios share."""
        first = self.core.width
        if self.recourse is None or mode.rows.width <= first:
            return NO_INDICES
        in_other_rows = [rows.variables() - first for rows in self.random_rows if rows is not mode.rows]
        in_nodes = [positions for _, positions, _ in self.recourse.shared_variables]
        used = mode.rows.variables()
        return np.setdiff1d(used[used >= first] - first, np.concatenate(in_other_rows + in_nodes))

    def idle_values(self, mode: RandomConstraint) -> Floats:
        """Return the values of a mode's own variables in the scenarios where the mode is off.

        They rest as near to zero as their bounds allow. One that is inside a function such as a logarithm,
        which may be undefined there, rests in the interior of its bounds.
        """
        assert self.recourse is not None
        stage = self.recourse.stage
        own = self.own_variables(mode)
        lower = stage.lower[own]
        upper = stage.upper[own]
        may_be_undefined = np.isin(
            stage.num_first_stage + own, mode.rows.variables(quadratic=False, linear=False)
        )
        values = np.where(may_be_undefined, inner_point(lower, upper), np.clip(0.0, lower, upper))
        return np.where(stage.integer[own], np.round(values), values)

    # The risk measures.

    @property
    def cvars(self) -> list[Risk]:
        return [risk for risk in self.risks if risk.is_cvar]

    @property
    def has_only_means_and_cvars(self) -> bool:
        return all(risk.is_mean or risk.is_cvar for risk in self.risks)

    @property
    def has_expected_recourse(self) -> bool:
        """Whether some expectation includes the cost of the recourse."""
        return any(risk.is_mean and risk.multiple for risk in self.risks)

    # The constraints with random data.

    @property
    def random_constraints(self) -> tuple[RandomConstraint, ...]:
        return self.chances + self.robust

    @property
    def modes(self) -> list[RandomConstraint]:
        """The random constraints, each followed by its recovery if it has one."""
        return [mode for constraint in self.random_constraints for mode in constraint.modes]

    @property
    def stated_chances(self) -> tuple[RandomConstraint, ...]:
        """The chance constraints, and after them those that have become quantile rows."""
        return (*self.chances, *self.quantile_rows)

    @property
    def uncertain_chances(self) -> list[RandomConstraint]:
        """The chance constraints whose probability lets at least one scenario fail."""
        return [chance for chance in self.chances if self.scenarios.max_failures(chance.probability)]

    @property
    def chances_with_recourse(self) -> list[RandomConstraint]:
        """The chance constraints on a block, or on rows with recourse variables."""
        first = self.core.width
        return [chance for chance in self.chances if chance.switch is not None or chance.rows.width > first]

    @property
    def has_many_random_coefficients(self) -> bool:
        """Whether some chance constraint's rows each have random coefficients for very many variables."""
        return any(
            np.count_nonzero(chance.rows.feature) >= MANY_RANDOM_COEFFICIENTS * len(chance.rows)
            for chance in self.chances
        )

    @property
    def has_discrete_chances(self) -> bool:
        """Whether the data of some chance constraint take only a few values."""
        return any(self.table(chance.rows).is_discrete for chance in self.chances)

    @property
    def random_rows(self) -> list[Rows]:
        """All rows that are repeated in each scenario: constraints, losses and the second stage."""
        rows = [mode.rows for mode in self.modes]
        rows += [risk.rows for risk in self.risks]
        if self.recourse is not None:
            rows.append(self.recourse.stage.rows)
        return rows

    # The size and the kind of the whole program.

    @property
    def has_all_scenarios(self) -> bool:
        """Whether `scenarios` is the whole distribution. It is not for stages with too many paths to list."""
        return self.horizon is None or self.horizon.has_all_paths

    @property
    def terms_per_scenario(self) -> int:
        return sum(len(rows.row) for rows in self.random_rows)

    @property
    def total_terms(self) -> int:
        """About the number of nonzeros in the extensive form."""
        return self.scenarios.size * self.terms_per_scenario

    @property
    def is_linear(self) -> bool:
        return self.core.is_linear and all(rows.is_linear for rows in self.random_rows)

    @property
    def is_linear_program(self) -> bool:
        """Whether its extensive form is linear and has no integer variable."""
        return self.is_linear and not self.uncertain_chances and not self.columns.is_integer.any()

    # Variants of the program.

    def with_scenarios(self, scenarios: Scenarios) -> Program:
        """Return the same model on other scenarios."""
        anticipative = None if self.anticipative is None else self.anticipative.with_scenarios(scenarios)
        return replace(self, scenarios=scenarios, anticipative=anticipative, _tables={})

    def subsample(self, scenarios: Ints) -> Program:
        """Return the same model on some of its scenarios."""
        part = self.with_scenarios(self.scenarios.take(scenarios))
        if self.recourse is None or not self.recourse.shared_variables:
            return part
        nodes = tuple(
            (name, positions, labels[scenarios]) for name, positions, labels in self.recourse.shared_variables
        )
        return replace(part, recourse=replace(self.recourse, shared_variables=nodes))

    def portable(self) -> Program:
        """Return a copy to send to a worker, without the params, the wait-and-see model and the tables."""
        return replace(self, params=(), anticipative=None, _tables={})

    def relaxed(self) -> Program:
        """Return the same model with a continuous first stage."""
        return replace(self, core=self.core.relaxed())

    def with_continuous_recourse(self) -> Program:
        """Return the same model with a continuous second stage."""
        recourse = self.recourse
        if recourse is None or not self.has_integer_recourse:
            return self
        stage = replace(recourse.stage, integer=np.zeros_like(recourse.stage.integer))
        elastic = replace(recourse.elastic, integer=np.zeros_like(recourse.elastic.integer))
        return replace(self, recourse=replace(recourse, stage=stage, elastic=elastic))

    def with_first_stage_fixed(self, x: Floats) -> Program:
        """Return what is left to choose once the user's first-stage variables have these values."""
        core = self.core
        is_free = np.isin(np.arange(core.width), self.auxiliary)
        fixed = core.with_bounds(np.where(is_free, core.lower, x), np.where(is_free, core.upper, x))
        # Only the rows with an auxiliary column can still be affected by what is left to choose.
        rows = np.flatnonzero(abs(fixed.rows.jacobian(x)) @ is_free)
        return replace(
            self,
            core=fixed.keeping_rows(rows),
            row_names=tuple(self.row_names[row] for row in rows),
            chances=tuple(self.chances_with_recourse),
            robust=(),
        )
