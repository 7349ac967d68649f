"""The master problem (3): the model without its chance rows, and a switch for each scenario."""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Bools, Floats, Ints, Refusal
from ...core.arrays import NO_INDICES
from ...engines import Settings
from ...program import Functions, Problem, Program, RandomConstraint, Table
from ...program.bounds import propagated
from ...program.curvature import inner_point
from ...reductions.extensive import ExtensiveForm, budget_row
from ..bounds.variables import ScenarioBounds, column_name
from ..cutting_planes.outer_approximation import safe_tangents


class MissingBound(Refusal):
    """A variable needs a bound that nothing implies."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """The set C(s) of a chance constraint if `on`, else that of its recovery.

    Variables are numbered as in one scenario: the first stage, then the recourse.

    Attributes:
        switches: Each scenario's column in the master, which is 1 where the chance constraint holds.
        own: The variables that the cuts project out.
        outer: The others in its rows; `columns` has their place in the master for each scenario.
    """

    chance: RandomConstraint
    mode: RandomConstraint
    table: Table
    switches: Ints
    own: Ints
    outer: Ints
    columns: Ints

    @property
    def on(self) -> bool:
        return self.mode is self.chance

    def activity(self, point: Floats) -> Floats:
        return point[self.switches] if self.on else 1 - point[self.switches]


class ScenarioMaster:
    """The master's variables are the first stage, the recourse that is not projected out, and the switches.

    Attributes:
        base: The rows that always hold, with the model's own bounds and objective.
        linear: Its linear rows and the probability rows. `curved` has the others, and the cost's epigraph.
        lower, upper: Bounds that hold for every point worth finding.
        y: Each scenario's recourse; for the own variables, the last values that were feasible.
    """

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, size, first = program, program.scenarios.size, program.core.width
        self.bounds = ScenarioBounds(program, settings)
        own = {mode: program.own_variables(mode) for chance in program.chances for mode in chance.modes}
        without = np.concatenate([NO_INDICES, *own.values()])
        form = ExtensiveForm(replace(program, chances=()), without, settings.clock.check)
        base, self.copies = form.problem, form.copies
        columns = np.tile(np.arange(first), (size, 1))
        if self.copies is not None:
            columns = np.hstack([columns, self.copies.columns])
            base = _without_repeats(base) if program.recourse and program.recourse.nodes else base
        self.columns, self.requirements = columns, list[Requirement]()
        self.y = np.tile(np.clip(0.0, self.bounds.lower, self.bounds.upper)[first:], (size, 1))
        for chance in program.chances:
            switches = (
                base.width + np.arange(size) if chance.switch is None else columns[:, first + chance.switch]
            )
            base = base.with_columns(size * (chance.switch is None), 0.0, 1.0, integer=True)
            for mode in chance.modes:
                outer = np.setdiff1d(mode.rows.variables(), first + own[mode])
                table = program.table(mode.rows)
                self.requirements.append(
                    Requirement(chance, mode, table, switches, first + own[mode], outer, columns[:, outer])
                )
                if len(own[mode]):
                    self.y[:, own[mode]] = program.idle_values(mode)
        whole = base.epigraph() if base.objective.terms else base
        self.base = base.with_columns(whole.width - base.width, 0.0, 0.0)
        self.curved = whole.curved_sides()[0]
        self.linear = whole.linear_part()
        self.lower, self.upper = propagated(whole)
        self.is_switch = np.zeros(whole.width, dtype=bool)
        for r in self.chances:
            mass, budget = program.scenarios.mass, program.scenarios.budget(r.chance.probability)
            self.linear = self.linear.with_rows(budget_row(program, r.chance, r.switches, whole.width))
            self.lower[r.switches[mass > budget]], self.is_switch[r.switches] = 1.0, True

    @property
    def chances(self) -> list[Requirement]:
        return [r for r in self.requirements if r.on]

    @property
    def has_integers(self) -> bool:
        return bool((self.linear.integer & ~self.is_switch).any())

    @property
    def width(self) -> int:
        return self.linear.width

    @property
    def bounded(self) -> Problem:
        return self.linear.within(self.lower.copy(), self.upper.copy())

    def decision(self, point: Floats) -> tuple[Floats, Floats | None]:
        """The first stage and the recourse at a point. The latter is `self.y`, and changes with it."""
        first = self.program.core.width
        if self.copies is not None:
            present = np.flatnonzero(self.copies.columns[0] >= 0)
            self.y[:, present] = point[self.copies.columns[:, present]]
        return point[:first], None if self.copies is None else self.y

    def point(self, x: Floats, y: Floats) -> Floats:
        """The inverse of `decision`, without the columns of risk measures."""
        assert self.copies is not None
        point, present = np.zeros(self.width), self.copies.columns[0] >= 0
        point[: len(x)], point[self.copies.columns[:, present]], self.y[:] = x, y[:, present], y
        for requirement in (r for r in self.chances if r.chance.switch is None):
            point[requirement.switches] = ~requirement.table.failures(x, y)
        return point

    def excess(self, requirement: Requirement, point: Floats) -> Floats:
        """The rows at the point and the known recourse, in tolerances: above 1 they fail."""
        table, (x, y) = requirement.table, self.decision(point)
        with np.errstate(over="ignore"):
            return table.values(x, y=y) / (0.5 * table.tolerances(x, y)[:, None])

    def holds(self, requirement: Requirement, point: Floats) -> Bools:
        return np.asarray(self.excess(requirement, point).max(axis=0) <= 1)

    def tangents(self, point: Floats, every: bool = False) -> Functions:
        """Cuts for the violated nonlinear rows of the master, or for all of them."""
        if not len(self.curved):
            return self.curved
        rows = self.curved.take(np.flatnonzero(every | ~(self.curved.values(point) <= 0)))
        return safe_tangents(rows, point, inner_point(self.lower, self.upper))

    def require_bound(self, column: int, side: str) -> None:
        if not self.bounds.bound(column, side, self.lower, self.upper, self.copies):
            name = column_name(self.program, self.copies, column)
            cause = (
                f"needs a bound on variable '{name}', which has no {side} bound, and the model implies none"
            )
            raise MissingBound(cause, "This method needs that bound to be added.", instead=("pnd",))


def _without_repeats(problem: Problem) -> Problem:
    """The scenarios of a node repeat its rows. Smooth rows that agree at random points are the same."""
    if problem.rows.is_kinked:
        return problem
    shares = np.random.default_rng(0).uniform(0.2, 0.8, (2, problem.width))
    values = [problem.rows.values(inner_point(problem.lower, problem.upper, share)) for share in shares]
    marks = np.column_stack([*values, problem.row_lower, problem.row_upper])
    distinct = np.unique(marks, axis=0, return_index=True)[1]
    return problem.keeping_rows(np.union1d(distinct, np.flatnonzero(~np.isfinite(values).all(axis=0))))
