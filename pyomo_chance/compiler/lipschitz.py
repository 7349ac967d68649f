"""The Lipschitz constant, with respect to the random data, of a form that is piecewise affine in them.

If a form is the maximum of affine *pieces* `slope(x) @ data + offset(x)`, its Lipschitz constant is the
largest dual norm of any slope. The slopes are forms in the variables, and so is the constant.

A sum of maxima has one piece for each combination of their pieces. To avoid listing these, the summands are
kept in *groups* that share no data. The norm is then maximised in each group on its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from ..program.forms import Form, FormAlgebra
from ..program.graph import Node
from ..program.numeric import NONSMOOTH_FUNCTIONS

# A sum of maxima that share data has a piece for each combination, a number that grows exponentially.
# A form with more pieces than this is refused.
MAX_PIECES = 4096

# The slope of one affine piece: the coefficient of each data node.
Slope = dict[Node, Form]


class NotPiecewiseAffine(Exception):
    """A form is not a maximum of functions that are affine in the data. The message completes "it ..."."""


@dataclass(eq=False)
class _Group:
    """A maximum of affine pieces, and the data nodes that occur in them."""

    data: set[Node]
    pieces: list[Slope]


def slope_groups(form: Form, forms: FormAlgebra) -> list[list[Slope]]:
    """Write a form as a sum of maxima that share no data, and return the slopes of each maximum's pieces.

    Raises:
        NotPiecewiseAffine: If the form has another shape, or has recourse.
    """
    if form.recourse:
        raise NotPiecewiseAffine("has recourse")
    group_of: dict[Node, _Group] = {}
    for pieces in _summands(form, forms):
        data = {entry for slope in pieces for entry in slope}
        overlapping = dict.fromkeys(group_of[entry] for entry in _sorted_nodes(data) if entry in group_of)
        for other in overlapping:
            data = data | other.data
            pieces = _sum_of_maxima(pieces, other.pieces, forms)
        group_of.update(dict.fromkeys(_sorted_nodes(data), _Group(data, pieces)))
    return [group.pieces for group in dict.fromkeys(group_of.values())]


def all_slopes(form: Form, forms: FormAlgebra) -> list[Slope]:
    """Write a form as one maximum of affine pieces, and return their slopes."""
    pieces: list[Slope] = [{}]
    for group in slope_groups(form, forms):
        if len(group) > 1:
            pieces = _sum_of_maxima(pieces, group, forms)
        else:
            pieces = [{**slope, **group[0]} for slope in pieces]
    return pieces


def lipschitz_constant(
    groups: list[list[Slope]], dual_norm: float, forms: FormAlgebra, maximum: Callable[[Sequence[Form]], Form]
) -> Form:
    """Return the largest dual norm of a slope, over all combinations of one piece from each group.

    Args:
        groups: The result of `slope_groups`.
        dual_norm: 1, 2 or infinity.
        forms: The arithmetic on forms.
        maximum: Returns a form that is at least each of the given forms.
    """

    def with_both_signs(entries: Sequence[Form]) -> list[Form]:
        return [forms.scale(entry, sign) for entry in entries for sign in (1.0, -1.0)]

    def norm(entries: Sequence[Form]) -> Form:
        if dual_norm == 1 or len(entries) < 2:
            return forms.add(maximum(with_both_signs([entry])) for entry in entries)
        squares = forms.add(forms.power(entry, forms.constant(2.0)) for entry in entries)
        return forms.power(squares, forms.constant(0.5))

    if dual_norm == math.inf:
        all_entries = [entry for group in groups for slope in group for entry in slope.values()]
        return maximum(with_both_signs(all_entries))

    affine_entries: list[Form] = []
    largest_norms = []
    for group in groups:
        if len(group) == 1:
            affine_entries += group[0].values()
        else:
            largest_norms.append(maximum([norm(list(slope.values())) for slope in group]))
    if dual_norm == 1:
        return forms.add([norm(affine_entries), *largest_norms])
    return maximum([norm(affine_entries + largest_norms)])


def _sorted_nodes(nodes: set[Node]) -> list[Node]:
    """Sort nodes by their creation, because the order of a set differs between runs."""
    return sorted(nodes, key=lambda node: node.order)


def _summands(form: Form, forms: FormAlgebra) -> Iterator[list[Slope]]:
    """Yield the slopes of the pieces of each summand that has data."""
    for (feature, factor), coefficient in form.terms.items():
        if feature.random and factor.random:
            raise NotPiecewiseAffine("multiplies random data by random data")
        if feature.random:
            yield from _weighted_summands(feature, Form({(forms.one, factor): coefficient}), forms)
        elif factor.random:
            yield from _weighted_summands(factor, Form({(forms.one, feature): coefficient}), forms)


def _weighted_summands(node: Node, weight: Form, forms: FormAlgebra) -> Iterator[list[Slope]]:
    """Yield the slopes of each summand of `weight * node`, where only the node has data."""
    random_args = [arg for arg in node.args if arg.random]
    if node.op == "data":
        yield [{node: weight}]
    elif node.op == "sum":
        _, coefficients = node.value
        for arg, coefficient in zip(node.args, coefficients, strict=True):
            if arg.random:
                yield from _weighted_summands(arg, forms.scale(weight, coefficient), forms)
    elif node.op == "mul" and len(random_args) == 1:
        other_arg = next(arg for arg in node.args if not arg.random)
        yield from _weighted_summands(random_args[0], forms.multiply(weight, forms.expand(other_arg)), forms)
    elif node.op in NONSMOOTH_FUNCTIONS:
        yield _slopes_of_kink(node, weight, forms)
    else:
        raise NotPiecewiseAffine("is nonlinear in the random data")


def _slopes_of_kink(kink: Node, weight: Form, forms: FormAlgebra) -> list[Slope]:
    """Return the slopes of `weight * kink` for an abs, max or min node. The product must be convex."""
    number = forms.constant_value(weight)
    if number is None:
        raise NotPiecewiseAffine(f"multiplies a {kink.op} of random data by a variable")
    if (number < 0) != (kink.op == "min"):
        raise NotPiecewiseAffine(f"has a {kink.op} that makes it the minimum, not the maximum, of its pieces")
    multipliers = [number]
    if kink.op == "abs":
        multipliers.append(-number)
    slopes = []
    for arg in kink.args:
        for multiplier in multipliers:
            slopes += all_slopes(forms.scale(forms.expand(arg), multiplier), forms)
    return _without_duplicates(slopes, forms)


def _sum_of_maxima(first: list[Slope], second: list[Slope], forms: FormAlgebra) -> list[Slope]:
    """Return the slopes of the sum of two maxima, which has a piece for each pair of their pieces."""
    if len(first) * len(second) > MAX_PIECES:
        raise NotPiecewiseAffine(f"adds so many maxima of the same data that it has over {MAX_PIECES} pieces")
    sums = []
    for left, right in product(first, second):
        shared = {entry: forms.add((left[entry], right[entry])) for entry in left if entry in right}
        sums.append({**left, **right, **shared})
    return _without_duplicates(sums, forms)


def _without_duplicates(slopes: list[Slope], forms: FormAlgebra) -> list[Slope]:
    slope_by_key = {}
    for slope in slopes:
        key = frozenset((entry, forms.to_node(coefficient)) for entry, coefficient in slope.items())
        slope_by_key[key] = slope
    return list(slope_by_key.values())
