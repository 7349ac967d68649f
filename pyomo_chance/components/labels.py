"""Matching the labels of Series, DataFrames and dicts to the indices of a component."""

import logging
import numbers
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core import ModelError

Axes = Sequence[Sequence[Any]]
"""The members of each index set. A scalar component has none."""


def loosely(label: Any) -> str:
    """A label as it is compared where nothing has it exactly: as text, whatever its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).removeprefix("# ")


def few(items: Sequence[Any]) -> str:
    return ", ".join(repr(item) for item in items[:5]) + (", ..." if len(items) > 5 else "")


def labels_of(data: Any) -> Any:
    """The keys of a dict or the index of a pandas object. Anything else has None."""
    if isinstance(data, Mapping):
        return list(data)
    return data.index if hasattr(data, "iloc") else None


def counts(labels: Sequence[Any], starts: tuple[int, ...] = (0,)) -> bool:
    """Whether labels only count their positions."""
    return any(
        all(isinstance(a, numbers.Integral) and a == i for i, a in enumerate(labels, s)) for s in starts
    )


def matched(labels: Sequence[Any], keys: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The label that stands for each key, and the keys that have none."""
    known, similar = set(labels), dict[str, list[Any]]()
    for label in labels if not known.issuperset(keys) else ():
        similar.setdefault(loosely(label), []).append(label)
    found = [
        similar[loosely(k)][0] if k not in known and len(similar.get(loosely(k), ())) == 1 else k
        for k in keys
    ]
    return found, [key for key in (keys if len(set(found)) < len(found) else found) if key not in known]


def positions(labels: Sequence[Any], keys: Sequence[Any], subject: str) -> list[int]:
    """Where each key's value stands. `subject` starts a message, as in "RandomParam 'd' has a scale"."""
    found, missing = matched(labels, keys)
    if not missing:
        times, place = Counter(labels), {label: i for i, label in enumerate(labels)}
        for label in (label for label in found if times[label] > 1):
            raise ModelError(f"{subject} with the label {label!r} {times[label]} times. Keep one of each.")
        return [place[label] for label in found]
    # Where one side is only numbered, the labels cannot have been meant as the indices.
    unrelated, numbered = len(missing) == len(keys), counts(keys, (0, 1))
    if counts(labels) or (numbered and unrelated and len(labels) == len(keys)):
        return list(range(len(labels)))
    whole = all(isinstance(label, numbers.Integral) for label in labels)
    if whole and len(labels) == len(keys) and (unrelated or (numbered and list(labels) == sorted(labels))):
        logging.getLogger("pyomo_chance").warning(
            "%s whose labels %s are not the indices %s, so it goes by position. Pass an array to confirm.",
            *(subject, few(labels), few(keys)),
        )
        return list(range(len(labels)))
    raise ModelError(
        f"{subject} with no label for index {few(missing)}; the labels are {few(labels)}. Rename "
        "them, or pass an array to match by position."
    )


def by_index(data: Any, keys: Sequence[Any], axes: Axes, subject: str) -> Any:
    """Labelled values as an array in the order of the indices: flat, or with one axis per set."""
    labels = labels_of(data)
    if labels is None:
        return data
    labels, values = list(labels), np.asarray(list(data.values()) if isinstance(data, Mapping) else data)
    if not axes:
        return values
    if hasattr(data, "columns"):
        return _table_by_index(values, labels, list(data.columns), keys, axes, subject)
    if len(axes) > 1 and matched(labels, keys)[1]:
        # Values for the members of one set hold for all members of the others.
        fitting = [k for k, axis in enumerate(axes) if not matched(labels, axis)[1]]
        if counts(labels) and len(labels) in (len(keys), len(axes[-1])) and len(axes) - 1 not in fitting:
            return values
        if fitting and values.ndim == 1:
            k = max(fitting, key=lambda k: (len(axes[k]) == len(labels), k))
            return values[positions(labels, axes[k], subject)].reshape(-1, *[1] * (len(axes) - 1 - k))
        if len(labels) != len(keys) and not isinstance(labels[0] if labels else (), tuple):
            keys = axes[0 if values.ndim > 1 else -1]
    return values[positions(labels, keys, subject)]


def _table_by_index(
    values: Any, rows: list[Any], columns: list[Any], keys: Sequence[Any], axes: Axes, subject: str
) -> Any:
    """Rows and columns stand for the last two sets, unless their labels fit the other way round."""
    if len(axes) == 1:
        if 1 in values.shape and not isinstance(keys[0], tuple):
            return values.ravel()[positions(rows if len(columns) == 1 else columns, keys, subject)]
        return values.ravel()[positions([(i, j) for i in rows for j in columns], keys, subject)]

    def fit(first: list[Any], second: list[Any]) -> int:
        return sum(not counts(a) and not matched(a, b)[1] for a, b in ((first, axes[-2]), (second, axes[-1])))

    if fit(columns, rows) > fit(rows, columns):
        values, rows, columns = values.T, columns, rows
    for k, labels in ((-2, rows), (-1, columns)):
        # A single row or column whose label is no member holds for all members.
        if len(labels) > 1 or not matched(axes[k], labels)[1]:
            values = values.take(positions(labels, axes[k], subject), axis=k)
    return values
