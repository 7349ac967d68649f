"""From Pyomo expressions to forms."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import native_types, value
from pyomo.core import expr as pe
from pyomo.core.pyomoobject import PyomoObject

from ..components.ambiguity import Ball
from ..components.random_param import RandomParamData
from ..components.risk import RiskExpression
from ..core import ModelError, UnsupportedModelError
from ..program import CVaR, Expectation, RiskMeasure
from ..program.forms import Form, Forms
from ..program.graph import Node
from ..program.numeric import DATA_FUNCTIONS, NUMPY
from .modes import Mode, Modes

_PRODUCTS = (pe.MonomialTermExpression, pe.ProductExpression, pe.NPV_ProductExpression)


@dataclass(eq=False)
class Auxiliary:
    """A free variable that the model does not have."""

    name: str
    node: Node


@dataclass(eq=False)
class RiskColumn(Auxiliary):
    """Stands for a risk measure that has no closed form."""

    body: Form
    measure: RiskMeasure


@dataclass(eq=False)
class Epigraph(Auxiliary):
    """Stands for the largest of some forms without data, which the component `source` has called for."""

    below: list[Form]
    source: Any


@dataclass(eq=False)
class Switch(Auxiliary):
    """A binary recourse variable: whether a chance constraint's block is on."""

    block: Any


@dataclass(eq=False)
class Indicator(Auxiliary):
    """A binary variable: whether some members of a special ordered set may be other than zero."""


def component_of(variable: Any) -> Any:
    """What a column stands for in the model: a Var, the block of a switch, or nothing."""
    return getattr(variable, "block", None) if isinstance(variable, Auxiliary) else variable


class Translator(pe.StreamBasedExpressionVisitor):
    """Translates expressions, numbering variables and random params as it meets them.

    Fixed variables and mutable Params become their current values. Named Expressions and
    sums that appear in several places are translated once. Seen from outside a switched block,
    its Vars and Expressions are multiplied by its switch.
    """

    def __init__(
        self,
        average: Callable[[Form, str], tuple[Form, Form]],
        modes: Modes,
        forms: Forms,
        is_recourse: Callable[[Any], bool],
        is_profit: Callable[[Any], bool],
        premium: Callable[[Form, RiskMeasure, Ball, str], Form | None],
        anticipative: bool = False,
    ) -> None:
        """`average` splits a form into the exact expectation of a part, and the rest. `is_recourse` takes a
        Var, and `is_profit` a risk measure. `premium` gives what a worst case adds to one, if it counts."""
        super().__init__()
        self.forms, self._is_recourse, self._is_profit = forms, is_recourse, is_profit
        self._average, self._premium, self._anticipative = average, premium, anticipative
        self._epigraphs = dict[frozenset[Node], Form]()
        self.nodes: list[Node] = []
        self._arranged = True
        self.first_stage = 0
        self.risks: dict[tuple[Node, RiskMeasure], RiskColumn] = {}
        self.variables: list[Any] = []
        self.params: list[Any] = []
        self._param_number: dict[int, int] = {}
        # Keyed by id; the object is kept so that its id is not reused.
        self._leaves: dict[int, tuple[Any, Form]] = {}
        self._known: dict[tuple[int, Mode | None], tuple[Any, Form]] = {}
        self._modes, self._switches = modes, dict[int, Form]()
        self._inside: list[Mode | None] = [None]
        self._owner = ""
        self.source: Any = None

    def form(self, expression: Any, owner: str, source: Any = None) -> Form:
        """The form of an expression that belongs to the component `source`, described as `owner`."""
        self._owner, self.source, self._inside = owner, source, [self._modes.of(source)]
        form: Form = self.walk_expression(expression)
        return form

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        descend, form = self.beforeChild(None, expression, 0)
        return descend, expression if descend else form

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Form | None]:
        if child.__class__ in native_types or not isinstance(child, PyomoObject):
            return False, self._constant(child)
        known = self._known.get((id(child), self._inside[-1]))
        if known is not None:
            return False, known[1]
        if child.__class__ in _PRODUCTS:
            coefficient, factor = child.args
            if coefficient.__class__ in (int, float):
                descend, form = self.beforeChild(child, factor, 1)
                if form is not None:
                    return descend, self.forms.scale(form, coefficient)
        if child.is_expression_type():
            if child.is_named_expression_type() and child.expr is None:
                raise ModelError(
                    f"{self._owner} uses Expression '{child.name}', which is empty. Set it first."
                )
            return True, None
        return False, self._known_leaf(child)

    def enterNode(self, node: Any) -> tuple[Any, list[Form]]:
        if isinstance(node, RiskExpression):
            self._inside.append(None)
        elif node.is_named_expression_type():
            self._inside.append(self._mode_of(node) or self._inside[-1])
        return self._summands(node) if isinstance(node, pe.SumExpression) else node.args, []

    def _summands(self, node: Any) -> list[Any]:
        """Pyomo nests a sum of Params one level per term. Taken level by level it costs quadratic time."""
        before, after = list[Any](), list[Any]()
        while True:
            args = node.args
            ends = (i for i in (0, len(args) - 1) if args and isinstance(args[i], pe.SumExpression))
            inner = next((i for i in ends if (id(args[i]), self._inside[-1]) not in self._known), None)
            if inner is None:
                return [*before, *args, *reversed(after)]
            before += args[:inner]
            after += args[:inner:-1]
            node = args[inner]

    def exitNode(self, node: Any, args: list[Form]) -> Form:
        forms = self.forms
        if isinstance(node, pe.ProductExpression):
            return forms.multiply(*args)
        if isinstance(node, pe.SumExpression):
            form = forms.add(args)
        elif node.is_named_expression_type():
            self._inside.pop()
            form = self._switched(node, args[0])
        elif isinstance(node, RiskExpression):
            self._inside.pop()
            form = self._risk_of(node, args[0])
        elif isinstance(node, pe.NegationExpression):
            return forms.scale(args[0], -1.0)
        else:
            form = self._nonlinear(node, args)
        self._known[id(node), self._inside[-1]] = (node, form)
        return form

    def _risk_of(self, node: RiskExpression, body: Form) -> Form:
        forms, measure, ball = self.forms, node.measure, node.ball
        has_sides = node.follows_sense or (ball is not None and measure.is_mean)
        side = -1.0 if has_sides and self._is_profit(node) else 1.0
        loss = forms.scale(body, side)
        premium = None if ball is None else self._premium(loss, measure, ball, self._owner)
        if premium is None:
            return forms.scale(self._measure(loss, measure), side)
        parts = self._mean_of_maxima(loss) if has_sides else [self._measure(loss, measure)]
        return forms.scale(forms.add([*parts, premium]), side)

    def _mean_of_maxima(self, loss: Form) -> list[Form]:
        """Each maximum is a CVaR whose tail is everything, so that scenarios on one piece can be merged."""
        name = f"expectation in {self._owner}"
        kinks = {term: c for term, c in loss.terms.items() if term[1].random}
        rest = Form({term: c for term, c in loss.terms.items() if term not in kinks})
        columns = [self.risk(Form({term: c}), CVaR(0.0), name) for term, c in kinks.items()]
        return [self._measure(rest, Expectation()), *columns]

    def _measure(self, body: Form, measure: RiskMeasure) -> Form:
        if self._anticipative:
            return body
        if measure.is_mean:
            known, body = self._average(body, self._owner)
        else:  # A constant moves every loss alike, so it can stand outside, where it hides no other term.
            known = self.forms.constant(body.terms.get(self.forms.unit, 0.0))
            body = self.forms.subtract(body, known) if known.terms else body
        return self.forms.add((known, self.risk(body, measure, f"{measure.name} in {self._owner}")))

    def risk(self, body: Form, measure: RiskMeasure, name: str) -> Form:
        """A column for a risk measure of a form."""
        if not body.varies:
            return body
        key = (self.forms.node(body), measure)
        if key not in self.risks:
            self.risks[key] = RiskColumn(name, self._new_node(recourse=False), body, measure)
            self.variables.append(self.risks[key])
        return self.forms.of(self.risks[key].node)

    def epigraph(self, below: Sequence[Form], name: str) -> Form:
        """The largest of some forms, which is never negative: a number if it is one, and else a column."""
        forms = self.forms
        floor = max([0.0, *(forms.number(form) or 0.0 for form in below)])
        rest = {forms.node(form): form for form in below if form.has_variables}
        if not rest:
            return forms.constant(floor)
        rest |= {forms.graph.constant(floor): forms.constant(floor)} if floor else {}
        if (key := frozenset(rest)) not in self._epigraphs:
            self.variables.append(Epigraph(name, self._new_node(False), list(rest.values()), self.source))
            self._epigraphs[key] = forms.of(self.nodes[-1])
        return self._epigraphs[key]

    def auxiliary(self, name: str, recourse: bool, kind: type[Auxiliary] = Auxiliary) -> Form:
        self.variables.append(kind(name, self._new_node(recourse)))
        return self.forms.of(self.nodes[-1])

    def forget(self, columns: Sequence[RiskColumn]) -> None:
        """Drop risk columns that are no longer used."""
        dropped = {column.node for column in columns}
        self.risks = {key: column for key, column in self.risks.items() if column.node not in dropped}
        self._reorder([j for j, node in enumerate(self.nodes) if node not in dropped])

    @property
    def has_recourse(self) -> bool:
        return self.first_stage < len(self.variables)

    def arrange(self) -> None:
        """Number the first-stage variables before the recourse ones, each in order of appearance."""
        if self.has_recourse and not self._arranged:
            self._reorder(sorted(range(len(self.nodes)), key=lambda j: self.nodes[j].recourse))
        self._arranged = True

    def _reorder(self, order: list[int]) -> None:
        self.variables, self.nodes = [self.variables[j] for j in order], [self.nodes[j] for j in order]
        for column, node in enumerate(self.nodes):
            node.value = column
        self.first_stage = sum(not node.recourse for node in self.nodes)

    def _new_node(self, recourse: bool) -> Node:
        self.nodes.append(self.forms.graph.variable(len(self.nodes), recourse))
        self.first_stage += not recourse
        self._arranged = False
        return self.nodes[-1]

    def switch(self, chance: Any) -> Form:
        if id(chance) not in self._switches:
            self.variables.append(Switch(f"{chance.block.name} is on", self._new_node(True), chance.block))
            self._switches[id(chance)] = self.forms.of(self.nodes[-1])
        return self._switches[id(chance)]

    def _mode_of(self, node: Any) -> Mode | None:
        return self._modes.of(node) if self._modes.pairs and node.is_component_type() else None

    def _switched(self, component: Any, form: Form) -> Form:
        mode, forms = self._mode_of(component), self.forms
        if mode is None or mode is self._inside[-1]:
            return form
        on = forms.distribute(self.switch(mode.chance), form)
        return on if mode.on else forms.subtract(form, on)

    def _known_leaf(self, leaf: Any) -> Form:
        if id(leaf) not in self._leaves:
            self._leaves[id(leaf)] = (leaf, self._leaf(leaf))
        form = self._leaves[id(leaf)][1]
        return self._switched(leaf, form) if self._modes.pairs and leaf.is_variable_type() else form

    def _leaf(self, leaf: Any) -> Form:
        graph = self.forms.graph
        if isinstance(leaf, RandomParamData):
            param = leaf.parent_component()
            number = self._param_number.setdefault(id(param), len(self.params))
            if number == len(self.params):
                self.params.append(param)
            return self.forms.of(graph.node("data", (), (number, param._columns[leaf.index()])))
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables.append(leaf)
            return self.forms.of(self._new_node(self._anticipative or self._is_recourse(leaf)))
        number = value(leaf, exception=False)
        if number is None:
            kind = "fixed variable" if leaf.is_variable_type() else "Param"
            raise ModelError(f"{self._owner} uses {kind} '{leaf.name}', which has no value. Give it one.")
        return self._constant(number)

    def _constant(self, number: Any) -> Form:
        try:
            return self.forms.constant(float(number))
        except (TypeError, ValueError):
            raise ModelError(f"{self._owner} contains {number!r}. Use numbers only.") from None

    def _nonlinear(self, node: Any, args: list[Form]) -> Form:
        forms = self.forms
        if isinstance(node, pe.DivisionExpression):
            return self._quotient(node, *args)
        if isinstance(node, pe.PowExpression):
            return forms.power(*args)
        if isinstance(node, (pe.MaxExpression, pe.MinExpression)):
            return self.extreme("max" if isinstance(node, pe.MaxExpression) else "min", args)
        if isinstance(node, pe.UnaryFunctionExpression) and (form := self._function(node.getname(), *args)):
            return form
        if isinstance(node, pe.Expr_ifExpression):
            return self._choice(*args)
        if isinstance(node, pe.RelationalExpression) and not any(a.has_variables for a in args):
            return self._condition(node, args)
        constants = [forms.number(a) for a in args]
        if isinstance(node, pe.ExternalFunctionExpression) and None not in constants:
            return self._constant(value(node))
        raise UnsupportedModelError(
            f"{self._owner} contains '{node}', which no method can handle: it jumps as the "
            "variables change, or is an external function. Model it with integer variables and "
            "linear rows, or with Pyomo's own smooth functions."
        )

    def _quotient(self, node: Any, dividend: Form, divisor: Form) -> Form:
        forms, number = self.forms, self.forms.number(divisor)
        if number == 0:
            raise ModelError(f"{self._owner} divides by '{node.args[1]}', which is zero. Change its value.")
        inverse = forms.constant(1 / number) if number else forms.power(divisor, forms.constant(-1.0))
        return forms.multiply(dividend, inverse)

    def extreme(self, op: str, args: list[Form]) -> Form:
        """The arguments are halved, so that the graph stays shallow."""
        half = len(args) // 2
        if not half:
            return args[0]
        return self.forms.apply(op, self.extreme(op, args[:half]), self.extreme(op, args[half:]))

    def _function(self, name: str, arg: Form) -> Form | None:
        if name == "sqrt":
            return self.forms.power(arg, self.forms.constant(0.5))
        if name == "log10":
            return self.forms.scale(self.forms.apply("log", arg), 1 / math.log(10))
        jumps = name in DATA_FUNCTIONS and arg.has_variables
        return self.forms.apply(name, arg) if name in NUMPY and not jumps else None

    def _condition(self, node: Any, args: list[Form]) -> Form:
        if isinstance(node, pe.EqualityExpression):
            return self.forms.apply("eq", *args)
        strict = node.strict if len(args) == 3 else (node.strict,)
        steps = (self.forms.apply("lt" if s else "le", *args[i : i + 2]) for i, s in enumerate(strict))
        return functools.reduce(self.forms.multiply, steps)

    def _choice(self, condition: Form, then: Form, otherwise: Form) -> Form:
        forms = self.forms
        known = forms.number(condition)
        if known is not None:
            return then if known else otherwise
        if not (then.has_variables or otherwise.has_variables):
            return forms.apply("if", condition, then, otherwise)
        opposite = forms.subtract(forms.constant(1.0), condition)
        return forms.add((forms.multiply(condition, then), forms.multiply(opposite, otherwise)))
