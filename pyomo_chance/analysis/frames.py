"""Converting arrays of results to DataFrames with the user's own labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..components.rows import RowLabels
from ..components.traversal import is_declared
from ..core.errors import import_optional

if TYPE_CHECKING:
    from pandas import DataFrame, Index


def import_pandas() -> Any:
    """Import pandas, which is optional, or raise an error that says how to install it."""
    return import_optional("pandas", "A DataFrame", "Run `pip install pandas`.")


def frame_by_scenario(values: np.ndarray, item: Any, row_labels: RowLabels | None) -> DataFrame:
    """Return a DataFrame with a row for each scenario, and a column for each index of a component."""
    pandas = import_pandas()
    columns = _column_labels(item)
    index = _row_index(row_labels, len(values), "scenario")
    return pandas.DataFrame(values.reshape(len(values), len(columns)), index, columns)


def frame_by_path(columns: Mapping[str, np.ndarray], num_paths: int) -> DataFrame:
    """Return a DataFrame with the given columns, and a numbered row for each simulated path."""
    return import_pandas().DataFrame(dict(columns), _row_index(None, num_paths, "path"))


def _column_labels(item: Any) -> Index | list[str]:
    """Return the indices of an indexed component under the names of its sets, or else a single label."""
    if not item.is_component_type():
        return ["value"]
    if not item.is_indexed():
        return [item.name]
    columns = import_pandas().Index(list(item.keys()))
    sets = list(item.index_set().subsets(expand_all_set_operators=False))
    if columns.nlevels == len(sets):
        columns.names = [_set_name(index_set) for index_set in sets]
    return columns


def _set_name(index_set: Any) -> str | None:
    return index_set.local_name if is_declared(index_set) else None


def _row_index(row_labels: RowLabels | None, size: int, default_name: str) -> Index:
    """Return the labels as a pandas Index, or else row numbers. An Index without a name gets the default."""
    pandas = import_pandas()
    if row_labels is None:
        index = pandas.RangeIndex(size)
    elif hasattr(row_labels.labels, "nlevels"):
        index = row_labels.labels
    else:
        index = pandas.Index(row_labels.labels)
    if index.nlevels == 1 and index.name is None:
        return index.rename(default_name)
    return index
