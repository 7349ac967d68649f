"""Two ways to write the recourse and the risk measures near an answer: in full, or as Benders cuts."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ...core import Floats, tolerances as tol
from ...core.arrays import sums
from ...engines import Settings, Solution
from ...program import Copies, Functions, Incumbent, Problem, Program, no_rows
from ...reductions.extensive import ExtensiveForm, with_costs_in_the_objective
from ...reductions.risk_rows import with_tail
from ..benders.loop import BendersLoop
from ..benders.master import BendersMaster
from ..benders.oracle import BendersOracle
from ..benders.stabilisation import TrustRegion
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseChoices
from ..tails.selection import Partition

_GROUPS, _RADIUS, _GAP = 100, 1e-3, tol.GAP / 100
"""The cuts of each round, the first trust radius, and the gap to which the cuts describe the cost."""


class Description(Protocol):
    """For a program without random constraints, at an answer.

    Attributes:
        start: The answer's values for the first columns of `problem`.
    """

    copies: Copies | None
    start: Floats

    def problem(self, rows: Functions) -> Problem:
        """Its rows begin with the core's, and end with the given ones."""

    def recourse_multipliers(self, problem: Problem, found: Solution) -> Floats | None:
        """As in `Prices`."""


class WrittenOut:
    """The extensive form. A CVaR without recourse has single rows only for the scenarios near its edge."""

    def __init__(self, program: Program, x: Floats, y: Floats | None) -> None:
        tails = [risk for risk in program.cvars if risk.rows.width <= program.core.width]
        self._form = ExtensiveForm(replace(program, risks=tuple(r for r in program.risks if r not in tails)))
        self.copies, self.start, problem = self._form.copies, x, self._form.problem
        if self.copies is not None and y is not None:
            self.start = np.append(x, y[self.copies.owners])
        for risk in tails:
            problem = with_tail(problem, risk, *Partition(program, risk, x).groups())
        self._problem = problem.with_integers_at(np.pad(self.start, (0, problem.width - len(self.start))))

    def problem(self, rows: Functions) -> Problem:
        return with_costs_in_the_objective(self._form.program, self._problem.with_rows(rows))

    def recourse_multipliers(self, problem: Problem, found: Solution) -> Floats | None:
        program, recourse = self._form.program, self._form.program.recourse
        if recourse is None:
            return None
        section, first = self._form.sections[0], len(program.core.rows)
        multipliers = np.zeros((len(recourse.stage.constraints), program.scenarios.size))
        multipliers[section.rows - 1, section.scenarios] = found.duals[first : first + len(section.rows)]
        return (
            self._shared_fairly(multipliers, found.x) if recourse.nodes and multipliers.size else multipliers
        )

    def _shared_fairly(self, multipliers: Floats, point: Floats) -> Floats:
        """The scenarios of a node have the same copy of a row. They share its multiplier by probability."""
        program = self._form.program
        assert program.recourse is not None
        stage, mass = program.recourse.stage, program.scenarios.mass
        copies, scenarios, rows = self._form.instances(stage.rows, np.arange(len(mass)), stage.constraints)
        # Copies that agree at an arbitrary point are the same.
        values = copies.values(point + np.random.default_rng(0).random(len(point)))
        keys = np.unique(values, return_inverse=True)[1] * len(stage.rows) + rows
        groups = np.unique(keys, return_inverse=True)[1]
        rates = sums(groups, multipliers[rows - 1, scenarios]) / (sums(groups, mass[scenarios]) + tol.TINY)
        multipliers[rows - 1, scenarios] = rates[groups] * mass[scenarios]
        return multipliers


class _RecordingMaster(BendersMaster):
    cuts: tuple[Functions, ...] = ()

    def add_cuts(self, cuts: Functions) -> None:
        super().add_cuts(cuts)
        self.cuts += (cuts,)


class ByCuts:
    """For convex recourse that is too large to write out. Each scenario's multipliers are its own best."""

    copies: Copies | None = None

    def __init__(self, program: Program, x: Floats, settings: Settings) -> None:
        self._program, self.start = replace(program, core=program.core.with_integers_at(x)), x
        self._settings, self._cuts = settings, slice(0)

    def problem(self, rows: Functions) -> Problem:
        program, best, settings = self._program, Incumbent(), self._settings
        held = replace(program, core=program.core.with_rows(rows))
        oracle = BendersOracle(held, settings, None, best, _GROUPS)
        master = _RecordingMaster(oracle, settings, -np.inf, False)
        loop = BendersLoop(master, best, settings.clock, _GAP, (np.arange(master.problem.width),))
        loop.converge(
            master.problem, _GAP, self.start, TrustRegion(master.problem, oracle.decisions, _RADIUS)
        )
        cuts, first = Functions.stack([no_rows(master.problem.width), *master.cuts]), len(program.core.rows)
        self._cuts = slice(first, first + len(cuts))
        return program.core.with_columns(oracle.shares, -np.inf, np.inf).with_rows(cuts).with_rows(rows)

    def recourse_multipliers(self, problem: Problem, found: Solution) -> Floats | None:
        program, x = self._program, self.start
        solved = RecourseEvaluator(program, self._settings, RecourseChoices(convex=True, duals=True)).solve(
            x, True
        )
        # What the cuts pull on a risk's column is the weight of that risk in the cost.
        pulls = -(found.duals[self._cuts] @ problem.rows.linear[self._cuts])
        weights = np.zeros(program.scenarios.size)
        for risk in (risk for risk in program.risks if risk.multiple):
            losses = program.table(risk.rest or risk.rows).worst_rows(x)[0] + risk.multiple * solved.costs
            counted, shares = risk.measure.weights(program.scenarios, losses)
            weights[counted] += pulls[risk.column] * risk.multiple * shares
        return solved.duals.T * weights
