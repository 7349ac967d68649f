"""ScenarioTable, and the last steps for every kind of file: totals, scenario numbers, checks and weights."""

import logging
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...components.labels import normalise_label
from ...components.rows import with_row_labels
from ...components.samples import as_probabilities
from ...core import Floats, ModelError, tolerances as tol
from ...core.arrays import chunk_slices
from .header import LABEL_NAME_PATTERN

logger = logging.getLogger("pyomo_chance")

# The name of a column of probabilities or weights.
WEIGHT_NAME_PATTERN = re.compile(
    r"(scenario[ _-]?)?(probabilit(y|ies)|prob\.?|likelihood|weights?)\s*(\(%\)|%)?", re.IGNORECASE
)

# A column with a name as short as "p" is taken for probabilities only if its sum is this close to one.
SHORT_NAME_SUM_TOLERANCE = 1e-3

# The label of a last row that summarises the scenarios.
SUMMARY_LABEL_PATTERN = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

# A table is checked this many rows at a time, as a mapped file may be larger than memory.
ROWS_PER_CHECK = 100_000


class ScenarioTable(pd.DataFrame):
    """A pandas DataFrame of numbers with one row per scenario, as `read_scenarios` returns it.

    `table[name]` finds a column whatever its letter case and spacing. A table that is derived from this one,
    for example by sorting, is a plain DataFrame.

    Attributes:
        probabilities: An array for `ScenarioBlock(probabilities=)`, or None if the file has no weights. It
            remembers the rows' labels, so it still fits the table after that has been sorted.

    Example:
        >>> from pathlib import Path
        >>> from pyomo_chance import read_scenarios
        >>> _ = Path("rain.csv").write_text("Year,Rain,Weight\\nwet,9.5,3\\ndry,1.5,1\\n")
        >>> table = read_scenarios("rain.csv", weights="Weight")
        >>> table["rain"].to_dict()
        {'wet': 9.5, 'dry': 1.5}
        >>> table.probabilities.tolist()
        [0.75, 0.25]
    """

    # This tells pandas that `probabilities` is an attribute, and not a column.
    _metadata = ["probabilities"]  # noqa: RUF012

    probabilities: Floats | None

    def __getitem__(self, key: Any) -> Any:
        """Index as a DataFrame does, but let a name match one column that differs only in case or spacing."""
        if isinstance(key, str) and key not in self.columns:
            similar_names = [name for name in self.columns if normalise_label(name) == normalise_label(key)]
            if len(similar_names) == 1:
                key = similar_names[0]
        return super().__getitem__(key)


def finish_table(table: pd.DataFrame, weights: Hashable, file_name: str) -> ScenarioTable:
    """Turn the numbers that were read from a file into a checked ScenarioTable.

    Args:
        table: The numbers. `attrs["positional"]` is true if the columns have no names.
        weights: The name of the column of weights, False for none, or None to detect it.
        file_name: For warnings.
    """
    is_positional = table.attrs.get("positional", False)
    table = _without_summary_rows(table, file_name)
    if not is_positional:
        table = _without_scenario_numbers(table)
    _require_distinct_names(table)
    _require_finite_values(table)

    probabilities = None
    weight_column = _find_weight_column(table, weights)
    if weight_column is not None:
        is_confirmed = weights is not None
        probabilities = _as_probabilities(table[weight_column].to_numpy(), weight_column, is_confirmed)
        probabilities = with_row_labels(probabilities, table.index)
        table = table.drop(columns=weight_column)
        if not is_confirmed and np.ptp(probabilities) > tol.ROUNDING:
            logger.warning(
                "Column '%s' of '%s' was taken for the scenarios' probabilities. They count only with "
                "ScenarioBlock(probabilities=table.probabilities). Pass weights=%r to confirm this.",
                weight_column,
                file_name,
                weight_column,
            )
    if table.empty:
        raise ModelError("there are no scenarios. It needs one row of numbers per scenario.")

    result = ScenarioTable(table)
    result.probabilities = probabilities
    result.attrs = {"positional": True} if is_positional else {}
    return result


def _without_summary_rows(table: pd.DataFrame, file_name: str) -> pd.DataFrame:
    """Drop the last rows, with a warning, while they have a label such as "Total"."""
    while len(table) > 1:
        label = table.index.get_level_values(0)[-1]
        if not SUMMARY_LABEL_PATTERN.fullmatch(str(label)):
            break
        logger.warning("The last row of '%s', '%s', is not a scenario and was left out.", file_name, label)
        table = table.iloc[:-1]
    return table


def _without_scenario_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Drop a first column that numbers the scenarios. It becomes the index, unless there are labels already.

    Such a column has distinct integers, and no name or one such as "Scenario" or "ID".
    """
    if len(table.columns) < 2:
        return table
    name = table.columns[0]
    if name is not None and not LABEL_NAME_PATTERN.fullmatch(str(name)):
        return table
    values = table.iloc[:, 0].to_numpy()
    are_distinct_integers = (values == np.round(values)).all() and len(np.unique(values)) == len(values)
    if not are_distinct_integers:
        return table

    table = table.iloc[:, 1:]
    if isinstance(table.index, pd.RangeIndex):
        return table.set_axis(pd.Index(values.astype(int), name=name))
    return table


def _require_distinct_names(table: pd.DataFrame) -> None:
    """Raise a ModelError unless each column has a name of its own."""
    names = list(table.columns)
    for position, name in enumerate(names):
        if name is None:
            raise ModelError(
                f"column {position + 1} of the numbers has no name. Name it, or look for a stray delimiter."
            )
        if names.count(name) > 1:
            raise ModelError(f"several columns are named {name!r}. Give each its own name.")


def _require_finite_values(table: pd.DataFrame) -> None:
    """Raise a ModelError that names the first cell that is NaN or infinite."""
    for chunk in chunk_slices(len(table), ROWS_PER_CHECK):
        values = table.iloc[chunk].to_numpy()
        if np.isfinite(values).all():
            continue
        row, column = np.argwhere(~np.isfinite(values))[0]
        cause = "empty" if np.isnan(values[row, column]) else "infinite"
        raise ModelError(
            f"row {chunk.start + row + 1} of the scenarios, column {table.columns[column]!r}, is {cause}. "
            "Put a number there, or delete the row."
        )


def _find_weight_column(table: pd.DataFrame, weights: Hashable) -> Hashable:
    """Return the name of the column of weights, or None if there is none."""
    if weights is False:
        return None
    if weights is None:
        matches = [name for name in table.columns if _looks_like_weights(table, name)]
        if not matches:
            return None
    else:
        matches = [name for name in table.columns if normalise_label(name) == normalise_label(weights)]
    if len(matches) != 1:
        raise ModelError(
            f"it is not clear which column holds the weights; the columns are {list(table.columns)[:12]}. "
            "Pass weights= with its name, or weights=False."
        )
    return matches[0]


def _looks_like_weights(table: pd.DataFrame, name: Hashable) -> bool:
    """Whether a column has a name such as "Probability", or has one such as "p" and sums to one."""
    if WEIGHT_NAME_PATTERN.fullmatch(str(name)):
        return True
    return normalise_label(name) in ("p", "pr", "w") and abs(table[name].sum() - 1) < SHORT_NAME_SUM_TOLERANCE


def _as_probabilities(values: Floats, name: Hashable, is_confirmed: bool) -> Floats:
    """Return a column of weights scaled to sum to one.

    Unless the user has confirmed the column with `weights=`, it must sum to one already. A sum of 100 will do
    too, except under a name with "weight" in it, which may be a physical weight.
    """
    total = float(values.sum())
    sums_to_one = abs(total - 1) < tol.WEIGHT_SUM
    is_in_percent = abs(total / 100 - 1) < tol.WEIGHT_SUM and "weight" not in str(name).lower()
    if not (is_confirmed or sums_to_one or is_in_percent):
        raise ModelError(
            f"column {name!r} sums to {total:g}, not 1. Pass weights={name!r} if it holds "
            "relative weights of the scenarios, or weights=False if it is data."
        )
    if total > 0:
        values = values / total
    return as_probabilities(values, f"column {name!r}")
