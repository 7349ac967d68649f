"""Converting what users pass as samples or probabilities to checked arrays.

In this module `keys` are a RandomParam's indices, `axes` the members of its sets, and `owner` the
component's title in messages.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..core import Floats, ModelError, tolerances as tol
from .labels import Axes, format_first_items, in_index_order, labels_of, match_labels
from .rows import RowLabels, check_row_labels, in_leader_order, split_row_labels


def as_samples(samples: Any, keys: Sequence[Any], axes: Axes, owner: str) -> tuple[Floats, RowLabels | None]:
    """Convert any accepted kind of samples to an array with a row per scenario and a column per key.

    Returns:
        The read-only array, and the labels of its rows if it has any. A float array is not copied.

    Raises:
        ModelError: If the samples are empty, are not finite numbers, or do not fit the indices.
    """
    if isinstance(samples, Mapping):
        column_labels = _column_labels(list(samples), keys, axes, owner)
        array, row_labels = _stack_columns({label: samples[label] for label in column_labels}, owner)
    else:
        _, row_labels = split_row_labels(samples)
        if not hasattr(samples, "columns"):
            array = _read_by_position(samples, keys, axes, owner)
        elif _is_without_header(samples):
            array = _read_by_position(samples.to_numpy(), keys, axes, owner)
        else:
            array = _read_frame(samples, keys, axes, owner)

    if len(array) == 0:
        raise ModelError(f"{owner} has no scenarios. Pass at least one row of samples.")
    array = array.reshape(len(array), len(keys))
    _check_finite(array, keys, owner)
    # Only a view is made read-only, as the array may be the user's own.
    view = array.view()
    view.flags.writeable = False
    return view, row_labels


def as_probabilities(probabilities: Any, owner: str) -> Floats:
    """Check scenario probabilities, and return a copy that is rescaled to sum to one."""
    weights = np.array(_as_floats(probabilities, owner, "probabilities"), dtype=float)
    if weights.ndim != 1 or len(weights) == 0:
        raise ModelError(f"{owner} has probabilities of shape {weights.shape}. Pass one number per scenario.")
    invalid = np.flatnonzero(~(weights >= 0) | np.isinf(weights))
    if len(invalid):
        scenario = invalid[0]
        kind = "negative" if weights[scenario] < 0 else "non-finite"
        raise ModelError(
            f"{owner} has a {kind} probability, {weights[scenario]:g}, for scenario {scenario} (counting "
            "from 0). Give every scenario a weight between 0 and 1."
        )
    total = math.fsum(weights)
    if abs(total - 1) > tol.WEIGHT_SUM:
        raise ModelError(
            f"{owner} has probabilities that sum to {total:g}, not 1. If they are relative "
            "weights or counts, divide them by their sum."
        )
    return weights / total


def _is_without_header(frame: Any) -> bool:
    """Return whether a DataFrame was read from a file without a header, and still has numbered columns."""
    if not getattr(frame, "attrs", {}).get("positional"):
        return False
    return list(frame.columns) == list(range(len(frame.columns)))


def _read_frame(frame: Any, keys: Sequence[Any], axes: Axes, owner: str) -> Floats:
    """Return the columns of a DataFrame that belong to the keys, in their order."""
    all_labels = list(frame.keys())
    column_labels = _column_labels(all_labels, keys, axes, owner)
    if column_labels != all_labels:
        frame = frame[column_labels]
    array = _as_floats(frame, owner)
    if array.shape[1] != len(keys):
        raise ModelError(f"{owner} has samples with a repeated column label. Keep one of each.")
    return array


def _read_by_position(samples: Any, keys: Sequence[Any], axes: Axes, owner: str) -> Floats:
    """Convert an array or a sequence of scenarios. A scenario that is a Series or a dict goes by label."""
    if isinstance(samples, Iterator):
        samples = list(samples)
    if isinstance(samples, (list, tuple)) and samples and labels_of(samples[0]) is not None:
        samples = [in_index_order(scenario, keys, axes, f"{owner} has a scenario") for scenario in samples]
    array = _as_floats(samples, owner)

    index_shape = tuple(map(len, axes))
    is_single_column = array.ndim == 1 and len(keys) == 1
    fits = is_single_column or array.shape[1:] in (index_shape, (len(keys),))
    if array.ndim == 0 or not fits:
        raise ModelError(_wrong_shape_message(array.shape, index_shape, owner))
    return array


def _wrong_shape_message(shape: tuple[int, ...], index_shape: tuple[int, ...], owner: str) -> str:
    """Describe samples of the wrong shape, and suggest a transpose where that would fit."""
    expected = "scenarios,"
    if index_shape:
        expected += " " + ", ".join(map(str, index_shape))
    message = f"{owner} needs samples of shape ({expected}), but they have shape {shape}. "
    if index_shape and len(shape) > 1 and shape[:-1] in (index_shape, (math.prod(index_shape),)):
        return message + "Axis 0 is the scenario: transpose the array."
    return message + "Give one row per scenario and one column per index."


def _column_labels(labels: list[Any], keys: Sequence[Any], axes: Axes, owner: str) -> list[Any]:
    """Return the label of each key's column. A scalar RandomParam takes the only column."""
    if not axes:
        if len(labels) != 1:
            raise ModelError(
                f"{owner} has no index, but its samples have {len(labels)} columns. Pass one "
                "column, or index the param by a set of the column labels."
            )
        return labels
    matches, missing = match_labels(labels, keys)
    if missing:
        raise ModelError(
            f"{owner} has no column of samples for index {format_first_items(missing)}; the columns are "
            f"{format_first_items(labels)}. Tables are matched by label: rename the columns, or pass an "
            "array to match by position."
        )
    return matches


def _stack_columns(table: Mapping[Any, Any], owner: str) -> tuple[Floats, RowLabels | None]:
    """Join separate columns into one array, with their rows matched by label, and return its row labels."""
    keys = list(table)
    values, row_labels = zip(*map(split_row_labels, table.values()), strict=True)
    columns = [_as_floats(column, owner) for column in values]
    for key, column in zip(keys, columns, strict=True):
        if column.ndim != 1 or column.shape != columns[0].shape:
            raise ModelError(
                f"{owner} has samples of shape {column.shape} for index {key!r} and "
                f"{columns[0].shape} for {keys[0]!r}. Give every index one number per scenario."
            )

    leader = None
    if len(columns[0]):
        titles = [f"{owner} at index {key!r}" for key in keys]
        leader, warnings = check_row_labels(list(zip(titles, row_labels, strict=True)))
        if warnings:
            logging.getLogger("pyomo_chance").warning("%s", warnings[0])
    ordered = [
        in_leader_order(column, rows, leader) for column, rows in zip(columns, row_labels, strict=True)
    ]
    return np.column_stack(ordered), leader


def _as_floats(values: Any, owner: str, what: str = "samples") -> Floats:
    """Convert values to a float array. A float32 or float64 array is not copied; masked entries are NaN."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if isinstance(values, Iterator):
            values = list(values)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":  # NumPy would cast complex numbers, durations and dates to floats.
            raise TypeError(f"they have type {array.dtype}")
        if array.dtype in (np.float32, np.float64):
            return array
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{owner} has {what} that are not a rectangular array of real numbers ({error}). "
            "Pass numbers only, with the same count in every row."
        ) from None


def _check_finite(array: Floats, keys: Sequence[Any], owner: str) -> None:
    """Raise an error that names the first NaN or infinite sample, if there is one."""
    # Row sums find the suspects without a mask as large as the data. A sum can also overflow, so the
    # entries of each suspect are then checked.
    with np.errstate(all="ignore"):
        row_sums = array @ np.ones(len(keys), dtype=array.dtype)
    suspects = np.flatnonzero(~np.isfinite(row_sums))
    for scenario in suspects:
        columns = np.flatnonzero(~np.isfinite(array[scenario]))
        if len(columns) == 0:
            continue
        key = keys[columns[0]]
        kind = "a NaN" if np.isnan(array[scenario, columns[0]]) else "an infinite"
        where = "" if key is None else f" at index {key!r}"
        raise ModelError(
            f"{owner} has {kind} sample{where} in scenario {scenario} (counting from 0); {len(suspects)} of "
            f"{len(array)} scenarios are affected. Samples must be finite: remove those rows from every "
            "RandomParam, or fill them in."
        )
