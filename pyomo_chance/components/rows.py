"""Matching the rows of labelled inputs, so that row s is the same scenario in all of them.

An input is anything with one entry per scenario: samples, probabilities or nodes. Each input is stored
as it was given, since any of them may be replaced later. The first labelled one is the *leader*. It sets
the order of the scenarios, and the other inputs are brought into that order when they are read.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core.base.block import BlockData

from ..core import ModelError
from .labels import counts_from, labels_of
from .row_comparison import RowMatch, compare_row_labels, dtype_kind
from .traversal import live_blocks, live_params

# Each input is compared with at most this many unrelated ones, which keeps the work linear in their number.
MAX_GROUPS_COMPARED = 5

# The end of each error message about rows that cannot be matched.
MISMATCH_REMEDY = "Give them the same labels in one order, or pass arrays to pair the rows by position."


class RowLabels:
    """The labels of an input's rows. Clones of a model share them.

    Attributes:
        labels: A list or a pandas Index.
        former: True if the input is an array that replaced a labelled table. The labels are then those
            of the model's scenarios at that time. They never lead and never reorder the array; they only
            show whether the model's order has changed since.
    """

    def __init__(self, labels: Any, former: bool = False) -> None:
        self.labels = labels
        self.former = former
        self._matches: WeakKeyDictionary[RowLabels, RowMatch] = WeakKeyDictionary()

    def __deepcopy__(self, memo: dict[int, Any]) -> RowLabels:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return RowLabels, (self.labels, self.former)

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        text = ", ".join(map(str, self.labels[:3]))
        if len(self) > 3:
            text += ", ..."
        return text

    @property
    def is_default(self) -> bool:
        """Whether the labels are pandas' default ones: 0, 1, 2 and so on."""
        is_default_range = getattr(self.labels, "start", None) == 0 and self.labels.step == 1
        return is_default_range or counts_from(self.labels, 0)

    @property
    def are_row_numbers(self) -> bool:
        """Whether the labels are pandas' default ones in any order, as after sorting a table."""
        return dtype_kind(self.labels) == "i" and np.array_equal(np.sort(self.labels), np.arange(len(self)))

    def match(self, leader: RowLabels) -> RowMatch:
        """Compare these labels with those of a leader. The result is cached."""
        if leader not in self._matches:
            self._matches[leader] = compare_row_labels(leader.labels, self.labels)
        return self._matches[leader]


class LabelledArray(np.ndarray):
    """An array that carries its row labels without pandas. What is computed or cut from it has none."""

    row_labels: Any = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_row_labels(array: Any, labels: Any) -> Any:
    """Return a view of an array that carries the given row labels."""
    view = np.asarray(array).view(LabelledArray)
    view.row_labels = labels
    return view


def split_row_labels(data: Any) -> tuple[Any, RowLabels | None]:
    """Split an input with one entry per scenario into its values and its row labels, if it has any."""
    if isinstance(data, Mapping):
        keys = list(data)
        if all(i in data for i in range(len(data))):
            # The keys 0 to n - 1 are the scenarios' numbers, whatever their order.
            keys = list(range(len(data)))
        return [data[key] for key in keys], RowLabels(keys)
    if isinstance(data, LabelledArray):
        labels = data.row_labels
    else:
        labels = labels_of(data)
    if labels is None:
        return data, None
    return data, RowLabels(labels)


def model_row_labels(component: Any, size: int) -> RowLabels | None:
    """Return the labels that order the scenarios of a component's model, or None if no input has any.

    They are those of the first RandomParam with `size` labelled rows, or else those of a ScenarioBlock.
    Inside a stage, they are those that order the stage's own outcomes.
    """
    scope = _stage_or_model(component)
    if scope is None:
        return None
    for rows in _all_row_labels(scope):
        if rows is not None and not rows.former and len(rows) == size:
            return rows
    return None


def _stage_or_model(component: Any) -> BlockData | None:
    """Return the stage that a component is or lies in, or else its model."""
    block = component
    while block is not None:
        # A StageBlock is recognised by a method, because its module imports this one.
        if hasattr(block.parent_component(), "_stage_title"):
            return block
        block = block.parent_block()
    return component.model()


def _all_row_labels(scope: BlockData) -> Iterator[RowLabels | None]:
    """Yield the row labels of the RandomParams, and then those of the ScenarioBlocks' weights and nodes."""
    for param in live_params(scope):
        yield getattr(param, "_rows", None)
    for block in live_blocks(scope):
        yield getattr(block, "_weight_rows", None)
        yield getattr(block, "_node_rows", None)


def labels_after_replacement(
    component: Any, old: RowLabels | None, new: RowLabels | None, size: int
) -> RowLabels | None:
    """Return the labels to store when a component's data are replaced by `size` new rows.

    An array that replaces an equally long table is taken to be in the model's current order, and
    records that order as its `former` labels.
    """
    if new is not None or old is None or len(old) != size:
        return new
    leader = None if old.former else model_row_labels(component, size)
    if not leader:
        leader = old
    return RowLabels(leader.labels, former=True)


def in_leader_order(array: Any, rows: RowLabels | None, leader: RowLabels | None) -> Any:
    """Return an array with its rows in the leader's order. It is copied only if they move, and only once."""
    if rows is None or leader is None or rows.former:
        return array
    match = rows.match(leader)
    if match.order is None:
        return array
    if match.source is not array:
        reordered = array[match.order]
        reordered.flags.writeable = False
        match.reordered = reordered
        match.source = array
    return match.reordered


def in_model_order(array: Any, rows: RowLabels | None, component: Any) -> Any:
    """Return a component's array with its rows in the order of the model's scenarios."""
    if rows is None:
        return array
    return in_leader_order(array, rows, model_row_labels(component, len(rows)))


class _LabelledInput(NamedTuple):
    """An input's title in messages, and its row labels."""

    title: str
    rows: RowLabels


def check_row_labels(inputs: Sequence[tuple[str, RowLabels | None]]) -> tuple[RowLabels | None, list[str]]:
    """Find the labels that order some inputs, and check that their rows can be paired without ambiguity.

    Inputs that name the same scenarios form a group, and are matched by label. Other groups, and inputs
    without labels, are paired with the first group by position.

    Args:
        inputs: The title and the row labels of each input. All have the same number of rows.

    Returns:
        The labels of the first labelled input, or None if there is none; and the warnings to give.

    Raises:
        ModelError: If labels contradict each other, or if some inputs are in different orders while
            another goes by position, so that either order could be meant.
    """
    labelled_inputs = [
        _LabelledInput(title, rows) for title, rows in inputs if rows is not None and not rows.former
    ]
    if not labelled_inputs:
        return None, []
    group_leaders, reorderings, warnings = _group_by_labels(labelled_inputs)
    leader = group_leaders[0]

    paired_by_position = [other.title for other in group_leaders[1:]]
    for title, rows in inputs:
        if rows is None or (rows.former and not rows.match(leader.rows).same):
            paired_by_position.append(title)
        elif rows.former and rows.match(leader.rows).order is not None:
            paired_by_position.append(title)
            warnings.append(
                f"{title} got an array while the scenarios were in the order {rows}, but {leader.title} has "
                f"the order {leader.rows}. Their rows were paired by position. Label the array if that is "
                "wrong."
            )

    if reorderings and paired_by_position:
        if len(group_leaders) == 1:
            other = paired_by_position[0]
        else:
            other = f"{leader.title} or {group_leaders[1].title}"
        raise ModelError(
            f"{reorderings[0]}, and it is not clear which order goes with {other}. {MISMATCH_REMEDY}"
        )
    return leader.rows, warnings


def _group_by_labels(inputs: list[_LabelledInput]) -> tuple[list[_LabelledInput], list[str], list[str]]:
    """Group the inputs that name the same scenarios.

    Returns:
        The first input of each group, a statement for each input that is in another order than the
        first of its group, and the warnings to give.
    """
    group_leaders = inputs[:1]
    reorderings: list[str] = []
    warnings: list[str] = []
    for current in inputs[1:]:
        candidates = group_leaders[:MAX_GROUPS_COMPARED]
        leader = next((other for other in candidates if current.rows.match(other.rows).same), None)
        if leader is None:
            warnings += _check_pairing_by_position(current, candidates)[:1]
            group_leaders.append(current)
        elif current.rows.match(leader.rows).order is not None:
            reordering = f"{leader.title} and {current.title} have the same row labels in different orders"
            reorderings.append(reordering)
            if current.rows.are_row_numbers and leader.rows.are_row_numbers:
                warnings.append(
                    f"{reordering}. They look like the row numbers of a table that was sorted or shuffled, "
                    "and the rows were matched by them. Pass arrays to pair the rows by position instead."
                )
    return group_leaders, reorderings, warnings


def _check_pairing_by_position(current: _LabelledInput, others: list[_LabelledInput]) -> list[str]:
    """Return the warnings for pairing an input by position with others whose labels do not match its own.

    A date or a number may well be paired with another one, as in a lagged series. A name may not, so
    a name that two inputs have in different rows is an error.
    """
    warnings = []
    for other in others:
        if other.rows.is_default or current.rows.is_default:
            continue
        both = f"{other.title} has the row labels {other.rows} and {current.title} has {current.rows}"
        clash = current.rows.match(other.rows).clash
        if _is_name(clash):
            raise ModelError(
                f"{both}. Both have {clash!r}, in different rows, but the rows cannot be matched, as some "
                f"labels are repeated or belong to only one of them. {MISMATCH_REMEDY}"
            )
        warnings.append(
            f"{both}. These cannot be matched, so the rows were paired by position. Pass arrays to confirm."
        )
    return warnings


def _is_name(label: Any) -> bool:
    """Return whether a label has only text and numbers, and some text that does not start with a digit."""
    parts = label if isinstance(label, tuple) else (label,)
    if not all(isinstance(part, (str, numbers.Real)) for part in parts):
        return False
    return any(isinstance(part, str) and not part[:1].isdigit() for part in parts)
