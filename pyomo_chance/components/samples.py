"""From what users pass as samples or probabilities to checked arrays."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..core import Floats, ModelError, tolerances as tol
from .labels import Axes, by_index, few, labels_of, matched
from .rows import RowLabels, checked_leader, in_order, split


def as_samples(samples: Any, keys: Sequence[Any], axes: Axes, owner: str) -> tuple[Floats, RowLabels | None]:
    """A (scenarios, len(keys)) array and its rows' labels. A float array is not copied."""
    shape, rows = tuple(map(len, axes)), None if isinstance(samples, Mapping) else split(samples)[1]
    headerless = hasattr(samples, "columns") and getattr(samples, "attrs", {}).get("positional")
    if headerless and list(samples.columns) == list(
        range(len(samples.columns))
    ):  # Its columns have not been named since.
        samples = samples.to_numpy()
    if isinstance(samples, Mapping) or hasattr(samples, "columns"):
        columns = _columns(list(samples.keys()), keys if shape else None, owner)
        if isinstance(samples, Mapping):
            array, rows = _stacked({label: samples[label] for label in columns}, owner)
        else:
            array = _numbers(samples if list(samples.keys()) == columns else samples[columns], owner)
            if array.shape[1] != len(keys):
                raise ModelError(f"{owner} has samples with a repeated column label. Keep one of each.")
    else:
        samples = list(samples) if isinstance(samples, Iterator) else samples
        if isinstance(samples, (list, tuple)) and samples and labels_of(samples[0]) is not None:
            samples = [by_index(row, keys, axes, f"{owner} has a scenario") for row in samples]
        array = _numbers(samples, owner)
        fits = array.shape[1:] in (shape, (len(keys),)) or (array.ndim == 1 and len(keys) == 1)
        if array.ndim == 0 or not fits:
            raise ModelError(_shape_message(array.shape, shape, owner))
    if not len(array):
        raise ModelError(f"{owner} has no scenarios. Pass at least one row of samples.")
    array = array.reshape(len(array), len(keys))
    check_finite(array, keys, owner)
    view = array.view()
    view.flags.writeable = False
    return view, rows


def check_finite(array: Floats, keys: Sequence[Any], owner: str) -> None:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(array @ np.ones(len(keys), dtype=array.dtype)))
    for scenario in suspects:
        for column in np.flatnonzero(~np.isfinite(array[scenario]))[:1]:
            value = array[scenario, column]
            where = "" if keys[column] is None else f" at index {keys[column]!r}"
            raise ModelError(
                f"{owner} has {'a NaN' if np.isnan(value) else 'an infinite'} sample{where} in "
                f"scenario {scenario} (counting from 0); {len(suspects)} of {len(array)} scenarios "
                "are affected. Samples must be finite: remove those rows from every RandomParam, "
                "or fill them in."
            )


def as_probabilities(probabilities: Any, owner: str) -> Floats:
    """Scenario probabilities that sum to one exactly."""
    weights = np.array(_numbers(probabilities, owner, "probabilities"), dtype=float)
    if weights.ndim != 1 or not len(weights):
        raise ModelError(f"{owner} has probabilities of shape {weights.shape}. Pass one number per scenario.")
    for bad in np.flatnonzero(~(weights >= 0) | np.isinf(weights))[:1]:
        kind = "negative" if weights[bad] < 0 else "non-finite"
        raise ModelError(
            f"{owner} has a {kind} probability, {weights[bad]:g}, for scenario {bad} (counting "
            "from 0). Give every scenario a weight between 0 and 1."
        )
    total = math.fsum(weights)
    if abs(total - 1) > tol.WEIGHT_SUM:
        raise ModelError(
            f"{owner} has probabilities that sum to {total:g}, not 1. If they are relative "
            "weights or counts, divide them by their sum."
        )
    return weights / total


def _numbers(values: Any, owner: str, what: str = "samples") -> Floats:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(list(values) if isinstance(values, Iterator) else values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"they have type {array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{owner} has {what} that are not a rectangular array of real numbers ({error}). "
            "Pass numbers only, with the same count in every row."
        ) from None


def _columns(labels: list[Any], keys: Sequence[Any] | None, owner: str) -> list[Any]:
    """The label of each index's column. A scalar param has no `keys`, and takes the only column."""
    if keys is None and len(labels) != 1:
        raise ModelError(
            f"{owner} has no index, but its samples have {len(labels)} columns. Pass one "
            "column, or index the param by a set of the column labels."
        )
    found, missing = matched(labels, labels if keys is None else keys)
    if missing:
        raise ModelError(
            f"{owner} has no column of samples for index {few(missing)}; the columns are "
            f"{few(labels)}. Tables are matched by label: rename the columns, or pass an "
            "array to match by position."
        )
    return found


def _stacked(table: Mapping[Any, Any], owner: str) -> tuple[Floats, RowLabels | None]:
    """Separate columns as one array, with their rows matched."""
    values, labels = zip(*map(split, table.values()), strict=True)
    keys, columns = list(table), [_numbers(column, owner) for column in values]
    for key, column in zip(keys, columns, strict=True):
        if column.ndim != 1 or column.shape != columns[0].shape:
            raise ModelError(
                f"{owner} has samples of shape {column.shape} for index {key!r} and "
                f"{columns[0].shape} for {keys[0]!r}. Give every index one number per scenario."
            )
    titles = [f"{owner} at index {key!r}" for key in keys]
    leader, doubts = checked_leader(list(zip(titles, labels, strict=True)) if len(columns[0]) else [])
    for doubt in doubts[:1]:
        logging.getLogger("pyomo_chance").warning("%s", doubt)
    return np.column_stack([in_order(*pair, leader) for pair in zip(columns, labels, strict=True)]), leader


def _shape_message(got: tuple[int, ...], shape: tuple[int, ...], owner: str) -> str:
    wanted = ", ".join(["scenarios", *map(str, shape)]) + ("" if shape else ",")
    message = f"{owner} needs samples of shape ({wanted}), but they have shape {got}. "
    if shape and len(got) > 1 and got[:-1] in (shape, (math.prod(shape),)):
        return message + "Axis 0 is the scenario: transpose the array."
    return message + "Give one row per scenario and one column per index."
