"""Rewrites special ordered sets (SOSConstraints) with binary variables.

In a set of level k, only k adjacent members may be nonzero. Each *run* of k adjacent members gets a binary
indicator, and exactly one indicator is 1. Each member x with the bounds [lower, upper] then satisfies

    lower * is_on <= x <= upper * is_on

where `is_on` is the sum of the indicators of the runs that contain x.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import Floats, UnsupportedModelError
from ..program import Problem
from ..program.bounds import propagate_bounds
from ..program.forms import Form
from .columns import Indicator
from .reader import Compiler
from .relations import Relation


class OrderedSet:
    """One SOSConstraint, whose members are translated on construction and sorted by their weights.

    Attributes:
        constraint: The SOSConstraint.
        indicators: The form of each run's indicator, once `relations` has been called.
    """

    def __init__(self, compiler: Compiler, constraint: Any) -> None:
        self.constraint = constraint
        self.indicators: list[Form] = []
        self._compiler = compiler
        by_weight = sorted(constraint.get_items(), key=lambda item: item[1])
        self._members = [variable for variable, _ in by_weight]
        owner = f"SOSConstraint '{constraint.name}'"
        self._member_forms = [compiler.translator.form(member, owner, constraint) for member in self._members]

    @property
    def total(self) -> Form:
        """The sum of the members, which tells in which stage the set is decided."""
        return self._compiler.forms.add(self._member_forms)

    def relations(self, box: Problem) -> list[Relation]:
        """Add the indicators and return the set's relations. `box` has the bounds that the model implies."""
        forms = self._compiler.forms
        level = self.constraint.level
        name = self.constraint.name
        is_recourse = self.total.recourse
        if len(self._members) <= level:
            return []
        member_bounds = [self._bounds_of(member, box) for member in self._members]
        num_runs = len(self._members) - level + 1
        self.indicators = [
            self._compiler.translator.add_auxiliary(f"run {run} of {name}", is_recourse, Indicator)
            for run in range(num_runs)
        ]

        one_run = forms.subtract(forms.add(self.indicators), forms.constant(1.0))
        relations = [Relation(one_run, equality=True, name=name, source=self.constraint)]
        for i, (member, bounds) in enumerate(zip(self._member_forms, member_bounds, strict=True)):
            is_on = forms.add(self.indicators[max(i - level + 1, 0) : i + 1])
            for sign, bound in zip((-1.0, 1.0), bounds, strict=True):
                # Otherwise the bound itself keeps the member from passing zero on this side.
                if sign * bound > 0:
                    excess = forms.scale(forms.subtract(member, forms.scale(is_on, float(bound))), sign)
                    relations.append(Relation(excess, equality=False, name=name, source=self.constraint))
        return relations

    def _bounds_of(self, variable: Any, box: Problem) -> Floats:
        """Return a member's lower and upper bound, which must be finite."""
        if variable.fixed:
            return np.full(2, float(variable.value))
        form = self._compiler.translator.form(variable, variable.name, variable)
        column = self._compiler.forms.to_node(form).value
        bounds = np.array([box.lower[column], box.upper[column]])
        if not np.isfinite(bounds).all():
            raise UnsupportedModelError(
                f"SOSConstraint '{self.constraint.name}' has the member '{variable.name}', for which the "
                "model implies no finite bounds. Give that Var a lower and an upper bound."
            )
        return bounds


def implied_bounds(compiler: Compiler, bounds: Floats, relations: Sequence[Relation]) -> Problem:
    """Return the bounds on one scenario's variables that follow from the relations without random data.

    `bounds` has a row (lower, upper, integer) for each column. The result is a problem with only bounds.
    """
    deterministic = [relation for relation in relations if not relation.form.random]
    rows = compiler.relation_rows(deterministic).deterministic()
    box = Problem.box(bounds[:, 0], bounds[:, 1])
    is_equality = np.array([relation.equality for relation in deterministic], dtype=bool)
    row_lower = np.where(is_equality, 0.0, -np.inf)
    lower, upper = propagate_bounds(box.with_rows(rows.widen(box.width), row_lower))
    if (lower <= upper).all():
        return box.with_bounds(lower, upper)
    # The bounds cross only if these relations are infeasible, and then any box will do.
    return box.with_bounds(np.zeros(box.width), np.zeros(box.width))
