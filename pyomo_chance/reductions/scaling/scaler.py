"""Rewriting each part of a program in new units: first its columns, and then its rows and objective."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...engines.scaling import TYPICAL_VARIABLE_SIZE, power_of_two
from ...program import Functions, Problem, Program, RandomConstraint, Recourse, Risk, Rows, Stage, Table
from ...program.feasibility import nearest_to_one
from .factors import cost_unit, row_factors
from .substitution import Substitution

# A huge bound is taken to mean "no bound" only if it is also this many times the size of its variable.
MIN_LOOSE_BOUND_RATIO = 1e3


class _TermSizes(NamedTuple):
    """What the choice of row factors needs to know of each term, in the scaled variables.

    Attributes:
        sizes: The typical absolute value of the term, divided by `TYPICAL_VARIABLE_SIZE`. For a linear term
            that is its absolute coefficient. A term without variables has size zero.
        is_integer: Whether the term is linear in an integer variable.
    """

    sizes: Floats
    is_integer: Bools


class Scaler:
    """Chooses the units of a program's variables and cost, and builds the scaled program.

    Args:
        program: The original program.
        sizes: The likely size of each first-stage and then each recourse variable.
        drop_loose_bounds: Whether to drop the bounds that are huge, also for the size of their variable.

    Attributes:
        units: The original variables are these times the scaled ones. Integer variables keep the unit 1.
        cost_unit, offset: The original cost is `cost_unit * scaled cost + offset`.
        has_dropped_bounds: Whether any bound was dropped.
    """

    def __init__(self, program: Program, sizes: Floats, drop_loose_bounds: bool) -> None:
        self._program = program
        self._scaled_tables: dict[Rows, Table] = {}
        lower, upper, self._integer = program.columns
        self.units = np.where(self._integer, 1.0, power_of_two(sizes / TYPICAL_VARIABLE_SIZE))
        scaled_sizes = np.where(self._integer, sizes, TYPICAL_VARIABLE_SIZE)

        self._substitution = Substitution(self.units, scaled_sizes)
        self._choose_cost_unit()
        # That has changed the units of the risk columns, so the substitution's cached results are stale.
        self._substitution = Substitution(self.units, scaled_sizes)

        limit: Floats | float = np.inf
        if drop_loose_bounds:
            # A variable that must lie beyond the limit has a size to match, so it keeps that bound.
            limit = np.maximum(MIN_LOOSE_BOUND_RATIO * sizes, tol.NO_BOUND)
        self._lower = np.where(lower <= -limit, -np.inf, lower) / self.units
        self._upper = np.where(upper >= limit, np.inf, upper) / self.units
        is_dropped = np.isinf([self._lower, self._upper]) != np.isinf([lower, upper])
        self.has_dropped_bounds = bool(is_dropped.any())

    def _choose_cost_unit(self) -> None:
        """Set `cost_unit` and `offset`, and give each risk column in the objective a coefficient near one.

        The terms inside a risk measure count as the objective's own, in place of the risk's column.
        """
        program = self._program
        objective = program.core.objective
        slopes = np.abs(objective.linear.toarray()[0])
        risks = [risk for risk in program.risks if slopes[risk.column]]

        substituted, terms = self._substitute_in_functions(objective)
        num_nonlinear_terms = len(terms.sizes) - substituted.linear.nnz
        is_risk_term = np.pad(program.is_risk[substituted.linear.indices], (0, num_nonlinear_terms))
        all_sizes = [terms.sizes[~is_risk_term]]
        for risk in risks:
            _, loss_terms = self._substitute_in_rows(risk.rows)
            if loss_terms.sizes.any():
                all_sizes.append(slopes[risk.column] * loss_terms.sizes)
            else:
                all_sizes.append(slopes[risk.column] * self.units[[risk.column]])
        self.cost_unit, total_size = cost_unit(np.concatenate(all_sizes))

        for risk in risks:
            self.units[risk.column] = power_of_two(self.cost_unit / slopes[risk.column])

        # A constant that outweighs the other terms would hide them from every relative test.
        constant = float(objective.constant[0])
        self.offset = 0.0
        if abs(constant) > 2 * TYPICAL_VARIABLE_SIZE * total_size:
            self.offset = constant

    def scale_program(self) -> tuple[Program, Floats]:
        """Return the scaled program, and the factor of each row of its core.

        The wait-and-see model `anticipative` has columns of its own, and is left for the caller to scale.
        """
        program = self._program
        core, core_row_factors = self._scale_core()
        recourse = None
        recourse_cost_unit = 1.0
        if program.recourse is not None:
            recourse_cost_unit = self._recourse_cost_unit()
            recourse = self._scale_recourse(program.recourse, recourse_cost_unit)
        policy = program.policy
        if policy is not None:
            policy = policy.rescaled(1 / self.units, 1 / self.cost_unit)
        scaled = replace(
            program,
            core=core,
            sign=program.sign * self.cost_unit,
            offset=program.objective(self.offset),
            chances=tuple(self._scale_constraint(constraint) for constraint in program.chances),
            robust=tuple(self._scale_constraint(constraint) for constraint in program.robust),
            risks=tuple(self._scale_risk(risk, recourse_cost_unit) for risk in program.risks),
            recourse=recourse,
            start=self._scale_first_stage_point(program.start),
            previous_x=self._scale_first_stage_point(program.previous_x),
            policy=policy,
            feasibility_stages={
                name: self._scale_recourse(stage, cost_unit=1.0)
                for name, stage in program.feasibility_stages.items()
            },
            _tables=self._scaled_tables,
        )
        return scaled, core_row_factors

    def _recourse_cost_unit(self) -> float:
        """Return the unit of the recourse cost that brings the first nonzero `Risk.multiple` near one."""
        for risk in self._program.risks:
            if risk.multiple and np.isfinite(risk.multiple):
                return float(power_of_two(self.units[risk.column] / abs(risk.multiple)))
        return 1.0

    def _scale_first_stage_point(self, x: Floats | None) -> Floats | None:
        if x is None:
            return None
        return x / self.units[: self._program.core.width]

    def _scale_core(self) -> tuple[Problem, Floats]:
        """Return the scaled deterministic part of the program, and the factor of each of its rows."""
        core = self._program.core
        rows, terms = self._substitute_in_functions(core.rows)
        term_rows, _ = rows.coefficient_sizes
        factors = row_factors(term_rows, terms.sizes, terms.is_integer, len(rows))
        objective, _ = self._substitute_in_functions(core.objective)
        objective = replace(objective, constant=objective.constant - self.offset)
        scaled = Problem(
            lower=self._lower[: core.width],
            upper=self._upper[: core.width],
            integer=core.integer,
            objective=objective.scaled(np.array([1 / self.cost_unit])),
            rows=rows.scaled(factors),
            row_lower=core.row_lower * factors,
            row_upper=core.row_upper * factors,
        )
        return scaled, factors

    def _scale_constraint(self, constraint: RandomConstraint) -> RandomConstraint:
        """Scale a chance constraint or a robust one, with its recovery."""
        rows, terms = self._substitute_in_rows(constraint.rows)
        factors = row_factors(rows.row, terms.sizes, terms.is_integer, len(rows))
        recovery = constraint.recovery
        if recovery is not None:
            recovery = self._scale_constraint(recovery)
        rows = self._apply_row_factors(constraint.rows, rows, factors)
        return replace(constraint, rows=rows, recovery=recovery, factors=factors * constraint.factors)

    def _scale_risk(self, risk: Risk, recourse_cost_unit: float) -> Risk:
        """Express a risk measure's losses in the unit of its column."""
        factor = 1 / float(self.units[risk.column])
        rest = risk.rest
        if rest is not None:
            rest = self._scale_rows(rest, factor)
        multiple = risk.multiple * factor * recourse_cost_unit
        return replace(risk, rows=self._scale_rows(risk.rows, factor), multiple=multiple, rest=rest)

    def _scale_recourse(self, recourse: Recourse, cost_unit: float) -> Recourse:
        """Scale a second stage, with its cost in the given unit."""
        num_first_stage = recourse.stage.num_first_stage
        rows, terms = self._substitute_in_rows(recourse.stage.rows)
        constraint_factors = row_factors(rows.row, terms.sizes, terms.is_integer, len(rows))[1:]
        factors = np.append(1 / cost_unit, constraint_factors)
        rows = self._apply_row_factors(recourse.stage.rows, rows, factors)
        stage = replace(
            recourse.stage,
            rows=rows,
            lower=self._lower[num_first_stage:],
            upper=self._upper[num_first_stage:],
        )

        links = recourse.links
        if links is not None:
            positions, linked_terms = links
            links = (positions, self._scale_rows(linked_terms, 1 / self.units[num_first_stage:][positions]))

        recourse_sizes = terms.sizes * factors[rows.row] * (rows.factor > num_first_stage)
        violation_scales = nearest_to_one(rows.row, recourse_sizes, len(rows))
        elastic = self._scale_elastic(recourse.elastic, stage, factors, violation_scales)
        return replace(
            recourse, stage=stage, elastic=elastic, links=links, factors=constraint_factors * recourse.factors
        )

    def _scale_elastic(
        self, elastic: Stage, stage: Stage, factors: Floats, violation_scales: Floats
    ) -> Stage:
        """Scale the feasibility problem of a stage to match that stage.

        Args:
            elastic: The original feasibility problem, in which each equation is two rows.
            stage: The scaled stage.
            factors: The factor of each row of `stage`, which both sides of an equation keep.
            violation_scales: For each row of `stage`, the scale of its recourse terms. The violation gets
                this coefficient, so that it is measured on the scale of the recourse.
        """
        stage_row: Ints = np.repeat(np.arange(len(factors)), 1 + stage.is_equality)
        rows = self._scale_rows(elastic.rows, np.append(1.0, factors[stage_row[1:]]))
        # The violation is the last column, and so the factor with the number `width`.
        is_violation_term = (rows.factor == rows.width) & (rows.row > 0)
        rows.coefficient[is_violation_term] = -violation_scales[stage_row[rows.row[is_violation_term]]]
        return replace(
            elastic, rows=rows, lower=np.append(stage.lower, 0.0), upper=np.append(stage.upper, np.inf)
        )

    def _scale_rows(self, original: Rows, factors: Floats | float) -> Rows:
        """Rewrite rows in the scaled variables, and multiply them by the given factors."""
        substituted, _ = self._substitute_in_rows(original)
        return self._apply_row_factors(original, substituted, factors)

    def _apply_row_factors(self, original: Rows, substituted: Rows, factors: Floats | float) -> Rows:
        """Multiply substituted rows by their factors, and give them a table with the original rows' data."""
        rows = substituted.scaled(np.broadcast_to(factors, len(substituted)))
        self._scaled_tables[rows] = self._program.table(original).for_rows(rows)
        return rows

    def _substitute_in_functions(self, original: Functions) -> tuple[Functions, _TermSizes]:
        """Rewrite functions in the scaled variables. The sizes list the linear terms, then the nonlinear."""
        functions = original.in_units(self.units)
        sizes = [np.abs(functions.linear.data)]
        new_terms = []
        for terms in original.nonlinear_terms:
            scaled = self._substitution.scale_atoms(terms.atoms, feature_sizes={})
            weight = terms.weight * scaled.factors[terms.atom]
            new_terms.append(replace(terms, atoms=scaled.atoms, weight=weight))
            sizes.append(np.abs(weight) * scaled.sizes[terms.atom] / TYPICAL_VARIABLE_SIZE)
        num_nonlinear_terms = sum(len(terms.row) for terms in original.nonlinear_terms)
        is_integer = np.pad(self._integer[original.linear.indices], (0, num_nonlinear_terms))
        functions = replace(functions, nonlinear_terms=tuple(new_terms))
        return functions, _TermSizes(np.concatenate(sizes), is_integer)

    def _substitute_in_rows(self, original: Rows) -> tuple[Rows, _TermSizes]:
        """Rewrite rows with random data in the scaled variables."""
        feature_sizes = self._program.table(original).feature_sizes
        scaled_atoms = [self._substitution.scale_atoms(original.atoms, feature_sizes={})]
        for atoms, atom_features in zip(original.mixed_atoms, original.mixed_features, strict=True):
            own_sizes = feature_sizes[atom_features].tolist()
            size_by_node = dict(zip(atoms.tapes[0].features, own_sizes, strict=True))
            scaled_atoms.append(self._substitution.scale_atoms(atoms, size_by_node))

        # These arrays follow the numbering of the factors: the constant, the columns, then all atoms. The
        # column that an elastic stage has beyond those of the program keeps its unit.
        extra_units = np.ones(max(original.width - len(self.units), 0))
        atom_units = [scaled.factors for scaled in scaled_atoms]
        factor_units = np.concatenate([[1.0], self.units[: original.width], extra_units, *atom_units])
        atom_sizes = [scaled.sizes for scaled in scaled_atoms]
        factor_sizes = np.concatenate([[0.0], np.full(original.width, TYPICAL_VARIABLE_SIZE), *atom_sizes])

        rows = copy.copy(original)
        rows.atoms = scaled_atoms[0].atoms
        rows.mixed_atoms = [scaled.atoms for scaled in scaled_atoms[1:]]
        rows.coefficient = original.coefficient * factor_units[original.factor]
        sizes = (
            np.abs(rows.coefficient)
            * feature_sizes[rows.feature]
            * factor_sizes[rows.factor]
            / TYPICAL_VARIABLE_SIZE
        )
        is_integer = np.isin(rows.factor, 1 + np.flatnonzero(self._integer[: original.width]))
        return rows, _TermSizes(sizes, is_integer)
