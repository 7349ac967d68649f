"""Comparing two equally long sequences of row labels, each a list or a pandas Index."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Ints
from .labels import normalise_label


@dataclass
class RowMatch:
    """How the row labels of an input relate to those of a leader, which sets the order of the scenarios.

    Attributes:
        same: Whether both name the same scenarios, one to one.
        order: The input's row for each of the leader's, if they are the same but in another order.
        clash: If they are not the same, a label that both have in different rows, if there is one.
        source: The array that was last brought into the leader's order.
        reordered: The copy of `source` in that order, which is kept so that it is made only once.
    """

    same: bool
    order: Ints | None = None
    clash: Any = None
    source: np.ndarray | None = None
    reordered: np.ndarray | None = None


def compare_row_labels(leader: Any, labels: Any) -> RowMatch:
    """Match labels to those of a leader: exactly or, failing that, as normalised text."""
    if leader is labels or (hasattr(leader, "equals") and leader.equals(labels)):
        return RowMatch(same=True)
    if _are_different_kinds(leader, labels) or _are_different_kinds(labels, leader):
        return RowMatch(same=False)

    clash = None
    for leader_list, label_list in _comparable_lists(leader, labels):
        if leader_list == label_list:
            return RowMatch(same=True)
        row_of = {label: row for row, label in enumerate(label_list)}
        order = np.array([row_of.get(label, -1) for label in leader_list])
        is_permutation = order.min() >= 0 and np.bincount(order).max() == 1
        if is_permutation:
            return RowMatch(same=True, order=order)
        for row in np.flatnonzero(order >= 0):
            if leader_list[row] != label_list[row]:
                clash = leader[row]
                break
    return RowMatch(same=False, clash=clash)


def dtype_kind(labels: Any) -> str:
    """Return NumPy's code for the labels' type: "i" for integers, "M" for dates and "O" for objects."""
    return getattr(getattr(labels, "dtype", None), "kind", "O")


def _are_different_kinds(first: Any, second: Any) -> bool:
    """Return whether the first labels are integers or dates, and the second clearly something else.

    Numbers, dates and names never match each other, so this spares long tables the full comparison.
    """
    if dtype_kind(first) not in "iM":
        return False
    if dtype_kind(second) in "iM":
        return dtype_kind(first) != dtype_kind(second)
    first_character = str(second[0]).strip(" -")[:1]
    return not first_character.isdigit()


def _comparable_lists(first: Any, second: Any) -> Iterator[tuple[list[Any], list[Any]]]:
    """Yield both sequences as lists: as they are, and then as text if either may hold some."""
    first_levels = getattr(first, "names", ())
    second_levels = getattr(second, "names", ())
    if len(set(first_levels)) == len(second_levels) > 1 and set(first_levels) == set(second_levels):
        # Both are MultiIndexes with the same level names, perhaps in another order.
        second = second.reorder_levels(first_levels)

    first_dtype = getattr(first, "dtype", np.dtype(object))
    second_dtype = getattr(second, "dtype", np.dtype(object))
    if first_dtype.kind == "M" and first_dtype == second_dtype:
        # Dates are much faster to compare as numbers.
        first = first.asi8
        second = second.asi8
    yield list(first), list(second)
    if "O" in (first_dtype.kind, second_dtype.kind):
        yield _as_text(first), _as_text(second)


def _as_text(labels: Any) -> list[str]:
    """Normalise labels to text in which a timestamp at midnight equals its date."""
    return [normalise_label(label).removesuffix(" 00:00:00") for label in labels]
