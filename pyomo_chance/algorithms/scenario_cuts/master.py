"""The master problem, (3) in the paper: the model without its chance rows, and a switch for each scenario."""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Bools, Floats, Ints, Refusal
from ...core.arrays import NO_INDICES
from ...engines import Settings
from ...program import Functions, Problem, Program, RandomConstraint, Table
from ...program.bounds import propagate_bounds
from ...program.curvature import inner_point
from ...reductions.extensive import ExtensiveForm, budget_row
from ..bounds.variables import ScenarioBounds, column_name
from ..cutting_planes.outer_approximation import safe_tangents


class MissingBound(Refusal):
    """The refusal of a model in which a variable needs a bound that nothing implies."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """The rows of a chance constraint or of its recovery, and their place in the master.

    In each scenario they describe a set that the decision must lie in: the paper's C(w), or its C-bar(w) for
    a recovery. Variables are numbered as in one scenario: the first stage, then the recourse.

    Attributes:
        chance: The chance constraint.
        mode: The owner of the rows, which is the chance constraint itself or its recovery.
        table: The rows with the scenarios' data.
        switches: Each scenario's column in the master, which is 1 where the chance constraint holds.
        own_variables: The recourse variables that only these rows use. The cuts project them out.
        linking_variables: The other variables in the rows, which the master has too.
        linking_columns: Their columns in the master, with shape (scenarios, linking variables).
    """

    chance: RandomConstraint
    mode: RandomConstraint
    table: Table
    switches: Ints
    own_variables: Ints
    linking_variables: Ints
    linking_columns: Ints

    @property
    def applies_when_on(self) -> bool:
        """True for the chance constraint's own rows, and False for those of its recovery."""
        return self.mode is self.chance

    def applies(self, point: Floats) -> Bools:
        """Return for each scenario whether the rows must hold, with the point's switches rounded."""
        if self.applies_when_on:
            return point[self.switches] > 0.5
        return 1 - point[self.switches] > 0.5


class ScenarioMaster:
    """The master problem without any cuts, and the recourse that is known for each scenario.

    Its columns are the first stage, the recourse that is not projected out, the auxiliary variables of risk
    measures, and the switches. If the objective is nonlinear, a last column stands for its value.

    Attributes:
        requirements: One for each chance constraint, and one for each recovery.
        base: The rows that always hold, with the model's own bounds and objective.
        linear: The linear rows of `base` and the probability rows, with a linear objective.
        nonlinear_rows: The other rows of `base` as `<= 0`, and the epigraph of a nonlinear objective.
        lower, upper: Bounds that hold for every point worth finding. The search tightens them in place.
        is_switch: For each column, whether it is a switch.
        copies: The columns of the recourse variables, or None in a model without recourse.
        scenario_bounds: The bounds of one scenario's variables, and the means to derive further ones.
        y: The recourse, with shape (scenarios, recourse variables). For the variables that are projected
            out it has the last values that were feasible.
    """

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program = program
        self.scenario_bounds = ScenarioBounds(program, settings)
        own_recourse = {
            mode: program.own_variables(mode) for chance in program.chances for mode in chance.modes
        }
        projected_out = np.concatenate([NO_INDICES, *own_recourse.values()])
        form = ExtensiveForm(replace(program, chances=()), projected_out, settings.clock.check)
        self.copies = form.copies
        base = form.problem
        if self.copies is not None and program.recourse is not None and program.recourse.shared_variables:
            base = _without_repeated_rows(base)
        self.y = self._initial_recourse(own_recourse)
        self.requirements: list[Requirement] = []
        base = self._add_switches(base, own_recourse)

        problem = base
        if base.objective.nonlinear_terms:
            problem = base.epigraph()
        # `base` keeps its own objective, so the epigraph's column is fixed there and only keeps the width.
        self.base = base.with_columns(problem.width - base.width, 0.0, 0.0)
        self.nonlinear_rows = problem.nonlinear_inequalities()[0]
        self.linear = problem.linear_part()
        self.lower, self.upper = propagate_bounds(problem)
        self.is_switch = np.zeros(problem.width, dtype=bool)
        for requirement in self.chance_requirements:
            chance = requirement.chance
            self.is_switch[requirement.switches] = True
            budget = budget_row(program, chance, requirement.switches, problem.width)
            self.linear = self.linear.with_rows(budget)
            too_heavy_to_fail = program.scenarios.mass > program.scenarios.discard_budget(chance.probability)
            self.lower[requirement.switches[too_heavy_to_fail]] = 1.0

    def _initial_recourse(self, own_recourse: dict[RandomConstraint, Ints]) -> Floats:
        """Return a first value of `y`: idle for the variables that are projected out, else nearest zero."""
        program = self.program
        nearest_zero = np.clip(0.0, self.scenario_bounds.lower, self.scenario_bounds.upper)
        y = np.tile(nearest_zero[program.core.width :], (program.scenarios.size, 1))
        for mode, positions in own_recourse.items():
            if len(positions):
                y[:, positions] = program.idle_values(mode)
        return y

    def _add_switches(self, problem: Problem, own_recourse: dict[RandomConstraint, Ints]) -> Problem:
        """Return the problem with switches for all chance constraints, and fill `requirements`."""
        program = self.program
        num_scenarios = program.scenarios.size
        first_stage_width = program.core.width
        # This is the master's column for each scenario and variable.
        columns = np.tile(np.arange(first_stage_width), (num_scenarios, 1))
        if self.copies is not None:
            columns = np.hstack([columns, self.copies.columns])

        for chance in program.chances:
            if chance.switch is None:
                switches = problem.width + np.arange(num_scenarios)
                problem = problem.with_columns(num_scenarios, 0.0, 1.0, integer=True)
            else:
                # A switched block has a binary recourse variable already.
                switches = columns[:, first_stage_width + chance.switch]
            for mode in chance.modes:
                own_variables = first_stage_width + own_recourse[mode]
                linking_variables = np.setdiff1d(mode.rows.variables(), own_variables)
                requirement = Requirement(
                    chance=chance,
                    mode=mode,
                    table=program.table(mode.rows),
                    switches=switches,
                    own_variables=own_variables,
                    linking_variables=linking_variables,
                    linking_columns=columns[:, linking_variables],
                )
                self.requirements.append(requirement)
        return problem

    @property
    def chance_requirements(self) -> list[Requirement]:
        """The requirements of the chance constraints themselves, without those of recoveries."""
        return [requirement for requirement in self.requirements if requirement.applies_when_on]

    @property
    def has_other_integers(self) -> bool:
        """Whether the master has integer variables besides the switches."""
        return bool((self.linear.integer & ~self.is_switch).any())

    @property
    def width(self) -> int:
        return self.linear.width

    def linear_within_bounds(self) -> Problem:
        """Return `linear` with a copy of the current bounds."""
        return self.linear.with_bounds(self.lower.copy(), self.upper.copy())

    def own_integers(self, requirement: Requirement) -> Bools:
        """Return for each of a requirement's own variables whether it is integer."""
        recourse = self.program.recourse
        if recourse is None:
            return np.zeros(0, dtype=bool)
        return recourse.stage.integer[requirement.own_variables - recourse.stage.num_first_stage]

    def decision(self, point: Floats) -> tuple[Floats, Floats | None]:
        """Split a point into the first stage and the recourse.

        The point's recourse is written into `self.y`, and that array is returned without a copy.
        """
        x = point[: self.program.core.width]
        if self.copies is None:
            return x, None
        in_master = np.flatnonzero(self.copies.columns[0] >= 0)
        self.y[:, in_master] = point[self.copies.columns[:, in_master]]
        return x, self.y

    def point(self, x: Floats, y: Floats) -> Floats:
        """Return the master's point for a first stage and a recourse, and store the latter in `self.y`.

        This is the inverse of `decision`. The auxiliary columns of risk measures stay at zero.
        """
        assert self.copies is not None
        in_master = self.copies.columns[0] >= 0
        point = np.zeros(self.width)
        point[: len(x)] = x
        point[self.copies.columns[:, in_master]] = y[:, in_master]
        self.y[:] = y
        for requirement in self.chance_requirements:
            if requirement.chance.switch is None:
                point[requirement.switches] = ~requirement.table.violated_scenarios(x, y)
        return point

    def violations(self, requirement: Requirement, point: Floats) -> Floats:
        """Evaluate a requirement at a point and the known recourse, with shape (rows, scenarios).

        The unit is half of each row's tolerance, and a row counts as violated above 1.
        """
        table = requirement.table
        x, y = self.decision(point)
        with np.errstate(over="ignore"):
            return table.values(x, y=y) / (0.5 * table.tolerances(x, y)[:, None])

    def holds(self, requirement: Requirement, point: Floats) -> Bools:
        """Return for each scenario whether a requirement holds at a point with the known recourse."""
        return np.asarray(self.violations(requirement, point).max(axis=0) <= 1)

    def tangents(self, point: Floats, all_rows: bool = False) -> Functions:
        """Return the tangents of the master's nonlinear rows that a point violates, or of all of them."""
        if not len(self.nonlinear_rows):
            return self.nonlinear_rows
        rows = self.nonlinear_rows
        if not all_rows:
            # A row that is undefined at the point has the value NaN, and counts as violated.
            rows = rows.take(np.flatnonzero(~(rows.values(point) <= 0)))
        return safe_tangents(rows, point, inner_point(self.lower, self.upper))

    def require_bound(self, column: int, side: str) -> None:
        """Derive a finite "lower" or "upper" bound for a column, or raise `MissingBound`."""
        if self.scenario_bounds.tighten(column, side, self.lower, self.upper, self.copies):
            return
        name = column_name(self.program, self.copies, column)
        raise MissingBound(
            f"needs a bound on variable '{name}', which has no {side} bound, and the model implies none",
            "This method needs that bound to be added.",
            instead=("pnd",),
        )


def _without_repeated_rows(problem: Problem) -> Problem:
    """Keep one copy of each row that the scenarios of a tree's node have in common.

    The extensive form writes each row once per scenario, even if it has only a node's variables and data.
    Smooth rows with equal bounds count as the same if they agree at two random points. Rows with kinks can
    agree there and differ elsewhere, so a problem with kinks is left as it is.
    """
    if problem.rows.is_nonsmooth:
        return problem
    shares = np.random.default_rng(0).uniform(0.2, 0.8, (2, problem.width))
    values = [problem.rows.values(inner_point(problem.lower, problem.upper, share)) for share in shares]
    signatures = np.column_stack([*values, problem.row_lower, problem.row_upper])
    distinct = np.unique(signatures, axis=0, return_index=True)[1]
    undefined = np.flatnonzero(~np.isfinite(values).all(axis=0))
    return problem.keeping_rows(np.union1d(distinct, undefined))
