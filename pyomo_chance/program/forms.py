"""Expressions as sums of products f(data) * h(x), and the algebra that keeps them so."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..core import tolerances as tol
from .graph import Algebra, Graph, Node, Tape
from .numeric import NUMPY

Term = tuple[Node, Node]
"""A feature f(data) and a factor h(x). A factor that does not separate holds data too."""


class Form:
    """A sum of coefficient * feature * factor. Never changed once made."""

    __slots__ = ("_node", "terms")

    def __init__(self, terms: dict[Term, float]) -> None:
        self.terms = terms
        self._node: Node | None = None

    @property
    def random(self) -> bool:
        return any(f.random or h.random for f, h in self.terms)

    @property
    def recourse(self) -> bool:
        return any(h.recourse for _, h in self.terms)

    @property
    def varies(self) -> bool:
        """Whether its value may differ between scenarios."""
        return self.random or self.recourse

    @property
    def has_variables(self) -> bool:
        return any(h.degree for _, h in self.terms)


class Forms:
    """Arithmetic on forms.

    A sum of data that multiplies something stays one feature, and a product of two sums
    stays one factor, so a form never has more terms than its source expression.
    """

    def __init__(self, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called with each sum, and may end a long compilation by raising."""
        self.graph, self.check = Graph(), check
        self.one = self.graph.one
        self.unit: Term = (self.one, self.one)

    def constant(self, value: float) -> Form:
        return Form({self.unit: value} if value else {})

    def of(self, node: Node) -> Form:
        return Form({(self.one, node) if node.degree else (node, self.one): 1.0})

    def number(self, form: Form) -> float | None:
        """The form's value if it is a constant."""
        if len(form.terms) > 1:
            return None
        return form.terms.get(self.unit) if form.terms else 0.0

    def add(self, forms: Iterable[Form]) -> Form:
        self.check()
        terms: dict[Term, float] = {}
        for form in forms:
            for term, coefficient in form.terms.items():
                if term in terms:  # What rounding leaves of a zero could make a free variable unbounded.
                    total = terms[term] + coefficient
                    terms[term] = 0.0 if abs(total) < tol.CANCELLED * abs(coefficient) else total
                else:
                    terms[term] = coefficient
        if 0.0 in terms.values():
            terms = {term: c for term, c in terms.items() if c}
        return Form(terms)

    def scale(self, form: Form, factor: float) -> Form:
        if factor == 1:
            return form
        return Form({term: c * factor for term, c in form.terms.items()} if factor else {})

    def subtract(self, a: Form, b: Form) -> Form:
        return self.add((a, self.scale(b, -1.0)))

    def multiply(self, a: Form, b: Form) -> Form:
        for this, other in ((a, b), (b, a)):
            number = self.number(this)
            if number is not None:
                return self.scale(other, number)
        a, b = (f if f.has_variables else self._single(f) for f in (a, b))
        if len(a.terms) > 1 and len(b.terms) > 1:
            a, b = self._single(a), self._single(b)
        return self.distribute(a, b)

    def distribute(self, a: Form, b: Form) -> Form:
        """The product, multiplied out term by term."""
        product = self.graph.product
        terms: dict[Term, float] = {}
        for (f, h), c in a.terms.items():
            for (g, k), d in b.terms.items():
                term = (product(f, g), product(h, k))
                terms[term] = terms.get(term, 0.0) + c * d
        return Form(terms)

    def power(self, base: Form, exponent: Form) -> Form:
        number = self.number(exponent)
        if number == 0:
            return self.constant(1.0)
        if number == 1:
            return base
        if number is not None and number.is_integer() and len(base.terms) == 1:
            (((f, h), c),) = base.terms.items()
            power = self.graph.constant(number)
            f, h = (n if n is self.one else self.graph.node("pow", (n, power)) for n in (f, h))
            return Form({(f, h): c**number})
        if exponent.has_variables and not base.has_variables:
            return self.apply("exp", self.multiply(self.apply("log", base), exponent))
        return self.apply("pow", base, exponent)

    def apply(self, op: str, *args: Form) -> Form:
        numbers = [self.number(a) for a in args]
        if None in numbers:
            return self.of(self.graph.node(op, tuple(self.node(a) for a in args)))
        with np.errstate(all="ignore"):
            value = float(NUMPY[op](*np.array(numbers)))
        return self.constant(value)

    def node(self, form: Form) -> Node:
        """The whole form as one node."""
        if form._node is None:
            offset = form.terms.get(self.unit, 0.0)
            parts = [(self.graph.product(*t), c) for t, c in form.terms.items() if t != self.unit]
            parts.sort(key=lambda part: part[0].order)
            if not parts:
                form._node = self.graph.constant(offset)
            elif len(parts) == 1 and parts[0][1] == 1 and not offset:
                form._node = parts[0][0]
            else:
                nodes, coefficients = zip(*parts, strict=True)
                form._node = self.graph.node("sum", nodes, (offset, coefficients))
        return form._node

    def form(self, node: Node) -> Form:
        """The inverse of `node`: an affine or separable node as a sum of terms."""
        if node.op == "const":
            return self.constant(node.value)
        if node.op == "sum" and node.degree:
            offset, coefficients = node.value
            parts = (self.scale(self.form(a), c) for a, c in zip(node.args, coefficients, strict=True))
            return self.add((self.constant(offset), *parts))
        if node.op == "mul" and node.degree and any(a.is_feature for a in node.args):
            return self.distribute(*(self.form(a) for a in node.args))
        return self.of(node)

    def substitute(self, form: Form, variable: Node, value: float) -> Form:
        """The form with a variable replaced by a number."""
        algebra: Algebra = {
            **{name: partial(self.apply, name) for name in NUMPY},
            "const": self.constant,
            "mul": self.multiply,
            "pow": self.power,
            "sum": lambda b, scales, args: self.add([self.constant(b), *map(self.scale, args, scales)]),
        }
        parts = []
        for (f, h), c in form.terms.items():
            tape = Tape([h])
            at = {v.value: self.constant(value) if v is variable else self.of(v) for v in tape.variables}
            factor = tape.run(algebra, at, [self.of(feature) for feature in tape.features])[h]
            parts.append(self.distribute(Form({(f, self.one): c}), factor))
        return self.add(parts)

    def _single(self, form: Form) -> Form:
        return form if len(form.terms) == 1 else self.of(self.node(form))
