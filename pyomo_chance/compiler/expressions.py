"""The expression walker, which translates Pyomo expressions into forms.

`Translator.beforeChild` runs once for every term of the model, so it and the methods that it calls are
written for speed.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_types, value
from pyomo.core import expr as pe
from pyomo.core.pyomoobject import PyomoObject

from ..components.ambiguity import Ball
from ..components.random_param import RandomParamData
from ..components.risk import RiskExpression
from ..core import ModelError
from ..program import CVaR, Expectation, RiskMeasure
from ..program.forms import Form, FormAlgebra
from .columns import Auxiliary, Columns, Switch
from .modes import Mode, Modes
from .operators import constant_form, nonlinear_form

# The Pyomo nodes that may be `number * factor`, which is the most common term by far.
PRODUCT_CLASSES = (pe.MonomialTermExpression, pe.ProductExpression, pe.NPV_ProductExpression)


def component_of(variable: Any) -> Any:
    """Return the Pyomo component behind a column: its Var, the block of a `Switch`, or else None."""
    if not isinstance(variable, Auxiliary):
        return variable
    if isinstance(variable, Switch):
        return variable.block
    return None


class Translator(Columns, pe.StreamBasedExpressionVisitor):
    """Translates Pyomo expressions into forms, and numbers the variables and RandomParams that it meets.

    Fixed variables and mutable Params become their current values. Named Expressions and sums that appear in
    several places are translated once. A Var or Expression of a switched block that is used outside that
    block is multiplied by the block's switch, so that it counts as zero where the block is off.

    Args:
        forms: The arithmetic on forms.
        modes: The model's switched blocks.
        split_expectation: Takes a form and its owner. Returns the exact expectation of the terms for which
            there is one, and the other terms.
        is_recourse: Tells whether a Var is recourse.
        is_profit: Tells whether the model gains from a higher value of a RiskExpression.
        worst_case_premium: Takes a loss, its measure, a Wasserstein ball and the owner. Returns what the
            worst case adds to the measure, or None if the ball is to be ignored.
        anticipative: Treat every Var as recourse, and replace each risk measure by its argument.

    Attributes:
        params: The RandomParams met so far. A data node refers to one by its position in this list.
        source: The Pyomo component that is being translated.
    """

    def __init__(
        self,
        forms: FormAlgebra,
        modes: Modes,
        *,
        split_expectation: Callable[[Form, str], tuple[Form, Form]],
        is_recourse: Callable[[Any], bool],
        is_profit: Callable[[Any], bool],
        worst_case_premium: Callable[[Form, RiskMeasure, Ball, str], Form | None],
        anticipative: bool = False,
    ) -> None:
        pe.StreamBasedExpressionVisitor.__init__(self)
        Columns.__init__(self, forms)
        self._modes = modes
        self._split_expectation = split_expectation
        self._is_recourse = is_recourse
        self._is_profit = is_profit
        self._worst_case_premium = worst_case_premium
        self._anticipative = anticipative

        self.params: list[Any] = []
        self._param_position_by_id: dict[int, int] = {}
        # Both caches are keyed by id. They keep the Pyomo object beside its form, so the id is not reused.
        self._leaf_cache: dict[int, tuple[Any, Form]] = {}
        self._expression_cache: dict[tuple[int, Mode | None], tuple[Any, Form]] = {}

        self.source: Any = None
        self._owner = ""
        # The last entry is the mode of the switched block that the walk is in, or None outside all of them.
        self._mode_stack: list[Mode | None] = [None]

    def form(self, expression: Any, owner: str, source: Any = None) -> Form:
        """Translate an expression.

        Args:
            expression: A Pyomo expression, component or number.
            owner: What error messages call the component that holds it, such as "Constraint 'c'".
            source: That component, which tells whether the expression lies in a switched block.
        """
        self._owner = owner
        self.source = source
        self._mode_stack = [self._modes.mode_of(source)]
        form: Form = self.walk_expression(expression)
        return form

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        """Start a walk, or skip it if the form of the root is known at once."""
        descend, form = self.beforeChild(None, expression, 0)
        if descend:
            return True, expression
        return False, form

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Form | None]:
        """Return `(False, form)` if the child can be translated without walking it, else `(True, None)`."""
        if child.__class__ in native_types or not isinstance(child, PyomoObject):
            return False, constant_form(child, self.forms, self._owner)
        cached = self._expression_cache.get((id(child), self._mode_stack[-1]))
        if cached is not None:
            return False, cached[1]
        if child.__class__ in PRODUCT_CLASSES:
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
        return False, self._leaf_form(child)

    def enterNode(self, node: Any) -> tuple[Any, list[Form]]:
        """Return the children to walk, and the list in which Pyomo collects their forms."""
        if isinstance(node, RiskExpression):
            # A risk measure ranges over all scenarios, also those in which the enclosing block is off.
            self._mode_stack.append(None)
        elif node.is_named_expression_type():
            mode = self._mode_of(node)
            if mode is None:
                mode = self._mode_stack[-1]
            self._mode_stack.append(mode)
        if isinstance(node, pe.SumExpression):
            return self._flattened_summands(node), []
        return node.args, []

    def exitNode(self, node: Any, args: list[Form]) -> Form:
        """Combine the forms of a node's children. All results but products and negations are cached."""
        forms = self.forms
        if isinstance(node, pe.ProductExpression):
            return forms.multiply(*args)
        if isinstance(node, pe.SumExpression):
            form = forms.add(args)
        elif node.is_named_expression_type():
            self._mode_stack.pop()
            form = self._times_switch(node, args[0])
        elif isinstance(node, RiskExpression):
            self._mode_stack.pop()
            form = self._risk_form(node, args[0])
        elif isinstance(node, pe.NegationExpression):
            return forms.scale(args[0], -1.0)
        else:
            form = nonlinear_form(node, args, forms, self._owner)
        self._expression_cache[id(node), self._mode_stack[-1]] = (node, form)
        return form

    def _flattened_summands(self, node: Any) -> list[Any]:
        """Return the summands of a sum in order, with the sums nested at either end opened up.

        Pyomo nests a sum of Params one level per term. Adding it up level by level would take quadratic time.
        """
        leading: list[Any] = []
        trailing_reversed: list[Any] = []
        while True:
            args = node.args
            nested = self._position_of_nested_sum(args)
            if nested is None:
                return [*leading, *args, *reversed(trailing_reversed)]
            leading += args[:nested]
            trailing_reversed += args[:nested:-1]
            node = args[nested]

    def _position_of_nested_sum(self, args: Sequence[Any]) -> int | None:
        """Return the position of the first or the last summand, if it is a sum that is not cached."""
        if not args:
            return None
        for position in (0, len(args) - 1):
            arg = args[position]
            is_sum = isinstance(arg, pe.SumExpression)
            if is_sum and (id(arg), self._mode_stack[-1]) not in self._expression_cache:
                return position
        return None

    def _leaf_form(self, leaf: Any) -> Form:
        """Return the form of a Var, Param or RandomParam, as seen from the current mode."""
        cached = self._leaf_cache.get(id(leaf))
        if cached is None:
            cached = (leaf, self._translate_leaf(leaf))
            self._leaf_cache[id(leaf)] = cached
        if self._modes.pairs and leaf.is_variable_type():
            return self._times_switch(leaf, cached[1])
        return cached[1]

    def _translate_leaf(self, leaf: Any) -> Form:
        """Translate a leaf that is met for the first time, and number it unless it is a constant."""
        if isinstance(leaf, RandomParamData):
            param = leaf.parent_component()
            position = self._param_position_by_id.setdefault(id(param), len(self.params))
            if position == len(self.params):
                self.params.append(param)
            sample_column = param._columns[leaf.index()]
            return self.forms.from_node(self.forms.graph.node("data", (), (position, sample_column)))
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables.append(leaf)
            is_recourse = self._anticipative or self._is_recourse(leaf)
            return self.forms.from_node(self._new_node(is_recourse))
        number = value(leaf, exception=False)
        if number is None:
            kind = "fixed variable" if leaf.is_variable_type() else "Param"
            raise ModelError(f"{self._owner} uses {kind} '{leaf.name}', which has no value. Give it one.")
        return constant_form(number, self.forms, self._owner)

    def _mode_of(self, node: Any) -> Mode | None:
        """Return the mode whose block a node is declared in, or None."""
        if self._modes.pairs and node.is_component_type():
            return self._modes.mode_of(node)
        return None

    def _times_switch(self, component: Any, form: Form) -> Form:
        """Multiply a component's form by the switch of its block, if it is used from outside that block.

        For a component of a recovery block the factor is `1 - switch`.
        """
        mode = self._mode_of(component)
        if mode is None or mode is self._mode_stack[-1]:
            return form
        when_on = self.forms.distribute(self.switch(mode.chance), form)
        if mode.on:
            return when_on
        return self.forms.subtract(form, when_on)

    def _risk_form(self, node: RiskExpression, body: Form) -> Form:
        """Translate a risk measure, with its worst case if it has a radius."""
        forms = self.forms
        measure = node.measure
        ball = node.ball
        # Measures are defined for losses. The measure of a profit is -measure(-profit).
        may_be_profit = node.follows_sense or (ball is not None and measure.is_mean)
        sign = -1.0 if may_be_profit and self._is_profit(node) else 1.0
        loss = forms.scale(body, sign)

        premium = None
        if ball is not None:
            premium = self._worst_case_premium(loss, measure, ball, self._owner)
        if premium is None:
            return forms.scale(self._measure_of(loss, measure), sign)
        if may_be_profit:
            sample_risk = self._mean_of_maxima(loss)
        else:
            sample_risk = [self._measure_of(loss, measure)]
        return forms.scale(forms.add([*sample_risk, premium]), sign)

    def _mean_of_maxima(self, loss: Form) -> list[Form]:
        """Return the summands of the expectation of a loss that is piecewise affine in the data.

        Each maximum becomes a CVaR at level 0. That equals its mean, and lets a method merge the scenarios
        that lie on the same piece.
        """
        name = f"expectation in {self._owner}"
        maxima = {term: coefficient for term, coefficient in loss.terms.items() if term[1].random}
        rest = Form({term: coefficient for term, coefficient in loss.terms.items() if term not in maxima})
        columns = [self.risk(Form({term: weight}), CVaR(0.0), name) for term, weight in maxima.items()]
        return [self._measure_of(rest, Expectation()), *columns]

    def _measure_of(self, loss: Form, measure: RiskMeasure) -> Form:
        """Return `measure(loss)` as a part in closed form plus a risk column for the rest."""
        if self._anticipative:
            return loss
        if measure.is_mean:
            closed_form, rest = self._split_expectation(loss, self._owner)
        else:
            # A constant moves every loss alike, so it can stand outside, where it hides no other term.
            closed_form = self.forms.constant(loss.terms.get(self.forms.unit, 0.0))
            rest = loss
            if closed_form.terms:
                rest = self.forms.subtract(loss, closed_form)
        column = self.risk(rest, measure, f"{measure.name} in {self._owner}")
        return self.forms.add((closed_form, column))
