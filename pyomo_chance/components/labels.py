"""Matching the labels of Series, DataFrames and dicts to the indices of a component.

In this module `labels` belong to the user's data, and `keys` are the component's indices in order.
A `subject` is the start of an error message, such as "RandomParam 'd' has a distribution parameter 'loc'".
"""

import logging
import numbers
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..core import ModelError

# The members of each of a component's index sets. A scalar component has no axes.
Axes = Sequence[Sequence[Any]]


class LabelMatch(NamedTuple):
    """The result of looking for each key among some labels.

    Attributes:
        labels: The label that stands for each key. It is meaningful only if nothing is missing.
        missing: The keys that have no label of their own.
    """

    labels: list[Any]
    missing: list[Any]


def normalise_label(label: Any) -> str:
    """Normalise a label to text that ignores its case, its spacing and a leading comment sign."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(text.split()).removeprefix("# ")


def format_first_items(items: Sequence[Any]) -> str:
    """Format the first five items for a message."""
    text = ", ".join(repr(item) for item in items[:5])
    if len(items) > 5:
        text += ", ..."
    return text


def labels_of(data: Any) -> Any:
    """Return the keys of a dict, the index of a pandas object, or None for anything else."""
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "iloc"):
        return data.index
    return None


def counts_from(labels: Sequence[Any], start: int) -> bool:
    """Return whether the labels are the integers `start`, `start + 1` and so on."""
    return all(isinstance(label, numbers.Integral) and label == i for i, label in enumerate(labels, start))


def is_numbering(keys: Sequence[Any]) -> bool:
    """Return whether an index set only counts from 0 or from 1."""
    return counts_from(keys, 0) or counts_from(keys, 1)


def match_labels(labels: Sequence[Any], keys: Sequence[Any]) -> LabelMatch:
    """Find each key's label: the equal one, or else the only one that is equal after normalising."""
    known = set(labels)
    labels_by_text: dict[str, list[Any]] = {}
    if not known.issuperset(keys):
        for label in labels:
            labels_by_text.setdefault(normalise_label(label), []).append(label)

    matches = list(keys)
    for i, key in enumerate(keys):
        if key not in known:
            similar = labels_by_text.get(normalise_label(key), [])
            if len(similar) == 1:
                matches[i] = similar[0]

    if len(set(matches)) < len(matches):
        # Two keys would share a label, so only exact matches count.
        return LabelMatch(matches, [key for key in keys if key not in known])
    return LabelMatch(matches, [label for label in matches if label not in known])


def _has_all(labels: Sequence[Any], keys: Sequence[Any]) -> bool:
    """Return whether every key has a label."""
    return not match_labels(labels, keys).missing


def key_positions(labels: Sequence[Any], keys: Sequence[Any], subject: str) -> list[int]:
    """Return the position of each key's value among labelled values.

    If some key has no label, and the labels cannot have been meant as the indices, all values are
    taken in their given order.

    Raises:
        ModelError: If a key's label is repeated, or is missing in any other case.
    """
    matches, missing = match_labels(labels, keys)
    if not missing:
        occurrences = Counter(labels)
        for label in matches:
            if occurrences[label] > 1:
                raise ModelError(
                    f"{subject} with the label {label!r} {occurrences[label]} times. Keep one of each."
                )
        position_of = {label: i for i, label in enumerate(labels)}
        return [position_of[label] for label in matches]

    given_order = list(range(len(labels)))
    has_same_length = len(labels) == len(keys)
    no_key_matches = len(missing) == len(keys)
    keys_only_count = is_numbering(keys)
    # Where one side is only numbered, the labels cannot have been meant as the indices.
    if counts_from(labels, 0) or (keys_only_count and no_key_matches and has_same_length):
        return given_order

    are_integers = all(isinstance(label, numbers.Integral) for label in labels)
    are_ascending_numbers = are_integers and keys_only_count and list(labels) == sorted(labels)
    if has_same_length and are_integers and (no_key_matches or are_ascending_numbers):
        logging.getLogger("pyomo_chance").warning(
            "%s whose labels %s are not the indices %s, so it goes by position. Pass an array to confirm.",
            subject,
            format_first_items(labels),
            format_first_items(keys),
        )
        return given_order
    raise ModelError(
        f"{subject} with no label for index {format_first_items(missing)}; the labels are "
        f"{format_first_items(labels)}. Rename them, or pass an array to match by position."
    )


def in_index_order(data: Any, keys: Sequence[Any], axes: Axes, subject: str) -> Any:
    """Arrange labelled values in the order of a component's indices.

    Returns:
        An array that is flat, or that broadcasts to one axis per index set. Data without labels are
        returned as they are.
    """
    labels = labels_of(data)
    if labels is None:
        return data
    labels = list(labels)
    if isinstance(data, Mapping):
        values = np.asarray(list(data.values()))
    else:
        values = np.asarray(data)
    if not axes:
        return values
    if hasattr(data, "columns"):
        return _table_in_index_order(values, labels, list(data.columns), keys, axes, subject)
    if len(axes) > 1 and not _has_all(labels, keys):
        return _along_one_set(values, labels, keys, axes, subject)
    return values[key_positions(labels, keys, subject)]


def _along_one_set(
    values: np.ndarray, labels: list[Any], keys: Sequence[Any], axes: Axes, subject: str
) -> np.ndarray:
    """Arrange values whose labels are not the full indices of a component with several sets.

    Values for the members of one set hold for all members of the other sets.
    """
    last_axis = len(axes) - 1
    matching_axes = [k for k, members in enumerate(axes) if _has_all(labels, members)]
    fits_by_position = len(labels) in (len(keys), len(axes[last_axis]))
    if counts_from(labels, 0) and fits_by_position and last_axis not in matching_axes:
        return values
    if matching_axes and values.ndim == 1:
        # Prefer a set that uses all the labels, and then the later set.
        axis = max(matching_axes, key=lambda k: (len(axes[k]) == len(labels), k))
        trailing_shape = [1] * (last_axis - axis)
        return values[key_positions(labels, axes[axis], subject)].reshape(-1, *trailing_shape)

    if labels and len(labels) != len(keys) and not isinstance(labels[0], tuple):
        # The labels are meant for one set: the first if each has a row of values, and else the last.
        keys = axes[0] if values.ndim > 1 else axes[last_axis]
    return values[key_positions(labels, keys, subject)]


def _table_in_index_order(
    values: np.ndarray, rows: list[Any], columns: list[Any], keys: Sequence[Any], axes: Axes, subject: str
) -> np.ndarray:
    """Arrange the values of a DataFrame with the given row and column labels.

    Rows and columns stand for the last two sets, unless their labels fit better the other way round.
    With only one set, the table is a single row or column, or the set consists of pairs.
    """
    if len(axes) == 1:
        if 1 not in values.shape or isinstance(keys[0], tuple):
            labels = list(product(rows, columns))
        elif len(columns) == 1:
            labels = rows
        else:
            labels = columns
        return values.ravel()[key_positions(labels, keys, subject)]

    fit_as_given = _names_members(rows, axes[-2]) + _names_members(columns, axes[-1])
    fit_transposed = _names_members(columns, axes[-2]) + _names_members(rows, axes[-1])
    labels_by_axis = {-2: rows, -1: columns}
    if fit_transposed > fit_as_given:
        values = values.T
        labels_by_axis = {-2: columns, -1: rows}
    for axis, labels in labels_by_axis.items():
        # A single row or column whose label is no member holds for all members.
        if len(labels) > 1 or _has_all(axes[axis], labels):
            values = values.take(key_positions(labels, axes[axis], subject), axis=axis)
    return values


def _names_members(labels: list[Any], members: Sequence[Any]) -> bool:
    """Return whether the labels include all members of a set, and are not just pandas' default ones."""
    return not counts_from(labels, 0) and _has_all(labels, members)
