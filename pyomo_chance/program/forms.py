"""Expressions as sums of terms `coefficient * feature(data) * factor(x)`, and arithmetic on them.

The compiler translates each Pyomo expression into a `Form`. Because a term keeps its data apart from its
variables, the factor is evaluated once for a given x, and all scenarios follow from one matrix product
(see `rows`). With a random `d`, the expression `3*d*x + exp(y) - d + sin(d*x) + 5` has these terms:

    coefficient     feature     factor
     3              d           x
     1              1           exp(y)
    -1              d           1
     1              1           sin(d*x)    This factor does not separate, so it contains data.
     5              1           1
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ..core import tolerances as tol
from .graph import Algebra, Graph, Node, Tape
from .numeric import NUMPY

# The pair (feature, factor). Either may be the constant 1.
Term = tuple[Node, Node]


class Form:
    """An immutable sum of terms `coefficient * feature(data) * factor(x)`.

    Attributes:
        terms: The coefficient of each pair (feature, factor). The form of zero has no terms.
    """

    __slots__ = ("_node", "terms")

    def __init__(self, terms: dict[Term, float]) -> None:
        self.terms = terms
        # The whole sum as one node, cached on first use.
        self._node: Node | None = None

    @property
    def random(self) -> bool:
        """Whether the form depends on random data."""
        return any(feature.random or factor.random for feature, factor in self.terms)

    @property
    def recourse(self) -> bool:
        """Whether the form depends on a recourse variable."""
        return any(factor.recourse for _, factor in self.terms)

    @property
    def varies_by_scenario(self) -> bool:
        """Whether the form's value may differ between scenarios."""
        return self.random or self.recourse

    @property
    def has_variables(self) -> bool:
        """Whether the form depends on any variable."""
        return any(factor.degree for _, factor in self.terms)


class FormAlgebra:
    """Arithmetic on forms whose nodes belong to one `Graph`.

    Products are multiplied out only where that adds no terms. In `(d1 + d2) * (x + y)` the sum of data
    becomes one feature, which gives two terms. In `(x + y) * (u + v)` the whole product stays one factor.
    A form therefore never has more terms than the expression that it comes from.

    Args:
        check: Called once for each sum. It may raise an exception to end a long compilation.

    Attributes:
        graph: The factory of all nodes.
        one: The node of the constant 1.
        unit: The term (1, 1), whose coefficient is a form's constant.
    """

    def __init__(self, check: Callable[[], None] = lambda: None) -> None:
        self.graph = Graph()
        self.check = check
        self.one = self.graph.one
        self.unit: Term = (self.one, self.one)

    def constant(self, value: float) -> Form:
        """Return the form of a number."""
        if not value:
            return Form({})
        return Form({self.unit: value})

    def from_node(self, node: Node) -> Form:
        """Wrap a node in a form with one term: as the factor if it has variables, else as the feature."""
        if node.degree:
            return Form({(self.one, node): 1.0})
        return Form({(node, self.one): 1.0})

    def constant_value(self, form: Form) -> float | None:
        """Return the value of a constant form, or None if the form has variables or data."""
        if len(form.terms) > 1:
            return None
        if not form.terms:
            return 0.0
        return form.terms.get(self.unit)

    def add(self, forms: Iterable[Form]) -> Form:
        """Return the sum of some forms, without the terms that cancel."""
        self.check()
        terms: dict[Term, float] = {}
        for form in forms:
            for term, coefficient in form.terms.items():
                if term not in terms:
                    terms[term] = coefficient
                    continue
                total = terms[term] + coefficient
                # A rounding error in place of a zero coefficient could make a free variable unbounded.
                if abs(total) < tol.CANCELLATION * abs(coefficient):
                    total = 0.0
                terms[term] = total
        if 0.0 in terms.values():
            terms = {term: coefficient for term, coefficient in terms.items() if coefficient}
        return Form(terms)

    def scale(self, form: Form, factor: float) -> Form:
        """Return a form times a number."""
        if factor == 1:
            return form
        if not factor:
            return Form({})
        return Form({term: coefficient * factor for term, coefficient in form.terms.items()})

    def subtract(self, a: Form, b: Form) -> Form:
        """Return `a - b`."""
        return self.add((a, self.scale(b, -1.0)))

    def multiply(self, a: Form, b: Form) -> Form:
        """Return `a * b`, with no more terms than the longer operand has."""
        number = self.constant_value(a)
        if number is not None:
            return self.scale(b, number)
        number = self.constant_value(b)
        if number is not None:
            return self.scale(a, number)

        if not a.has_variables:
            a = self._as_one_term(a)
        if not b.has_variables:
            b = self._as_one_term(b)
        if len(a.terms) > 1 and len(b.terms) > 1:
            a = self._as_one_term(a)
            b = self._as_one_term(b)
        return self.distribute(a, b)

    def distribute(self, a: Form, b: Form) -> Form:
        """Return `a * b`, multiplied out term by term."""
        product = self.graph.product
        terms: dict[Term, float] = {}
        for (feature_a, factor_a), coefficient_a in a.terms.items():
            for (feature_b, factor_b), coefficient_b in b.terms.items():
                term = (product(feature_a, feature_b), product(factor_a, factor_b))
                terms[term] = terms.get(term, 0.0) + coefficient_a * coefficient_b
        return Form(terms)

    def power(self, base: Form, exponent: Form) -> Form:
        """Return `base ** exponent`."""
        number = self.constant_value(exponent)
        if number == 0:
            return self.constant(1.0)
        if number == 1:
            return base
        if number is not None and number.is_integer() and len(base.terms) == 1:
            return self._integer_power_of_term(base, number)
        if exponent.has_variables and not base.has_variables:
            return self.apply("exp", self.multiply(self.apply("log", base), exponent))
        return self.apply("pow", base, exponent)

    def apply(self, op: str, *args: Form) -> Form:
        """Apply the function named `op`. If all arguments are constants, the result is one too."""
        numbers = [self.constant_value(arg) for arg in args]
        if None in numbers:
            return self.from_node(self.graph.node(op, tuple(self.to_node(arg) for arg in args)))
        with np.errstate(all="ignore"):
            value = float(NUMPY[op](*np.array(numbers)))
        return self.constant(value)

    def to_node(self, form: Form) -> Node:
        """Return the whole form as one node."""
        if form._node is None:
            form._node = self._sum_node(form)
        return form._node

    def expand(self, node: Node) -> Form:
        """Expand a node into terms, which undoes `to_node`.

        Sums with variables and products with a feature are multiplied out. Any other node is one term.
        """
        if node.op == "const":
            return self.constant(node.value)
        if node.op == "sum" and node.degree:
            offset, coefficients = node.value
            return self._weighted_sum(offset, coefficients, [self.expand(arg) for arg in node.args])
        if node.op == "mul" and node.degree and any(arg.is_feature for arg in node.args):
            left, right = node.args
            return self.distribute(self.expand(left), self.expand(right))
        return self.from_node(node)

    def substitute(self, form: Form, variable: Node, value: float) -> Form:
        """Return the form with one variable replaced by a number."""
        # Running a factor's tape in this algebra rebuilds the factor, and folds the constants that appear.
        algebra: Algebra = {
            **{name: partial(self.apply, name) for name in NUMPY},
            "const": self.constant,
            "mul": self.multiply,
            "pow": self.power,
            "sum": self._weighted_sum,
        }
        parts = []
        for (feature, factor), coefficient in form.terms.items():
            tape = Tape([factor])
            variable_forms = {}
            for node in tape.variables:
                if node is variable:
                    variable_forms[node.value] = self.constant(value)
                else:
                    variable_forms[node.value] = self.from_node(node)
            feature_forms = [self.from_node(node) for node in tape.features]
            new_factor = tape.run(algebra, variable_forms, feature_forms)[factor]
            parts.append(self.distribute(Form({(feature, self.one): coefficient}), new_factor))
        return self.add(parts)

    def _weighted_sum(self, offset: float, coefficients: Sequence[float], forms: Sequence[Form]) -> Form:
        return self.add([self.constant(offset), *map(self.scale, forms, coefficients)])

    def _integer_power_of_term(self, base: Form, exponent: float) -> Form:
        """Raise a form with one term to an integer power, and keep its feature and factor apart."""
        (feature, factor), coefficient = next(iter(base.terms.items()))
        exponent_node = self.graph.constant(exponent)
        if feature is not self.one:
            feature = self.graph.node("pow", (feature, exponent_node))
        if factor is not self.one:
            factor = self.graph.node("pow", (factor, exponent_node))
        return Form({(feature, factor): coefficient**exponent})

    def _sum_node(self, form: Form) -> Node:
        """Build the node of a form. Its terms are sorted, so that equal forms give the same node."""
        offset = form.terms.get(self.unit, 0.0)
        summands = [
            (self.graph.product(*term), coefficient)
            for term, coefficient in form.terms.items()
            if term != self.unit
        ]
        if not summands:
            return self.graph.constant(offset)
        summands.sort(key=lambda summand: summand[0].order)
        nodes, coefficients = zip(*summands, strict=True)
        if len(nodes) == 1 and coefficients[0] == 1 and not offset:
            return nodes[0]
        return self.graph.node("sum", nodes, (offset, coefficients))

    def _as_one_term(self, form: Form) -> Form:
        if len(form.terms) == 1:
            return form
        return self.from_node(self.to_node(form))
