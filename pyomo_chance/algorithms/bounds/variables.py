"""Bounds on variables that follow from a chance constraint, found by one linear program per scenario."""

import numpy as np

from ...core import Floats, Status, tolerances as tol
from ...core.arrays import unit_vector
from ...engines import Settings
from ...program import Program, RandomConstraint, RecourseCopies
from ...program.bounds import propagate_bounds
from .polyhedron import Polyhedron
from .row_system import RowSystem

# For nonlinear rows, tangents are added until a limit is within about this share of the true one. The limit
# is valid before that too, so the number of solves for it is capped.
LIMIT_ACCURACY = 5e-4
MAX_SOLVES_PER_LIMIT = 7


class ScenarioBounds:
    """Maximises linear functions over the feasible sets of single scenarios, and derives bounds from that.

    Variables are numbered as in one scenario: the first stage, then the recourse. A mode is a chance
    constraint or its recovery.

    Attributes:
        lower, upper: The variables' bounds. Those of the first stage include what its rows imply.
    """

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program = program
        self._settings = settings
        self._polyhedra: dict[RandomConstraint | None, Polyhedron] = {}
        self._known_maxima: dict[tuple[RandomConstraint | None, bytes], Floats] = {}
        self.lower, self.upper = propagate_bounds(program.core)
        if program.recourse is not None:
            self.lower = np.append(self.lower, program.recourse.stage.lower)
            self.upper = np.append(self.upper, program.recourse.stage.upper)
        self.upper = np.maximum(self.lower, self.upper)

    def maxima(self, mode: RandomConstraint | None, slope: Floats) -> Floats:
        """Return for each scenario an upper limit on `slope @ variables` where a mode's rows hold.

        This is the lifting problem (29) of Lodi et al. The rows that always hold are part of it, and with
        None for the mode they are all of it. The limit is -inf where the rows cannot hold.
        """
        # Adding zero turns -0.0 into 0.0, so that equal slopes have equal bytes.
        slope = np.pad(slope, (0, len(self.lower) - len(slope))) + 0.0
        key = (mode, slope.tobytes())
        if key in self._known_maxima:
            return self._known_maxima[key]

        scale = np.abs(slope).max()
        if scale == 0:
            scale = 1.0
        polyhedron = self._polyhedron(mode)
        polyhedron.session.set_costs(np.pad(-slope / scale, (0, polyhedron.problem.width - len(slope))))
        maxima = [_safe_maximum(polyhedron, scenario) for scenario in range(self._program.scenarios.size)]
        self._known_maxima[key] = scale * np.array(maxima)
        return self._known_maxima[key]

    def tighten(
        self, column: int, side: str, lower: Floats, upper: Floats, copies: RecourseCopies | None
    ) -> bool:
        """Tighten one bound of a column, and that of the same variable in all other scenarios.

        Args:
            column: A column of a problem with the first stage and copies of the recourse.
            side: "lower" or "upper".
            lower, upper: That problem's bounds, which are changed in place.
            copies: That problem's recourse columns, if it has any.

        Returns:
            Whether the column's bound is finite afterwards.
        """
        first_stage_width = self._program.core.width
        if column < first_stage_width:
            variable = column
            columns = np.full(self._program.scenarios.size, column)
        elif copies is not None and column < copies.width:
            position = int(copies.owners[1][column - first_stage_width])
            variable = first_stage_width + position
            columns = copies.columns[:, position]
        else:
            return False

        if side == "upper":
            sign = 1.0
            bounds = upper
        else:
            sign = -1.0
            bounds = lower
        limits = self._limits(variable, sign)
        signed_bounds = sign * bounds
        # Where no mode is possible the model is infeasible, which any bound will show.
        np.minimum.at(signed_bounds, columns, np.where(limits == -np.inf, 0.0, limits))
        bounds[:] = sign * signed_bounds
        return bool(np.isfinite(bounds[column]))

    def _limits(self, variable: int, sign: float) -> Floats:
        """Return for each scenario an upper limit on `sign * variable`, whichever scenarios fail."""
        program = self._program
        slope = sign * unit_vector(len(self.lower), variable)
        limits = np.full(program.scenarios.size, np.inf)
        for chance in program.chances:
            if not any(variable in mode.rows.variables() for mode in chance.modes):
                continue
            maxima = self.maxima(chance, slope)
            if variable < program.core.width:
                # The first stage obeys the limits of all scenarios that hold, and these have the probability.
                limits = np.minimum(limits, -program.scenarios.quantile(-maxima, chance.probability))
            else:
                # A scenario's recourse obeys either the chance constraint or its recovery.
                limits = np.minimum(limits, np.maximum(maxima, self.maxima(chance.recovery, slope)))
        return limits

    def _polyhedron(self, mode: RandomConstraint | None) -> Polyhedron:
        """Return the linear program of a mode's rows and the rows that always hold. It is built once."""
        if mode in self._polyhedra:
            return self._polyhedra[mode]

        program = self._program
        num_variables = len(self.lower)
        constraints = list(program.robust)
        if mode is not None:
            constraints.append(mode)
        systems = [RowSystem.of_problem(program.core, program.scenarios.size, num_variables)]
        for constraint in constraints:
            rows, is_equation = constraint.equations()
            systems.append(
                RowSystem.of_table(program.table(constraint.rows), rows, is_equation, num_variables)
            )
        if program.recourse is not None:
            stage = program.recourse.stage
            table = program.table(stage.rows)
            systems.append(RowSystem.of_table(table, stage.constraints, stage.is_equality[1:], num_variables))

        polyhedron = Polyhedron(systems, self.lower, self.upper)
        self._polyhedra[mode] = polyhedron
        polyhedron.open(polyhedron.problem, self._settings)
        return polyhedron


def _safe_maximum(polyhedron: Polyhedron, scenario: int) -> float:
    """Return an upper limit on the negative of the polyhedron's objective in one scenario."""
    polyhedron.load(scenario)
    solution = polyhedron.minimise(LIMIT_ACCURACY, MAX_SOLVES_PER_LIMIT)
    if solution.has_point:
        return -solution.cost + tol.RELATIVE * abs(solution.cost)
    if solution.status is Status.INFEASIBLE:
        return -np.inf
    return np.inf


def column_name(program: Program, copies: RecourseCopies | None, column: int) -> str:
    """Return the name by which the modeller knows a column of an extensive form."""
    first_stage_width = program.core.width
    if column < first_stage_width:
        return program.variable_names[column]
    if program.recourse is not None and copies is not None and column < copies.width:
        return program.recourse.names[copies.owners[1][column - first_stage_width]]
    # Any later column is an auxiliary one, of a risk measure or of the objective.
    if program.risks:
        return program.risks[-1].name
    return program.objective_name
