"""How far variables can go where a chance constraint's rows hold, found one scenario at a time."""

import numpy as np

from ...core import Floats, Status, tolerances as tol
from ...core.arrays import unit_vector
from ...engines import Settings
from ...program import Copies, Program, RandomConstraint
from ...program.bounds import propagated
from .polyhedron import Polyhedron, System

_ROUNDS = 7
_ACCURACY = 5e-4
"""Tangents are added until a limit is within about this share of the true one."""


class ScenarioBounds:
    """Variables are numbered as in one scenario: the first stage, then the recourse."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program, self._settings = program, settings
        self._polyhedra: dict[RandomConstraint | None, Polyhedron] = {}
        self._maxima: dict[tuple[RandomConstraint | None, bytes], Floats] = {}
        self.lower, self.upper = propagated(program.core)
        if program.recourse is not None:
            stage = program.recourse.stage
            self.lower, self.upper = np.append(self.lower, stage.lower), np.append(self.upper, stage.upper)
        self.upper = np.maximum(self.lower, self.upper)

    def maxima(self, mode: RandomConstraint | None, slope: Floats) -> Floats:
        """(29) of Lodi et al.: for each scenario, a limit on `slope @ variables` where the rows that
        always hold and those of the mode do. It is -inf where they cannot."""
        slope = np.pad(slope, (0, len(self.lower) - len(slope))) + 0.0
        key = (mode, slope.tobytes())
        if key not in self._maxima:
            polyhedron, scale = self._polyhedron(mode), np.abs(slope).max() or 1.0
            polyhedron.session.set_costs(np.pad(-slope / scale, (0, polyhedron.problem.width - len(slope))))
            scenarios = range(self._program.scenarios.size)
            self._maxima[key] = scale * np.array([_maximum(polyhedron, s) for s in scenarios])
        return self._maxima[key]

    def limits(self, variable: int, sign: float) -> Floats:
        """For each scenario, a limit on `sign * variable` that holds whatever the modes are."""
        program, slope = self._program, sign * unit_vector(len(self.lower), variable)
        limits = np.full(program.scenarios.size, np.inf)
        for chance in (c for c in program.chances if any(variable in m.rows.variables() for m in c.modes)):
            on = self.maxima(chance, slope)
            if variable < program.core.width:
                limits = np.minimum(limits, -program.scenarios.quantile(-on, chance.probability))
            else:
                limits = np.minimum(limits, np.maximum(on, self.maxima(chance.recovery, slope)))
        return limits

    def bound(self, column: int, side: str, lower: Floats, upper: Floats, copies: Copies | None) -> bool:
        """Tighten the "lower" or "upper" bound of a column and its copies. False if it stays infinite."""
        first, sign, ends = self._program.core.width, *((1.0, upper) if side == "upper" else (-1.0, lower))
        if column < first:
            variable, columns = column, np.full(self._program.scenarios.size, column)
        elif copies is not None and column < copies.width:
            variable = first + int(copies.owners[1][column - first])
            columns = copies.columns[:, variable - first]
        else:
            return False
        limits, tightest = self.limits(variable, sign), sign * ends
        # Where no mode is possible the model is infeasible, which any bound will show.
        np.minimum.at(tightest, columns, np.where(limits == -np.inf, 0.0, limits))
        ends[:] = sign * tightest
        return bool(np.isfinite(ends[column]))

    def _polyhedron(self, mode: RandomConstraint | None) -> Polyhedron:
        if mode not in self._polyhedra:
            program, width = self._program, len(self.lower)
            systems = [System.of_problem(program.core, program.scenarios.size, width)]
            parts = [(c.rows, *c.equations()) for c in (*program.robust, *([] if mode is None else [mode]))]
            if program.recourse is not None:
                stage = program.recourse.stage
                parts.append((stage.rows, stage.constraints, stage.equal[1:]))
            systems += [System.of_table(program.table(rows), at, equal, width) for rows, at, equal in parts]
            polyhedron = self._polyhedra[mode] = Polyhedron(systems, self.lower, self.upper)
            polyhedron.open(polyhedron.problem, self._settings)
        return self._polyhedra[mode]


def _maximum(polyhedron: Polyhedron, scenario: int) -> float:
    polyhedron.load(scenario)
    found = polyhedron.minimise(_ACCURACY, _ROUNDS)
    if found.has_point:
        return -found.cost + tol.RELATIVE * abs(found.cost)
    return -np.inf if found.status is Status.INFEASIBLE else np.inf


def column_name(program: Program, copies: Copies | None, column: int) -> str:
    first = program.core.width
    if column < first:
        return program.variable_names[column]
    if program.recourse is None or copies is None or column >= copies.width:
        return program.risks[-1].name if program.risks else program.objective_name
    return program.recourse.names[copies.owners[1][column - first]]
