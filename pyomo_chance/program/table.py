"""Rows bound to scenarios: all of them are evaluated by matrix products, in chunks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints, ModelError, tolerances as tol
from ..core.arrays import slices, spans, spread_sample, sums
from .feasibility import allowed_errors, atom_errors, nearest_to_one, relative, variable_errors
from .functions import Functions
from .numeric import evaluate
from .pointwise import Pointwise
from .rows import Rows
from .scenarios import Scenarios

_CHUNK = 1 << 18
"""Numbers per temporary array: small enough to stay in the processor's cache."""
_KEPT_BYTES = 1 << 28
"""Derived columns up to this size are stored; larger ones are computed per chunk."""
_PILOT = 500
_DISCRETE = 0.2
"""Discrete data have fewer distinct values than this share of the pilot sample."""

Selection = slice | Ints


class Table:
    """The values g_r(x, scenario) of some rows, never held for all scenarios unless asked."""

    def __init__(self, rows: Rows, size: int, blocks: list[Floats], source: Scenarios | None = None) -> None:
        """`blocks` are the stored primitives; those still missing come from `source`."""
        self.rows = rows
        self.size = size
        self._blocks = blocks
        self._source = source

    @staticmethod
    def bind(rows: Rows, scenarios: Scenarios, store: bool = True) -> Table:
        """Without `store`, derived columns are not kept: for a table that is read once."""
        blocks = [scenarios.arrays[k] for k in rows.whole]
        count = len(rows.derived.roots)
        table = Table(rows, scenarios.size, blocks, scenarios if count else None)
        if store and count and 8 * count * scenarios.size <= _KEPT_BYTES:
            derived = np.empty((scenarios.size, count))
            for part in slices(scenarios.size, max(_CHUNK // count, 2048)):
                derived[part] = table._derive(scenarios, part)
            return Table(rows, scenarios.size, [*blocks, derived])
        return table

    def take(self, scenarios: Ints) -> Table:
        """A compact copy for some scenarios."""
        return Table(self.rows, len(scenarios), [self._primitives(scenarios)])

    def for_rows(self, rows: Rows) -> Table:
        """The same data, for rows that differ from these only in their coefficients and atoms."""
        table = Table(rows, self.size, self._blocks, self._source)
        table.__dict__.update(_pilot_features=self._pilot_features, feature_sizes=self.feature_sizes)
        return table

    @cached_property
    def feature_sizes(self) -> Floats:
        """Each feature's typical size where it is not zero. It is a median, which outliers do not move."""
        ordered = np.sort(np.abs(self._pilot_features), axis=1)
        middle = ordered.shape[1] - 1 - np.count_nonzero(ordered, axis=1) // 2
        return np.asarray(ordered[np.arange(len(ordered)), middle])

    @cached_property
    def is_discrete(self) -> bool:
        """Whether most of the features that vary take only a few values, or mostly take one."""
        steps = np.count_nonzero(np.diff(np.sort(self._pilot_features, axis=1), axis=1), axis=1)
        return bool(steps.any() and np.median(steps[steps > 0]) < _DISCRETE * self.pilot.size)

    @cached_property
    def pilot(self) -> Table:
        """A small fixed sample, from which scales are read."""
        return self.take(spread_sample(self.size, _PILOT))

    @cached_property
    def constants(self) -> Floats:
        """Each row's terms without a variable, as a (rows, scenarios) array."""
        rows, count = self.rows, len(self.rows.offsets)
        weights = sums(
            rows.row * count + rows.feature, rows.coefficient * (rows.factor == 0), len(rows) * count
        )
        return np.hstack([weights.reshape(-1, count) @ self.features(p) for p in self.slices(self.size)])

    def chunks(
        self, x: Floats, undefined: float = np.inf, y: Floats | None = None
    ) -> Iterator[tuple[slice, Floats]]:
        """Fresh (rows, scenarios) arrays of values. By default an undefined one is a violation.

        `y` has each scenario's values of the columns after those of x.
        """
        rows = self.rows
        if y is not None and rows.width > len(x):
            pointwise = Pointwise(rows, len(x))
            for part in slices(self.size, max(_CHUNK // (len(rows) + rows.width + len(rows.offsets)), 16)):
                values = pointwise.values(self.features(part), x, y[part].T)
                yield part, np.where(np.isnan(values), undefined, values)
            return
        with np.errstate(all="ignore"):
            constant, weights = rows.weights(x)
        in_place = self._source is None and not rows.mixed and not sp.issparse(weights)
        in_place = in_place and all(b.dtype == np.float64 for b in self._blocks)
        widest = max(len(rows), 1 if in_place else rows.primitive_count + len(rows.offsets))
        for part in slices(self.size, max(_CHUNK // widest, 2048 if rows.mixed else 256)):
            with np.errstate(all="ignore"):
                values = self._products(weights, part)
                values += constant[:, None]
                for row, weight, atom in self._mixed_terms(x, part):
                    values[row] += weight * atom
            if not rows.is_linear:
                values[np.isnan(values)] = undefined
            yield part, values

    def values(self, x: Floats, undefined: float = np.inf, y: Floats | None = None) -> Floats:
        """All values, as a (rows, scenarios) array."""
        parts = [values for _, values in self.chunks(x, undefined, y)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def spread(self, x: Floats) -> Floats:
        """Each row's mean absolute deviation from scenario to scenario, in the pilot sample."""
        values = np.nan_to_num(self.pilot.values(x), posinf=0.0, neginf=0.0)
        return np.abs(values - values.mean(axis=1, keepdims=True)).mean(axis=1)

    def failures(self, x: Floats, y: Floats | None = None) -> Bools:
        """The scenarios in which some row is violated."""
        tolerance = self.tolerances(x, y)[:, None]
        return np.concatenate([(values > tolerance).any(axis=0) for _, values in self.chunks(x, y=y)])

    def tolerances(self, x: Floats, y: Floats | None = None) -> Floats:
        """The violation of each row that still counts as none, in any scenario."""
        rows = self.rows
        if y is not None:  # The offset keeps a recourse value from being whole, which would count as exact.
            x = np.append(x, np.fmax.reduce(np.abs(y), axis=0, initial=0.0) + tol.SMALL_VALUE)
        x = x[: rows.width]
        errors = [np.zeros(1), variable_errors(x)]
        if rows.atoms.nodes:
            errors.append(atom_errors(rows.atoms.values, x))
        if rows.mixed:
            features = self._pilot_features[:, :: 1 + self.pilot.size // 50]
            sampled = atom_errors(lambda at: np.array(self._mixed_atoms(at, features)), x)
            errors.append(np.median(sampled, axis=1))
        error = np.concatenate(errors)
        values = np.full(len(error), 0.5)
        values[1 : 1 + len(x)] = x
        terms, sizes, scales, rounding = self._sizes
        factors = rows.factor[terms]
        return rounding + allowed_errors(rows.row[terms], sizes, error[factors], values[factors], scales)

    def functions(self, scenarios: Ints, rows: Ints) -> Functions:
        """Row `rows[i]` in scenario `scenarios[i]`, for each i."""
        if len(self.rows) == 1:
            return self.rows.instantiate(self.features(scenarios), np.arange(len(rows)), rows)
        distinct, position = np.unique(scenarios, return_inverse=True)
        return self.rows.instantiate(self.features(distinct), position, rows)

    def all_functions(self, rows: Ints | None = None) -> Functions:
        """These rows (default: all) in every scenario, scenario by scenario."""
        rows = np.arange(len(self.rows)) if rows is None else rows
        return self.functions(np.repeat(np.arange(self.size), len(rows)), np.tile(rows, self.size))

    def means(self, scenarios: Ints, labels: Ints, weights: Floats, pairs: tuple[Ints, Ints]) -> Functions:
        """For each pair (label, row), the weighted mean of that row over the scenarios with that label.

        Where the rows separate this is the row at the mean features, so it is no larger than one copy.
        """
        totals = sums(labels, weights)
        shares = weights / totals[labels]
        if self.rows.mixed:
            order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
            members = order[spans((np.cumsum(sizes) - sizes)[pairs[0]], sizes[pairs[0]])]
            pair = np.repeat(np.arange(len(pairs[0])), sizes[pairs[0]])
            copies = self.functions(scenarios[members], pairs[1][pair])
            return copies.grouped(pair, shares[members], len(pairs[0]))
        primitives = np.zeros((len(totals), self.rows.primitive_count))
        for part in self.slices(len(scenarios)):
            size = part.stop - part.start
            adder = sp.csc_array((shares[part], labels[part], np.arange(size + 1)), shape=(len(totals), size))
            primitives += adder @ self._primitives(scenarios[part])
        return self.rows.instantiate(self.rows.features(primitives), *pairs)

    def mean_features(self, weights: Floats) -> Floats:
        """The weighted mean of each feature over all scenarios."""
        total = np.zeros(self.rows.primitive_count)
        for part in self.slices(self.size):
            shares = np.ascontiguousarray(weights[part])
            total += np.concatenate([[], *(shares @ block for block in self._parts(part))])
        return self.rows.features(total[None, :] / weights.sum())[:, 0]

    def slices(self, size: int) -> Iterator[slice]:
        """Stretches short enough to copy the features of."""
        return slices(size, max(_CHUNK // (self.rows.primitive_count + len(self.rows.offsets)), 256))

    def batches(self, count: int) -> Iterator[slice]:
        """At least one stretch of this many copies of rows. Each is quick to turn into `functions`."""
        return slices(count or 1, max(2 * _CHUNK * len(self.rows) // max(len(self.rows.row), 1), 1))

    def worst_rows(self, x: Floats, y: Floats | None = None) -> tuple[Floats, Ints]:
        """Each scenario's largest value, and the row that has it."""
        worst, rows = np.empty(self.size), np.zeros(self.size, dtype=np.int32)
        for part, values in self.chunks(x, y=y):
            worst[part] = values[0] if len(values) == 1 else values.max(axis=0)
            if len(values) > 1:
                rows[part] = values.argmax(axis=0)
        return worst, rows

    def features(self, scenarios: Selection) -> Floats:
        return self.rows.features(self._primitives(scenarios))

    @cached_property
    def _pilot_features(self) -> Floats:
        return self.pilot.features(slice(None))

    @cached_property
    def _sizes(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The terms with variables, their coefficients' typical sizes, each row's scale, and the
        rounding of its other terms."""
        rows = self.rows
        sizes = np.abs(rows.coefficient) * self.feature_sizes[rows.feature]
        terms = np.flatnonzero(rows.factor)
        rounding = tol.ROUNDING * np.bincount(rows.row, sizes * (rows.factor == 0), len(rows)) + tol.TINY
        scales = nearest_to_one(rows.row[terms], sizes[terms], len(rows))
        # An atom that holds data may be far larger where its row is tight than it typically is.
        mixed = sums(rows.row, rows.factor >= rows.first_mixed, len(rows)) > 0
        return (
            terms,
            sizes[terms],
            scales,
            rounding + mixed * scales * relative(rounding / tol.ROUNDING / scales),
        )

    def _mixed_atoms(self, x: Floats, features: Floats) -> list[Floats]:
        pairs = zip(self.rows.mixed, self.rows.leaves, strict=True)
        return [evaluate(atom.tapes[0], x, [features[k] for k in leaves])[0] for atom, leaves in pairs]

    def _products(self, weights: Any, part: slice) -> Floats:
        if sp.issparse(weights) or len(self._blocks) > 4:
            return np.asarray(weights @ self._primitives(part).T)
        total, start = None, 0
        for block in self._parts(part):
            width = block.shape[1]
            w = weights[:, start : start + width]
            product = w * block.T if width == 1 else w @ block.T
            total = product if total is None else np.add(total, product, out=total)
            start += width
        return np.zeros((len(self.rows), part.stop - part.start)) if total is None else total

    def _mixed_terms(self, x: Floats, part: slice) -> Iterator[tuple[int, Floats, Floats]]:
        rows = self.rows
        if not rows.mixed:
            return
        features = self.features(part)
        atoms = self._mixed_atoms(x, features)
        for t in np.flatnonzero(rows.factor >= rows.first_mixed):
            weight = rows.coefficient[t] * features[rows.feature[t]]
            yield rows.row[t], weight, atoms[rows.factor[t] - rows.first_mixed]

    def _parts(self, scenarios: Selection) -> list[Floats]:
        parts = [np.asarray(block[scenarios], dtype=float) for block in self._blocks]
        if self._source is not None:
            parts.append(self._derive(self._source, scenarios))
        return parts

    def _primitives(self, scenarios: Selection) -> Floats:
        parts = self._parts(scenarios)
        if not parts:
            return np.zeros((len(np.arange(self.size)[scenarios]), 0))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _derive(self, source: Scenarios, scenarios: Selection) -> Floats:
        tape = self.rows.derived
        origins = (feature.value for feature in tape.features)
        columns = [np.asarray(source.arrays[k][scenarios, j], dtype=float) for k, j in origins]
        derived = np.array(evaluate(tape, None, columns)).T
        if not np.isfinite(derived).all():
            at, column = np.argwhere(~np.isfinite(derived))[0]
            raise ModelError(
                f"{self._user_of(column)} is undefined in scenario "
                f"{np.arange(self.size)[scenarios][at]}: a function of the random data gives "
                f"{derived[at, column]} there. Look for a division by zero, or a logarithm or "
                "root of a negative sample, and correct or remove that scenario."
            )
        return derived

    def _user_of(self, derived_column: int) -> str:
        rows = self.rows
        column = rows.primitive_count - len(rows.derived.roots) + derived_column
        features = sp.csr_array(rows.mixing)[:, [column]].nonzero()[0]
        atoms = [rows.first_mixed + k for k, f in enumerate(rows.leaves) if np.isin(f, features).any()]
        uses = np.isin(rows.feature, features) | np.isin(rows.factor, atoms)
        return rows.names[rows.row[uses][0]]
