"""Rows bound to scenarios, which are evaluated by matrix products, a chunk of scenarios at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints, tolerances as tol
from ..core.arrays import chunk_slices, concatenated_ranges, stratified_indices, sum_by_label
from .derived import derived_columns
from .feasibility import NOT_AN_INTEGER, TermSizes, allowed_errors, atom_errors, term_sizes, variable_errors
from .functions import Functions
from .numeric import evaluate
from .pointwise import Pointwise
from .rows import Rows
from .scenarios import CHUNK_SIZE, Scenarios

# Derived primitives are stored if they fit in this many bytes. Otherwise each chunk computes its own.
MAX_STORED_BYTES = 1 << 28

# The number of scenarios in the pilot sample, from which the typical sizes of the data are read.
PILOT_SIZE = 500

# Data count as discrete if they have fewer distinct values than this share of the pilot sample.
MAX_DISCRETE_SHARE = 0.2

# Up to this many blocks of primitives are multiplied one by one, in place. More are first copied into one.
MAX_SEPARATE_BLOCKS = 4

# Some scenarios: a range, or their positions.
Selection = slice | Ints


class Table:
    """The values `g_r(x, scenario)` of some `Rows` on some scenarios, computed on demand.

    Think of a (rows, scenarios) array for each x. The row `d * x0 - 1` with the samples `d = [1, 2, 3]` has
    the values `[[1, 3, 5]]` at `x0 = 2`. Only `values` and `constants` hold the whole array at once. Where a
    row is a constraint, it reads `g_r <= 0`. Use `Table.bind` or `Program.table` to get a table.

    Several methods take `x` and `y`. Without `y`, `x` has a value for every column. With `y`, `x` is the
    first stage, and `y` has the recourse values, with shape (scenarios, recourse variables).

    Args:
        rows: The functions.
        size: The number of scenarios.
        blocks: The stored primitives, as (scenarios, columns) arrays that are read side by side.
        source: The samples from which to compute the derived primitives, if `blocks` lacks them.
    """

    def __init__(self, rows: Rows, size: int, blocks: list[Floats], source: Scenarios | None = None) -> None:
        self.rows = rows
        self.size = size
        self._blocks = blocks
        self._source = source

    @staticmethod
    def bind(rows: Rows, scenarios: Scenarios, store: bool = True) -> Table:
        """Bind rows to scenarios. Pass `store=False` for a table that is read once, to store nothing."""
        blocks = [scenarios.arrays[param] for param in rows.in_place_arrays]
        num_derived = len(rows.derived.roots)
        if not num_derived:
            return Table(rows, scenarios.size, blocks)
        if not store or 8 * num_derived * scenarios.size > MAX_STORED_BYTES:
            return Table(rows, scenarios.size, blocks, source=scenarios)
        derived = np.empty((scenarios.size, num_derived))
        for chunk in _chunk_slices(scenarios.size, num_derived, min_length=2048):
            derived[chunk] = derived_columns(rows, scenarios, chunk)
        return Table(rows, scenarios.size, [*blocks, derived])

    def take(self, scenarios: Ints) -> Table:
        """Return a table of some scenarios, with a compact copy of their data."""
        return Table(self.rows, len(scenarios), [self._primitives(scenarios)])

    def for_rows(self, rows: Rows) -> Table:
        """Return a table that shares these data, for rows that differ only in coefficients and atoms."""
        table = Table(rows, self.size, self._blocks, self._source)
        # The features are the same, so the new table can start with these cached properties.
        table.__dict__.update(_pilot_features=self._pilot_features, feature_sizes=self.feature_sizes)
        return table

    # Statistics of the data.

    @cached_property
    def pilot(self) -> Table:
        """A small fixed sample of the scenarios, from which typical sizes are read."""
        return self.take(stratified_indices(self.size, PILOT_SIZE))

    @cached_property
    def _pilot_features(self) -> Floats:
        return self.pilot.features(slice(None))

    @cached_property
    def feature_sizes(self) -> Floats:
        """The typical size of each feature: the median of its nonzero absolute values, to resist outliers."""
        ordered = np.sort(np.abs(self._pilot_features), axis=1)
        middle = ordered.shape[1] - 1 - np.count_nonzero(ordered, axis=1) // 2
        return np.asarray(ordered[np.arange(len(ordered)), middle])

    @cached_property
    def is_discrete(self) -> bool:
        """Whether most of the features that vary take only a few values, or mostly take one."""
        num_jumps = np.count_nonzero(np.diff(np.sort(self._pilot_features, axis=1), axis=1), axis=1)
        if not num_jumps.any():
            return False
        return bool(np.median(num_jumps[num_jumps > 0]) < MAX_DISCRETE_SHARE * self.pilot.size)

    def spread(self, x: Floats) -> Floats:
        """Return each row's mean absolute deviation at x over the pilot sample."""
        values = np.nan_to_num(self.pilot.values(x), posinf=0.0, neginf=0.0)
        return np.abs(values - values.mean(axis=1, keepdims=True)).mean(axis=1)

    def mean_features(self, weights: Floats) -> Floats:
        """Return the weighted mean of each feature, given one weight for each scenario."""
        total = np.zeros(self.rows.primitive_count)
        for chunk in self.slices(self.size):
            chunk_weights = np.ascontiguousarray(weights[chunk])
            block_totals = [chunk_weights @ block for block in self._primitive_blocks(chunk)]
            total += np.concatenate([[], *block_totals])
        return self.rows.features(total[None, :] / weights.sum())[:, 0]

    # Values.

    def values(self, x: Floats, undefined: float = np.inf, y: Floats | None = None) -> Floats:
        """Return the whole (rows, scenarios) array of values, with `undefined` in place of NaN."""
        parts = [values for _, values in self.chunks(x, undefined, y)]
        if len(parts) == 1:
            return parts[0]
        return np.hstack(parts)

    def chunks(
        self, x: Floats, undefined: float = np.inf, y: Floats | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of scenarios, each with a new (rows, scenarios) array that the caller may change.

        A value outside a function's domain becomes `undefined`, which by default is a violation.
        """
        if y is not None and self.rows.width > len(x):
            return self._chunks_with_recourse(x, y, undefined)
        return self._chunks_without_recourse(x, undefined)

    def _chunks_with_recourse(self, x: Floats, y: Floats, undefined: float) -> Iterator[tuple[slice, Floats]]:
        rows = self.rows
        pointwise = Pointwise(rows, len(x))
        values_per_scenario = len(rows) + rows.width + len(rows.feature_offsets)
        for chunk in _chunk_slices(self.size, values_per_scenario, min_length=16):
            values = pointwise.values(self.features(chunk), x, y[chunk].T)
            yield chunk, np.where(np.isnan(values), undefined, values)

    def _chunks_without_recourse(self, x: Floats, undefined: float) -> Iterator[tuple[slice, Floats]]:
        """Yield `b + W @ primitives` plus the mixed atoms, for one chunk after another."""
        rows = self.rows
        with np.errstate(all="ignore"):
            constant, weights = rows.affine_in_primitives(x)

        # The result is the only temporary array, unless the primitives must be copied or computed.
        needs_copy = self._source is not None or bool(rows.mixed_atoms) or sp.issparse(weights)
        if needs_copy or any(block.dtype != np.float64 for block in self._blocks):
            values_per_scenario = max(len(rows), rows.primitive_count + len(rows.feature_offsets))
        else:
            values_per_scenario = max(len(rows), 1)
        min_length = 2048 if rows.mixed_atoms else 256

        for chunk in _chunk_slices(self.size, values_per_scenario, min_length):
            with np.errstate(all="ignore"):
                values = self._times_primitives(weights, chunk)
                values += constant[:, None]
                if rows.mixed_atoms:
                    self._add_mixed_terms(values, x, chunk)
            if not rows.is_linear:
                values[np.isnan(values)] = undefined
            yield chunk, values

    def _times_primitives(self, weights: Any, chunk: slice) -> Floats:
        """Return `weights @ primitives` for a range of scenarios, with shape (rows, scenarios)."""
        if sp.issparse(weights) or len(self._blocks) > MAX_SEPARATE_BLOCKS:
            return np.asarray(weights @ self._primitives(chunk).T)
        total = None
        start = 0
        for block in self._primitive_blocks(chunk):
            width = block.shape[1]
            block_weights = weights[:, start : start + width]
            start += width
            product = block_weights @ block.T
            if total is None:
                total = product
            else:
                total += product
        if total is None:
            return np.zeros((len(self.rows), chunk.stop - chunk.start))
        return total

    def _add_mixed_terms(self, values: Floats, x: Floats, chunk: slice) -> None:
        rows = self.rows
        features = self.features(chunk)
        atom_values = self._mixed_atom_values(x, features)
        for term in np.flatnonzero(rows.factor >= rows.first_mixed):
            weight = rows.coefficient[term] * features[rows.feature[term]]
            values[rows.row[term]] += weight * atom_values[rows.factor[term] - rows.first_mixed]

    def _mixed_atom_values(self, x: Floats, features: Floats) -> list[Floats]:
        values = []
        for atoms, atom_features in zip(self.rows.mixed_atoms, self.rows.mixed_features, strict=True):
            values.append(evaluate(atoms.tapes[0], x, [features[number] for number in atom_features])[0])
        return values

    @cached_property
    def constants(self) -> Floats:
        """The sum of each row's terms without variables, with shape (rows, scenarios)."""
        rows = self.rows
        num_features = len(rows.feature_offsets)
        cells = rows.row * num_features + rows.feature
        weights = sum_by_label(cells, rows.coefficient * (rows.factor == 0), len(rows) * num_features)
        by_feature = weights.reshape(-1, num_features)
        return np.hstack([by_feature @ self.features(chunk) for chunk in self.slices(self.size)])

    def max_over_rows(self, x: Floats, y: Floats | None = None) -> tuple[Floats, Ints]:
        """Return each scenario's maximum over the rows, and the row that attains it."""
        maxima = np.empty(self.size)
        argmax_rows = np.zeros(self.size, dtype=np.int32)
        for chunk, values in self.chunks(x, y=y):
            if len(values) == 1:
                maxima[chunk] = values[0]
            else:
                maxima[chunk] = values.max(axis=0)
                argmax_rows[chunk] = values.argmax(axis=0)
        return maxima, argmax_rows

    # Feasibility.

    def violated_scenarios(self, x: Floats, y: Floats | None = None) -> Bools:
        """Return a mask of the scenarios in which some row exceeds its tolerance."""
        tolerance = self.tolerances(x, y)[:, None]
        return np.concatenate([(values > tolerance).any(axis=0) for _, values in self.chunks(x, y=y)])

    def tolerances(self, x: Floats, y: Floats | None = None) -> Floats:
        """Return, for each row, the largest violation that still counts as feasible in any scenario."""
        rows = self.rows
        if y is not None:
            # A recourse variable counts with its largest size. The offset keeps that from being an integer,
            # which would count as exact.
            x = np.append(x, np.fmax.reduce(np.abs(y), axis=0, initial=0.0) + tol.SMALL_VALUE)
        x = x[: rows.width]
        factor_errors = self._factor_errors(x)
        factor_values = np.full(len(factor_errors), NOT_AN_INTEGER)
        factor_values[1 : 1 + len(x)] = x
        terms, sizes, row_scales, base_tolerances = self._term_sizes
        factors = rows.factor[terms]
        errors = allowed_errors(
            rows.row[terms], sizes, factor_errors[factors], factor_values[factors], row_scales
        )
        return base_tolerances + errors

    def _factor_errors(self, x: Floats) -> Floats:
        """Return the allowed error of each factor. A mixed atom gets its median over up to 50 scenarios."""
        errors = [np.zeros(1), variable_errors(x)]
        if self.rows.atoms.nodes:
            errors.append(atom_errors(self.rows.atoms.values, x))
        if self.rows.mixed_atoms:
            features = self._pilot_features[:, :: 1 + self.pilot.size // 50]
            by_scenario = atom_errors(lambda point: np.array(self._mixed_atom_values(point, features)), x)
            errors.append(np.median(by_scenario, axis=1))
        return np.concatenate(errors)

    @cached_property
    def _term_sizes(self) -> TermSizes:
        return term_sizes(self.rows, self.feature_sizes)

    # Deterministic functions.

    def functions(self, scenarios: Ints, rows: Ints) -> Functions:
        """Return the `Functions` whose row i is row `rows[i]` in scenario `scenarios[i]`."""
        if len(self.rows) == 1:
            return self.rows.instantiate(self.features(scenarios), np.arange(len(rows)), rows)
        distinct, positions = np.unique(scenarios, return_inverse=True)
        return self.rows.instantiate(self.features(distinct), positions, rows)

    def all_functions(self, rows: Ints | None = None) -> Functions:
        """Return some rows (by default all) in scenario 0, then the same rows in scenario 1, and so on."""
        if rows is None:
            rows = np.arange(len(self.rows))
        return self.functions(np.repeat(np.arange(self.size), len(rows)), np.tile(rows, self.size))

    def group_means(
        self, scenarios: Ints, labels: Ints, weights: Floats, pairs: tuple[Ints, Ints]
    ) -> Functions:
        """Return weighted means of rows over groups of scenarios.

        Without mixed atoms, such a mean is the row at the mean features, so it is no larger than one copy.

        Args:
            scenarios, labels, weights: Some scenarios, each with the number of its group and its weight.
            pairs: Two arrays (groups, rows). Row i of the result is the mean of `rows[i]` over `groups[i]`.
        """
        groups, rows = pairs
        group_weights = sum_by_label(labels, weights)
        shares = weights / group_weights[labels]
        if self.rows.mixed_atoms:
            group_sizes = np.bincount(labels)
            group_starts = np.cumsum(group_sizes) - group_sizes
            by_group = np.argsort(labels, kind="stable")
            members = by_group[concatenated_ranges(group_starts[groups], group_sizes[groups])]
            pair_of_member = np.repeat(np.arange(len(groups)), group_sizes[groups])
            copies = self.functions(scenarios[members], rows[pair_of_member])
            return copies.group_sums(pair_of_member, shares[members], len(groups))

        num_groups = len(group_weights)
        mean_primitives = np.zeros((num_groups, self.rows.primitive_count))
        for chunk in self.slices(len(scenarios)):
            size = chunk.stop - chunk.start
            averaging = sp.csc_array((shares[chunk], labels[chunk], np.arange(size + 1)), (num_groups, size))
            mean_primitives += averaging @ self._primitives(scenarios[chunk])
        return self.rows.instantiate(self.rows.features(mean_primitives), groups, rows)

    # Reading the data.

    def slices(self, size: int) -> Iterator[slice]:
        """Split `size` scenarios into ranges that are short enough to copy their features."""
        return _chunk_slices(size, self.rows.primitive_count + len(self.rows.feature_offsets), min_length=256)

    def batches(self, count: int) -> Iterator[slice]:
        """Split `count` (scenario, row) pairs into one or more ranges that `functions` converts quickly."""
        num_terms = max(len(self.rows.row), 1)
        batch_size = max(2 * CHUNK_SIZE * len(self.rows) // num_terms, 1)
        return chunk_slices(max(count, 1), batch_size)

    def features(self, scenarios: Selection) -> Floats:
        """Return the features of some scenarios, with shape (features, scenarios)."""
        return self.rows.features(self._primitives(scenarios))

    def _primitives(self, scenarios: Selection) -> Floats:
        """Return the primitives of some scenarios, with shape (scenarios, primitives)."""
        blocks = self._primitive_blocks(scenarios)
        if not blocks:
            return np.zeros((len(np.arange(self.size)[scenarios]), 0))
        if len(blocks) == 1:
            return blocks[0]
        return np.hstack(blocks)

    def _primitive_blocks(self, scenarios: Selection) -> list[Floats]:
        blocks = [np.asarray(block[scenarios], dtype=float) for block in self._blocks]
        if self._source is not None:
            blocks.append(derived_columns(self.rows, self._source, scenarios))
        return blocks


def _chunk_slices(num_scenarios: int, values_per_scenario: int, min_length: int) -> Iterator[slice]:
    """Split scenarios into ranges whose temporary arrays fit in the cache, but no shorter than a minimum."""
    return chunk_slices(num_scenarios, max(CHUNK_SIZE // values_per_scenario, min_length))
