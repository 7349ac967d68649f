"""ChanceConstraint: relations that must hold together with a given probability."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from typing import Any, TextIO

from pyomo.common.numeric_types import value
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.set import NonNegativeIntegers
from pyomo.core.expr import NumericValue
from pyomo.core.pyomoobject import PyomoObject

from ..core import ModelError, UnsupportedModelError
from ..core.arguments import check_probability
from .ambiguity import Ball, wasserstein_ball
from .construction import call_rule, declares_scalar, has_continuous_index, removed_on_error
from .relations import flatten_relations
from .scenario_block import ScenarioBlockData

# The attributes that users may assign a Param to. A Block would try to adopt that Param as its own
# component, so these assignments bypass the Block's `__setattr__`.
ASSIGNABLE_ATTRIBUTES = ("probability", "radius", "norm")


class ChanceConstraintData(BlockData):
    """One chance constraint: a scalar ChanceConstraint, or one member of an indexed one.

    Its relations are the ordinary Constraint `rows`, counted from 0. A plain solver therefore sees
    them, meets a RandomParam and raises an error. It would silently skip a component with a ctype of
    its own.
    """

    # Params and blocks are kept inside tuples, where this Block does not adopt them.
    _blocks: tuple[Any, Any] = (None, None)
    _radius_and_norm: tuple[Any, Any] = (None, 1)

    @property
    def _ball(self) -> Ball | None:
        """The ambiguity set for the current value of the radius, or None."""
        return wasserstein_ball(self.radius, self.norm, f"ChanceConstraint '{self.name}'")

    @property
    def block(self) -> ScenarioBlockData | None:
        """The ScenarioBlock that must be on with the probability, or None."""
        return self._blocks[0]

    @property
    def recovery(self) -> ScenarioBlockData | None:
        """The ScenarioBlock that is on where `block` is off, or None."""
        return self._blocks[1]

    @property
    def probability(self) -> float:
        """The minimum probability with which all relations hold together."""
        return self._probability_value(self._probability[0])

    @probability.setter
    def probability(self, probability: float | NumericValue) -> None:
        self._probability_value(probability)  # This rejects a bad value at the assignment.
        self._probability = (probability,)

    @property
    def radius(self) -> float | NumericValue | None:
        """The radius of the Wasserstein ball as it was given, or None."""
        return self._radius_and_norm[0]

    @radius.setter
    def radius(self, radius: float | NumericValue | None) -> None:
        self._set_ball(radius, self.norm)

    @property
    def norm(self) -> float | str:
        """The norm that measures the distance between two scenarios, as it was given."""
        return self._radius_and_norm[1]

    @norm.setter
    def norm(self, norm: float | str) -> None:
        self._set_ball(self.radius, norm)

    def _set_ball(self, radius: Any, norm: Any) -> None:
        """Check and store the radius and the norm."""
        title = f"ChanceConstraint '{self.name}'"
        wasserstein_ball(radius, norm, title)
        if radius is not None and self.block is not None:
            raise UnsupportedModelError(
                f"{title} has both block= and radius=, but the worst case of recourse has no closed form. "
                "Pass relations without recourse as expr=, or leave radius= out."
            )
        self._radius_and_norm = (radius, norm)

    def __setattr__(self, name: str, given: Any) -> None:
        if name in ASSIGNABLE_ATTRIBUTES:
            object.__setattr__(self, name, given)
        else:
            super().__setattr__(name, given)

    def _probability_value(self, probability: Any) -> float:
        """Return the current value of a number or a Param, which must be in (0, 1]."""
        if isinstance(probability, NumericValue):
            probability = value(probability)
        return check_probability(
            probability, f"The probability of ChanceConstraint '{self.name}'", allow_one=True
        )

    def _add_rows(self, relations: list[Any]) -> None:
        self.rows = Constraint(NonNegativeIntegers)
        for i, relation in enumerate(relations):
            self.rows[i] = relation


@ModelComponentFactory.register("Relations that hold jointly with at least a given probability.")
class ChanceConstraint(Block):
    """Relations that hold jointly with at least a given probability.

    The scenarios in which all the relations hold must together have at least that probability. An
    indexed ChanceConstraint is a separate chance constraint for each index, and each argument from
    `expr` to `norm` may then also be a dict by index or a rule.

    Args:
        *sets: Index sets, as for a Constraint.
        expr: A relation, a `(lower, body, upper)` tuple, or any iterable of these.
        rule: Instead of `expr`, a function of the parent block and the index that returns the same,
            or `Constraint.Skip`.
        block: Instead of `expr`, a ScenarioBlock that must be on, and so feasible, with the probability.
            Where it is off, its constraints are void and its Vars and Expressions count as zero.
        recovery: A ScenarioBlock that is on exactly where `block` is off.
        probability: A number in (0, 1] or a mutable Param.
        radius: A number or a mutable Param. The probability must then hold for all distributions within
            this 1-Wasserstein distance of the sample.
        norm: 1, 2 or `math.inf`. It measures the distance between two scenarios for `radius`.
        name: The name, as for any Pyomo component.
        doc: A description, as for any Pyomo component.

    Attributes:
        rows: The relations, as a Constraint that is indexed from 0. Reports use these names.
        probability: The current value of the probability. It can be assigned, as can `radius` and `norm`.

    Raises:
        ModelError: If the relations are missing or are not relations, or if an argument is out of range.
        UnsupportedModelError: If both `block` and `radius` are given.

    Example:
        The smallest stock that covers the demand in four of five scenarios:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.stock.value, 6)
        40.0
    """

    _ComponentDataClass = ChanceConstraintData
    _ball_recipe: tuple[_Rule, ...] = ()
    Skip = Constraint.Skip

    def __new__(cls, *sets: Any, **keywords: Any) -> ChanceConstraint:
        if cls is not ChanceConstraint:
            return super().__new__(cls)
        if declares_scalar(sets):
            return super().__new__(ScalarChanceConstraint)
        return super().__new__(IndexedChanceConstraint)

    def __init__(
        self,
        *sets: Any,
        expr: Any = None,
        rule: Any = None,
        block: Any = None,
        recovery: Any = None,
        probability: Any = None,
        radius: Any = None,
        norm: Any = 1,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        name_keyword = {} if name is None else {"name": name}
        Block.__init__(self, *sets, dense=False, doc=doc, **name_keyword)
        if sum(given is not None for given in (expr, rule, block)) > 1:
            raise ModelError("A ChanceConstraint takes one of expr=, rule= and block=, not both. Keep one.")
        if recovery is not None and block is None:
            raise ModelError("recovery= needs block=. Put the relations in a ScenarioBlock and pass that.")
        if expr is not None:
            rule = expr
        # The recipes hold the arguments until the members are constructed.
        self._recipe: tuple[_Rule, ...] = (_Rule(rule), _Rule(probability), _Rule(block), _Rule(recovery))
        self._ball_recipe = (_Rule(radius), _Rule(norm))

    def construct(self, data: Any = None) -> None:
        """Build the chance constraint of each index. Pyomo calls this."""
        if self._constructed:
            return
        with removed_on_error(self):
            super().construct(data)
            for index in self.index_set():
                self._construct_member(index)
            # A rule that is kept must be pickled with the model, so it goes unless it is needed again.
            if not has_continuous_index(self):
                self._recipe = ()
                self._ball_recipe = ()

    def update_after_discretization(self) -> None:
        """Build the members for the new points of a ContinuousSet. `pyomo.dae` calls this."""
        new_indices = [index for index in self.index_set() if index not in self]
        for index in new_indices:
            if not self._recipe:
                raise ModelError(
                    f"ChanceConstraint '{self.name}' has lost its rule, so it has no relations for the new "
                    f"point {index!r}. Declare it after the discretisation."
                )
            self._construct_member(index)

    def _construct_member(self, index: Any) -> None:
        """Build the chance constraint of one index, unless its rule skips that index."""
        relations_rule, probability_rule, block_rule, recovery_rule = self._recipe
        parent = self.parent_block()
        title = f"ChanceConstraint '{self.name}'"
        if index is not None:
            title += f" at index {index!r}"

        block = _as_scenario_block(block_rule(parent, index), title)
        recovery = _as_scenario_block(recovery_rule(parent, index), title)
        relations = []
        if block_rule.given is None:
            relations = list(flatten_relations(relations_rule(parent, index), title))
        if block is None and not relations and self.is_indexed():
            return
        probability = probability_rule(parent, index)
        if probability is None or probability is Constraint.Skip:
            raise ModelError(f"{title} has no probability. Pass for example probability=0.95.")

        member = self[index]
        member.probability = probability
        member._blocks = (block, recovery)
        member._add_rows(relations)
        if self._ball_recipe:
            radius_rule, norm_rule = self._ball_recipe
            radius = radius_rule(parent, index)
            if radius is Constraint.Skip:
                radius = None
            member._set_ball(radius, norm_rule(parent, index))

    def _pprint(self) -> tuple[Any, ...]:
        """Return the header, the members, the column titles and the line maker for Pyomo's `pprint`."""
        index_set = self.index_set() if self.is_indexed() else None
        header = [("Size", len(self)), ("Index", index_set), ("Active", self.active)]
        return header, self.items(), ("Probability", "Rows", "Active"), _printed_lines

    def display(self, filename: str | None = None, ostream: TextIO | None = None, prefix: str = "") -> None:
        """Print the relations as `pprint` does, since they have no single value to show."""
        self.pprint(ostream=ostream or sys.stdout, prefix=prefix)


class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint):
    """A ChanceConstraint without an index, which is its own only member."""

    def __init__(self, *sets: Any, **keywords: Any) -> None:
        BlockData.__init__(self, component=self)
        ChanceConstraint.__init__(self, *sets, **keywords)
        self._data[None] = self
        self._index = None

    display = ChanceConstraint.display


class IndexedChanceConstraint(ChanceConstraint):
    """A ChanceConstraint with an index. Assigning a probability, radius or norm sets that of each member."""

    def __setattr__(self, name: str, given: Any) -> None:
        if name not in ASSIGNABLE_ATTRIBUTES:
            super().__setattr__(name, given)
            return
        for index, member in self.items():
            member_value = _Rule(given)(self.parent_block(), index)
            if member_value is not Constraint.Skip:
                setattr(member, name, member_value)
        object.__setattr__(self, name, given)


class _Rule:
    """An argument of a ChanceConstraint as a function of the parent block and the index.

    The argument may be one value for all indices, a dict or an indexed component, or a Pyomo rule.
    """

    def __init__(self, given: Any) -> None:
        # An iterator can be read only once, but every index and every instance needs it.
        if isinstance(given, Iterator):
            given = list(given)
        self.given = given

    def __call__(self, block: BlockData, index: Any) -> Any:
        """Return the value for an index, or `Constraint.Skip` if there is none."""
        given = self.given
        if index is not None and (isinstance(given, Mapping) or _is_indexed_component(given)):
            if index not in given:
                return Constraint.Skip
            return given[index]
        # Pyomo's expressions and classes such as Constraint.Skip are callable, but are not rules.
        if not callable(given) or isinstance(given, (PyomoObject, type)):
            return given
        return call_rule(given, block, index)


def _is_indexed_component(given: Any) -> bool:
    return isinstance(given, PyomoObject) and given.is_component_type() and given.is_indexed()


def _as_scenario_block(given: Any, title: str) -> ScenarioBlockData | None:
    """Check the value of `block=` or `recovery=` for one index."""
    if given is None or given is Constraint.Skip:
        return None
    if not isinstance(given, ScenarioBlockData):
        raise ModelError(
            f"{title} needs a ScenarioBlock for block= and recovery=, but got {type(given).__name__} "
            f"'{getattr(given, 'name', given)}'. Pass one ScenarioBlock, or one member of an indexed one, or "
            "else relations as expr=."
        )
    return given


def _printed_lines(index: Any, member: ChanceConstraintData) -> Iterator[list[Any]]:
    """Yield the cells of each line that `pprint` shows for one chance constraint."""
    if member.block is not None:
        requirement = f"{member.block.name} is on"
        if member.recovery is not None:
            requirement += f", or else {member.recovery.name}"
        yield [member.probability, requirement, member.active]
    ball = member._ball
    radius_text = f" within radius {ball.radius:g}" if ball else ""
    for row in member.component_data_objects(Constraint):
        yield [f"{member.probability}{radius_text}", row.expr, row.active and member.active]
