"""The deterministic equivalent (1) to (5), with a cost that is convex in each stage on its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...algorithms.cutting_planes.convexity import refusing_nonconvex
from ...algorithms.cutting_planes.lazy_rows import with_copies
from ...core import Floats, Ints, Refusal
from ...core.arrays import NO_INDICES, slices
from ...program import Functions, Problem, Program, Stage
from ...program.quadratic import hessian
from ...program.semicontinuous import find_pairs
from ...program.stage_qp import StageQP, curved_rows
from .squares import Squares

_CHUNK = 2_000_000
"""Numbers per temporary array."""


@dataclass(frozen=True)
class Quadratic:
    """A linear problem plus `z' hessian z / 2`, which is `|squares() @ z|^2 / 2`."""

    linear: Problem
    hessian: sp.csr_array
    squares: Callable[[], sp.csr_array]


def require_quadratic(program: Program) -> None:
    """Refuse a model that decomposes, but is not a two-stage quadratic program."""
    core, stage = program.core, program.recourse and program.recourse.stage
    rows = curved_rows(stage) if stage else NO_INDICES
    curved = [program.row_names[i] for i in np.flatnonzero(core.rows.nonlinear_rows)]
    curved += [c.rows.names[i] for c in program.robust for i in c.rows.row[c.rows.factor > c.rows.width][:1]]
    curved += [stage.rows.names[i] for i in rows[rows > 0]] if stage else []
    causes = [f"constraint '{name}' is not linear" for name in curved[:1]]
    if len(rows) or not core.objective.is_quadratic:
        causes.append(f"objective '{program.objective_name}' is not quadratic")
    for risk in program.risks:
        plain = risk.is_mean and risk.multiple and not (risk.rest and len(risk.rest.row))
        if not plain or len(program.risks) > 1 or (core.rows.uses() | core.curved_columns)[risk.column]:
            causes.append(f"the {risk.name} is not the expected recourse cost in the objective")
    if causes:
        raise Refusal(f"needs linear rows and a quadratic cost, but {causes[0]}")


class Structure:
    """A cost such as `x**2 + x*y + y**2` is convex, but its second stage `x*y + y**2` is not. So the
    square in y is completed in each scenario, and what that leaves over belongs to the first stage.

    Attributes:
        first: The first stage, with all that is left over.
        pairs: The number of semicontinuous variables, in the scenario that has most.
    """

    def __init__(self, program: Program) -> None:
        self.program, core, risk = program, program.core, next(iter(program.risks), None)
        linear = replace(core, objective=core.objective.tangents(np.zeros(core.width)))
        self._slope = linear.objective.linear.toarray()[0]
        self._factor = 0.0 if risk is None else float(self._slope[risk.column] * risk.multiple)
        self._leftovers, self.pairs = list[tuple[slice, Squares]](), 0
        with refusing_nonconvex(program):
            if (
                risk is not None
                and program.recourse is not None
                and not program.recourse.stage.rows.is_linear
            ):
                self._complete_squares(program.recourse.stage)
            own = hessian(core.objective)
            rest = self._factor * self.leftover(program.scenarios.mass / program.scenarios.size)
            sizes = np.abs(own.diagonal()) + np.abs(rest.diagonal())
            squares = Squares(sp.csr_array(own + rest), 1, 0, sizes).factors(np.ones(1))
        self.first = Quadratic(linear, sp.csr_array(squares.T @ squares), lambda: squares)
        self.pairs += len(find_pairs(linear, self.first.hessian).columns)

    def leftover(self, weights: Floats) -> sp.csr_array:
        """The Hessian in x of the weighted sum of what the scenarios leave over."""
        empty = sp.csr_array((self.program.core.width,) * 2)
        return sp.csr_array(sum((squares.leftover(weights[at]) for at, squares in self._leftovers), empty))

    def _stage(self, stage: Stage, scenarios: Ints) -> StageQP:
        return StageQP(stage, self.program.core, self.program.table(stage.rows).features(scenarios))

    def _complete_squares(self, stage: Stage) -> None:
        for part in slices(
            self.program.scenarios.size, max(_CHUNK // (len(stage.rows.row) + stage.rows.width**2), 1)
        ):
            chunk = self._stage(stage, np.arange(part.start, part.stop))
            squares = Squares(chunk.hessian, chunk.size, stage.first)
            self._leftovers += [(part, squares)] if len(squares.crossing) else []
            paired = find_pairs(chunk.problem, chunk.weighted(np.ones(chunk.size))[1]).columns - stage.first
            self.pairs = max(self.pairs, int(np.bincount(paired // stage.count).max(initial=0)))

    def cluster(self, scenarios: Ints) -> Quadratic:
        """The problem of section 1.2, with the first stage's cost weighted by the cluster's probability."""
        program, first, n = self.program, self.first, self.program.core.width
        weights = program.scenarios.mass[scenarios] / program.scenarios.size
        share, used = float(weights.sum()), ~program.is_risk
        own = Functions.affine(share * self._slope * used, share * first.linear.objective.constant)
        problem = with_copies(replace(first.linear, objective=own), program, scenarios)
        problem = problem.within(np.where(used, problem.lower, 0.0), np.where(used, problem.upper, 0.0))
        if program.recourse is None:
            return Quadratic(problem, share * first.hessian, lambda: share**0.5 * first.squares())
        stage = self._stage(program.recourse.stage, scenarios)
        second, (costs, curvature) = stage.problem, stage.weighted(self._factor * weights)
        problem = problem.with_columns(second.width - n, second.lower[n:], second.upper[n:])
        problem = problem.with_rows(second.rows, second.row_lower, second.row_upper)
        squares = Squares(self._factor * stage.hessian, stage.size, n)
        pad = sp.eye_array(n, second.width, format="csr")
        return Quadratic(
            replace(problem, objective=Functions.stack([own, costs]).total(np.ones(2))),
            sp.csr_array(curvature + pad.T @ (share * first.hessian - squares.leftover(weights)) @ pad),
            lambda: sp.vstack(
                [share**0.5 * first.squares() @ pad, squares.factors(weights) @ stage.spread], "csr"
            ),
        )
