"""The compiled model that every method works on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..core import Bools, Floats, Ints
from ..core.arrays import NO_INDICES
from .curvature import inner_point
from .horizon import Horizon
from .laws import Param
from .policy import Policy
from .problem import Problem
from .recourse import Recourse
from .risk import Risk
from .rows import Rows
from .scenarios import Scenarios
from .table import Table


@dataclass(frozen=True, eq=False)
class RandomConstraint:
    """Rows `g(x, data) <= 0` that hold jointly with a probability.

    Attributes:
        paired: The rows that form an equation with the next.
        switch: For a block, the recourse variable that is 1 where the rows are on.
        recovery: The rows that hold where that variable is 0.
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
        return (self,) if self.recovery is None else (self, self.recovery)

    def equations(self) -> tuple[Ints, Bools]:
        """The rows without the second of each pair, and which of them are equations."""
        rows = np.delete(np.arange(len(self.rows)), [i + 1 for i in self.paired])
        return rows, np.isin(rows, self.paired)


T = TypeVar("T")
_WIDE = 150


@dataclass(frozen=True, eq=False)
class Program:
    """A model under uncertainty, always as a minimisation.

    Attributes:
        core: The variables, the objective and the rows without random data.
        sign, offset: The user's objective is `sign * cost + offset`. The sign is negative if they maximise.
        chances: The chance constraints.
        robust: The ordinary constraints with random data, which hold in every scenario.
        ambiguous: The chance constraints with a radius. Rows of the core imply them, so they only serve to
            report a reliability.
        restrictions: A note for each part that asks for more than the model does. Nothing is then proven.
        risks: The columns that stand for risk measures; an inner one comes before its outer one.
        params: The origin of each of the scenarios' arrays.
        recourse: The second stage, whose columns follow the core's in all rows that use them.
        auxiliary: The core's columns that are not the user's variables.
        start: The variables' current values; NaN where they have none.
        earlier: The answer of the last solve, if only some of the model's numbers have changed since.
        anticipative: The wait-and-see model, in which every variable is recourse, if a method needs it.
        holding: For each chance constraint with recourse, by name, the stage without a cost in which it
            holds. It is compiled only to judge answers on held-out samples.
        quantile_rows: The chance constraints that have become rows of the core, with the row of each.
        horizon: The stages, if it comes from a StageBlock.
        policy: What an earlier solve of the same program has learned of them.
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
    params: tuple[Param, ...] = ()
    recourse: Recourse | None = None
    auxiliary: tuple[int, ...] = ()
    start: Floats | None = None
    earlier: Floats | None = None
    anticipative: Program | None = None
    offset: float = 0.0
    holding: Mapping[str, Recourse] = field(default_factory=dict)
    quantile_rows: Mapping[RandomConstraint, int] = field(default_factory=dict)
    horizon: Horizon | None = None
    policy: Policy | None = None
    ambiguous: tuple[RandomConstraint, ...] = ()
    restrictions: tuple[str, ...] = ()
    _tables: dict[Rows, Table] = field(default_factory=dict, repr=False)
    _derived: dict[Any, Any] = field(default_factory=dict, repr=False, init=False)

    def derived(self, compute: Callable[[Program], T]) -> T:
        """`compute(self)`, which is computed once however many methods ask for it."""
        if compute not in self._derived:
            # The result may hold its argument, and a cycle would keep large tables alive after the solve.
            self._derived[compute] = compute(replace(self))
        return self._derived[compute]

    def objective(self, cost: float) -> float:
        """A cost as the user's objective."""
        return self.sign * cost + self.offset

    @property
    def columns(self) -> tuple[Floats, Floats, Bools]:
        """The bounds of the first-stage and then the recourse variables, and which are integer."""
        parts = [self.core, *([self.recourse.stage] if self.recourse else [])]
        lower, upper, integer = (
            np.hstack([getattr(p, n) for p in parts]) for n in ("lower", "upper", "integer")
        )
        return lower, upper, integer

    @property
    def given_decision(self) -> Floats | None:
        """The user's variables' current values if all have one, with zeros for the other columns."""
        if self.start is None:
            return None
        x = np.where(np.isin(np.arange(len(self.start)), self.auxiliary), 0.0, self.start)
        return None if np.isnan(x).any() else x

    @property
    def cvars(self) -> list[Risk]:
        return [risk for risk in self.risks if risk.is_cvar]

    @property
    def has_only_means_and_cvars(self) -> bool:
        return all(risk.is_mean or risk.is_cvar for risk in self.risks)

    @property
    def has_all_scenarios(self) -> bool:
        """False for stages with too many paths to list."""
        return self.horizon is None or self.horizon.is_whole

    @property
    def has_expected_recourse(self) -> bool:
        return any(risk.is_mean and risk.multiple for risk in self.risks)

    @property
    def stated_chances(self) -> tuple[RandomConstraint, ...]:
        """The chance constraints, and after them those that have become quantile rows."""
        return (*self.chances, *self.quantile_rows)

    @property
    def uncertain_chances(self) -> list[RandomConstraint]:
        """The chance constraints whose probability lets at least one scenario fail."""
        return [c for c in self.chances if self.scenarios.most_failures(c.probability)]

    @property
    def has_wide_chances(self) -> bool:
        """Whether some chance constraint's rows each have random coefficients for hundreds of variables."""
        return any(np.count_nonzero(c.rows.feature) >= _WIDE * len(c.rows) for c in self.chances)

    @property
    def has_discrete_chances(self) -> bool:
        """Whether the data of some chance constraint take only a few values."""
        return any(self.table(chance.rows).is_discrete for chance in self.chances)

    @property
    def terms_per_scenario(self) -> int:
        return sum(len(rows.row) for rows in self.random_rows)

    @property
    def is_risk(self) -> Bools:
        """Which columns of the core stand for risk measures."""
        return np.isin(np.arange(self.core.width), [risk.column for risk in self.risks])

    @property
    def random_constraints(self) -> tuple[RandomConstraint, ...]:
        return self.chances + self.robust

    @property
    def modes(self) -> list[RandomConstraint]:
        """The random constraints, each followed by its recovery if it has one."""
        return [mode for constraint in self.random_constraints for mode in constraint.modes]

    @property
    def random_rows(self) -> list[Rows]:
        second = [] if self.recourse is None else [self.recourse.stage.rows]
        return [*(mode.rows for mode in self.modes), *(risk.rows for risk in self.risks), *second]

    @property
    def chances_with_recourse(self) -> list[RandomConstraint]:
        return [c for c in self.chances if c.switch is not None or c.rows.width > self.core.width]

    @property
    def is_linear(self) -> bool:
        return self.core.is_linear and all(rows.is_linear for rows in self.random_rows)

    @property
    def is_linear_program(self) -> bool:
        """Whether its extensive form is linear and has no integer variable."""
        return self.is_linear and not (self.uncertain_chances or self.columns[2].any())

    def own_variables(self, mode: RandomConstraint) -> Ints:
        """The positions of the recourse variables that only these rows use, and scenarios do not share."""
        first = self.core.width
        if self.recourse is None or mode.rows.width <= first:
            return NO_INDICES
        others = [rows.variables() - first for rows in self.random_rows if rows is not mode.rows]
        shared = [positions for _, positions, _ in self.recourse.nodes]
        used = mode.rows.variables()
        return np.setdiff1d(used[used >= first] - first, np.concatenate(others + shared))

    def idle_values(self, mode: RandomConstraint) -> Floats:
        """Where a mode is off its own variables rest nearest zero, unless a row may be undefined there."""
        assert self.recourse is not None
        stage, own = self.recourse.stage, self.own_variables(mode)
        lower, upper = stage.lower[own], stage.upper[own]
        fragile = np.isin(stage.first + own, mode.rows.variables(quadratic=False, linear=False))
        values = np.where(fragile, inner_point(lower, upper), np.clip(0.0, lower, upper))
        return np.where(stage.integer[own], np.round(values), values)

    def table(self, rows: Rows) -> Table:
        """Some rows on this program's scenarios."""
        if rows not in self._tables:
            self._tables[rows] = Table.bind(rows, self.scenarios)
        return self._tables[rows]

    def on(self, scenarios: Scenarios) -> Program:
        """The same model on other scenarios."""
        anticipative = self.anticipative and self.anticipative.on(scenarios)
        return replace(self, scenarios=scenarios, anticipative=anticipative, _tables={})

    def portable(self) -> Program:
        """A copy for a worker, without what that has no use for or can make for itself."""
        return replace(self, params=(), anticipative=None, _tables={})

    def relaxed(self) -> Program:
        """The same model with a continuous first stage."""
        return replace(self, core=self.core.relaxed())

    def decided(self, x: Floats) -> Program:
        """What is left to choose once the user's first-stage variables have these values."""
        core, free = self.core, np.isin(np.arange(self.core.width), self.auxiliary)
        fixed = core.within(np.where(free, core.lower, x), np.where(free, core.upper, x))
        rows = np.flatnonzero(abs(fixed.rows.jacobian(x)) @ free)
        names, chances = tuple(self.row_names[i] for i in rows), tuple(self.chances_with_recourse)
        return replace(self, core=fixed.keeping_rows(rows), row_names=names, chances=chances, robust=())

    @property
    def has_integer_recourse(self) -> bool:
        return self.recourse is not None and bool(self.recourse.stage.integer.any())

    def with_continuous_recourse(self) -> Program:
        if self.recourse is None or not self.has_integer_recourse:
            return self
        stage, elastic = (
            replace(s, integer=s.integer & False) for s in (self.recourse.stage, self.recourse.elastic)
        )
        return replace(self, recourse=replace(self.recourse, stage=stage, elastic=elastic))

    def subsample(self, scenarios: Ints) -> Program:
        part = self.on(self.scenarios.take(scenarios))
        if self.recourse is None or not self.recourse.nodes:
            return part
        nodes = tuple((name, positions, labels[scenarios]) for name, positions, labels in self.recourse.nodes)
        return replace(part, recourse=replace(self.recourse, nodes=nodes))
