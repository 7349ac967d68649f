"""`chance.gaussian` and `chance.bernstein`, which use the RandomParams' distributions, not their samples."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy

from ...compiler.model import Compiled, compile_model
from ...core import UnsupportedModelError
from ...program import RandomConstraint
from ...program.requirements import require_single_stage
from ...reductions.bernstein.affine import AffineRow
from ...reductions.bernstein.approximation import Approximation
from ...strategy.solvers import explaining_refusals
from .approximation import ApproximatingTransformation
from .base import add_constraint
from .writing import compare_to_zero, pyomo_expressions


class _AnalyticTransformation(ApproximatingTransformation, ABC):
    """A transformation that derives its constraints from the compiled model.

    The current values of Params and fixed variables are therefore built into them.
    """

    def _apply_to(self, model: Any, **options: Any) -> None:
        block, splits = self._split_chances(model, options, "rows")
        compiled = compile_model(model)
        with explaining_refusals(self.name, compiled.program):
            self._write(compiled, block)
        self._attach(model, block, [split.chance for split in splits])

    @abstractmethod
    def _write(self, compiled: Compiled, block: Any) -> None:
        """Add the constraints that replace the chance constraints to `block.rows`."""


class Gaussian(_AnalyticTransformation):
    """Replaces a chance constraint on one inequality that is affine in normal data by its exact cone.

    The cone is `mean(x) + z * standard_deviation(x) <= 0`, where z is the standard normal quantile of the
    probability. This is (4.4.2) of Kůdela's thesis.
    """

    name = "chance.gaussian"
    summary = "Replace chance constraints with normal data by their exact cone."

    def _write(self, compiled: Compiled, block: Any) -> None:
        """Add one cone for each chance constraint."""
        require_single_stage(compiled.program)
        for chance in compiled.program.chances:
            self._require_convex_cone(chance)
            # The standard deviation is the Euclidean norm of the functions in `deviations`.
            mean, deviations = AffineRow(compiled.program, chance, 0).normal_moments()
            (mean_expression,) = pyomo_expressions(mean, compiled.variables)
            if deviations.linear.nnz or deviations.nonlinear_terms:
                variance = sum(entry**2 for entry in pyomo_expressions(deviations, compiled.variables))
                standard_deviation = pyo.sqrt(variance)
            else:
                standard_deviation = float(np.linalg.norm(deviations.constant))
            z = float(scipy.special.ndtri(chance.probability))
            cone = mean_expression + z * standard_deviation <= 0
            add_constraint(block, "rows", chance.name, cone, compiled.relations[chance][0].source)

    def _require_convex_cone(self, chance: RandomConstraint) -> None:
        """Refuse a joint chance constraint, and a probability for which the cone is not convex and finite."""
        refusal = f"{self.name} cannot rewrite ChanceConstraint '{chance.name}'"
        if len(chance.rows) > 1:
            raise UnsupportedModelError(
                f"{refusal}: the cone is exact for a single inequality, but '{chance.rows.names[0]}' and "
                f"'{chance.rows.names[1]}' hold jointly. Apply chance.bonferroni first."
            )
        if not 0.5 <= chance.probability < 1:
            raise UnsupportedModelError(
                f"{refusal}: with probability {chance.probability:g} the cone is not convex, or not finite. "
                "Use a probability from 0.5 to below 1, or SolverFactory('pnd')."
            )


class Bernstein(_AnalyticTransformation):
    """Replaces chance constraints by a convex bound from the moment generating functions of the data.

    This is (4.5.16) of Kůdela's thesis. Its risk level is not tuned, so it is safe for the true distribution.
    The inequalities of a joint chance constraint share the risk equally.
    """

    name = "chance.bernstein"
    summary = "Replace chance constraints by their Bernstein approximation."

    def _write(self, compiled: Compiled, block: Any) -> None:
        """Add the variables and rows that the approximation appends to the program's core."""
        program = compiled.program
        approximation = Approximation(program)
        problem = approximation.problem([1 - chance.probability for chance in program.chances])

        new_columns = range(program.core.width, problem.width)
        block.auxiliary = pyo.Var(range(len(new_columns)))
        for variable, column in zip(block.auxiliary.values(), new_columns, strict=True):
            if np.isfinite(problem.lower[column]):
                variable.setlb(float(problem.lower[column]))
                variable.value = 1.0
            else:
                variable.value = 0.0

        new_rows = np.arange(len(program.core.rows), len(problem.rows))
        variables = [*compiled.variables, *block.auxiliary.values()]
        bodies = pyomo_expressions(problem.rows.take(new_rows), variables)
        for i, (body, (chance, chance_row)) in enumerate(zip(bodies, approximation.origins, strict=True)):
            relation = compare_to_zero(body, is_equality=problem.row_lower[new_rows[i]] == 0)
            source = compiled.relations[chance][chance_row].source
            add_constraint(block, "rows", (chance.name, i), relation, source)
