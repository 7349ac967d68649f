"""Risk measures: expectations in closed form where there is one, and risk columns for the rest.

A method bounds a risk column from one side only, which is valid only if the model pushes the column against
that bound. The *direction* of a column is 1 if the model only gains when it falls, -1 if the model only gains
when it rises, and 0 if it must be exact.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ..core import Floats, ModelError
from ..program import Risk, Rows, Table
from ..program.forms import Form, FormAlgebra, Term
from ..program.graph import Node, Tape
from .columns import Auxiliary, RiskColumn
from .relations import branches

# Binds forms without variables to the model's scenarios.
Tabulate = Callable[[Sequence[Form]], Table]

# Lays out forms with the given names as rows. `Compiler.rows` is such a function.
LayOut = Callable[[Sequence[Form], Sequence[str]], Rows]

# A form of the model, with 1 if lower is better (a cost or an inequality), and 0 for an equation.
DirectedForm = tuple[Form, int]

AuxiliaryT = TypeVar("AuxiliaryT", bound=Auxiliary)


def split_expectation(form: Form, forms: FormAlgebra, tabulate: Tabulate, mass: Floats) -> tuple[Form, Form]:
    """Take the expectation of those terms of a form for which it has a closed form.

    These are the first-stage terms that separate, as `E[f(data) * h(x)] = E[f(data)] * h(x)`, and the
    quadratic ones such as `(data * x - 1)**2`, whose expectation follows from second moments.

    Args:
        form: The argument of the expectation.
        forms: The arithmetic on forms.
        tabulate: Gives the values of features in the scenarios.
        mass: Each scenario's probability times the number of scenarios.

    Returns:
        The expectation of these terms, and the other terms unchanged.
    """
    separable = {
        term: coefficient
        for term, coefficient in form.terms.items()
        if not (term[1].random or term[1].recourse)
    }
    features = list(dict.fromkeys(feature for feature, _ in separable if feature.random))
    means = {forms.one: 1.0}
    if features:
        table = tabulate([forms.from_node(feature) for feature in features])
        means.update(zip(features, table.mean_features(mass)[table.rows.feature].tolist(), strict=True))
    expectations = [
        Form({(forms.one, factor): coefficient * means[feature]})
        for (feature, factor), coefficient in separable.items()
    ]

    rest: dict[Term, float] = {}
    for (feature, factor), coefficient in form.terms.items():
        if factor.recourse:
            rest[feature, factor] = coefficient
        elif factor.random:
            operands = _separable_operands(factor, forms)
            if operands is None:
                rest[feature, factor] = coefficient
                continue
            left, right = operands
            weighted_left = forms.distribute(Form({(feature, forms.one): coefficient}), left)
            expectations.append(_mean_of_product(weighted_left, right, forms, tabulate, mass))
    return forms.add(expectations), Form(rest)


def _separable_operands(node: Node, forms: FormAlgebra) -> tuple[Form, Form] | None:
    """Return the two operands of a quadratic product or a square, if all of their terms separate."""
    if node.degree != 2 or node.op not in ("mul", "pow"):
        return None
    left = forms.expand(node.args[0])
    if node.op == "pow":
        right = forms.expand(node.args[0])
    else:
        right = forms.expand(node.args[1])
    if any(factor.random for _, factor in (*left.terms, *right.terms)):
        return None
    return left, right


def _mean_of_product(left: Form, right: Form, forms: FormAlgebra, tabulate: Tabulate, mass: Floats) -> Form:
    """Return the expectation of a product of two separable forms, from their features' second moments."""
    features = list(dict.fromkeys(feature for feature, _ in (*left.terms, *right.terms)))
    position = {feature: i for i, feature in enumerate(features)}
    table = tabulate([forms.from_node(feature) for feature in features])
    moments = np.zeros((len(features), len(features)))
    for chunk in table.slices(table.size):
        values = table.features(chunk)[table.rows.feature]
        moments += (values * mass[chunk]) @ values.T / table.size

    # There is a term for each pair of terms, so they are added up as they are made.
    def mean_terms() -> Iterator[Form]:
        product = forms.graph.product
        for (left_feature, left_factor), left_coefficient in left.terms.items():
            for (right_feature, right_factor), right_coefficient in right.terms.items():
                moment = float(moments[position[left_feature], position[right_feature]])
                term = (forms.one, product(left_factor, right_factor))
                yield Form({term: left_coefficient * right_coefficient * moment})

    return forms.add(mean_terms())


def compile_risks(
    columns: Sequence[RiskColumn], uses: Sequence[DirectedForm], forms: FormAlgebra, lay_out: LayOut
) -> list[Risk]:
    """Return the program's `Risk` for each risk column. `uses` has all forms of the model."""
    risks = []
    for column, direction in zip(columns, risk_directions(columns, uses), strict=True):
        if column.measure.is_mean or column.body.recourse:
            losses = [column.body]
        else:
            losses = branches(column.body, forms)
        rows = lay_out(losses, [column.name] * len(losses))
        risks.append(Risk(column.name, column.node.value, rows, column.measure, direction))
    return risks


def risk_directions(columns: Sequence[RiskColumn], uses: Sequence[DirectedForm]) -> list[int]:
    """Return the direction of each risk column. `uses` has all forms of the model.

    Raises:
        ModelError: If a measure other than the expectation has another direction than 1.
    """
    last_to_first = []
    for column, direction in column_directions(columns, uses):
        if not column.measure.is_mean and direction != 1:
            name = column.measure.name
            raise ModelError(
                f"The {column.name} is used in the nonconvex direction. {name} stresses the largest values, "
                "so it can only be minimised or bounded above, and not multiplied by a variable. For the "
                f"lower tail of a profit, write -{name}(-profit, ...)."
            )
        last_to_first.append(direction)
    return last_to_first[::-1]


def column_directions(
    columns: Sequence[AuxiliaryT], uses: Sequence[DirectedForm]
) -> Iterator[tuple[AuxiliaryT, int]]:
    """Yield each column with its direction, from the last column to the first.

    The body of a risk column has only earlier columns, so in this order all uses of a column are seen before
    its own turn. A column that nothing uses gets the direction 1.
    """
    if not columns:
        return
    signs: dict[Node, set[int]] = {column.node: set() for column in columns}
    for form, direction in uses:
        _record_signs(form, direction, signs)
    for column in reversed(columns):
        column_signs = signs[column.node]
        if not column_signs:
            direction = 1
        elif len(column_signs) == 1:
            (direction,) = column_signs
        else:
            direction = 0
        yield column, direction
        if isinstance(column, RiskColumn):
            _record_signs(column.body, direction, signs)


def unused_risks(columns: Sequence[RiskColumn], model_forms: Sequence[Form]) -> list[RiskColumn]:
    """Return the risk columns that the model's forms do not depend on, as under a weight of zero."""
    if not columns:
        return []
    signs: dict[Node, set[int]] = {column.node: set() for column in columns}
    for form in model_forms:
        _record_signs(form, 1, signs)
    for column in reversed(columns):
        if signs[column.node]:
            _record_signs(column.body, 1, signs)
    return [column for column in columns if not signs[column.node]]


def _record_signs(form: Form, direction: int, signs: dict[Node, set[int]]) -> None:
    """Record whether `direction * form` rises (1) or falls (-1) with each column, or may do both (0).

    `signs` has a set for the node of each column of interest, and gets an entry for each occurrence.
    """
    stack = []
    for (feature, factor), coefficient in form.terms.items():
        if feature.random:  # A random coefficient may have either sign.
            stack.append((factor, 0))
        elif coefficient > 0:
            stack.append((factor, direction))
        else:
            stack.append((factor, -direction))
    while stack:
        node, sign = stack.pop()
        if node in signs:
            signs[node].add(sign)
        elif node.op == "sum":
            _, coefficients = node.value
            for arg, coefficient in zip(node.args, coefficients, strict=True):
                arg_sign = sign if coefficient > 0 else -sign
                stack.append((arg, arg_sign))
        elif node.op in ("max", "min", "exp", "log"):  # These never fall as an argument rises.
            stack += [(arg, sign) for arg in node.args]
        elif node.degree > 1 or node.op == "mul":
            stack += [(variable, 0) for variable in Tape([node]).variables if variable in signs]
