"""How large each variable is likely to be, judged from the rows that it is in and from its bounds.

A row suggests for a variable the size at which its term matches the largest other term. Such votes
spread from the rows' constants to ever more variables, and each takes the median of its own. All sizes
here are binary logarithms, and NaN where nothing is known yet.
"""

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import sums
from .monomials import Monomials

_MOST_ROUNDS = 16
_SUSPECT = np.log2(1e5)
"""A median this far from one may come from big-M rows, or from constants that only keep clear of zero."""
_APART = np.log2(300.0)
"""Two sizes are really different if they are this far apart."""
_EXTREME = np.log2(tol.NO_BOUND) + 6
"""A vote this far from one counts only if no other is to be had. A bound this large gives none."""


def typical_sizes(terms: Monomials, lower: Floats, upper: Floats, integer: Bools) -> Floats:
    """The size of each column, as a plain number. One of which the program says nothing gets NaN."""
    count, width = terms.exponents.shape[1], len(lower)
    ends = np.abs([lower, upper])
    with np.errstate(divide="ignore"):
        most = np.log2(ends.max(axis=0))
        least = np.log2(np.maximum(np.abs(np.clip(0.0, lower, upper)), 1.0 * integer))
        far = np.log2(np.maximum(*(np.where(np.isinf(e), 0.0, np.maximum(e, 0.0)) for e in (-lower, upper))))
    voters = np.flatnonzero(np.abs(far) < _EXTREME)
    most = np.pad(np.where(most > -np.inf, most, np.inf), (0, count - width), constant_values=np.inf)
    least = np.pad(least, (0, count - width), constant_values=-np.inf)
    ballot, sizes = _Ballot(terms, voters, far[voters]), np.where(least >= most, least, np.nan)
    for _ in range(_MOST_ROUNDS):
        found = np.maximum(np.minimum(ballot.count(sizes), most), least)
        # A size that is known gives way only to a very different one that is nearer to the user's unit.
        better = (np.abs(found - sizes) > _APART) & (np.abs(found) < np.abs(sizes))
        changed = better | (np.isnan(sizes) & ~np.isnan(found))
        sizes = np.where(changed, found, sizes)
        if not changed.any() or (np.abs(sizes) < _APART).all():
            break
    else:  # The rest lie along a long chain of rows, and so most likely have the units of the others.
        sizes[np.isnan(sizes)] = np.nanmedian(sizes)
    return np.exp2(np.fmax(sizes, np.where(least > 0, least, np.nan))[:width])


class _Ballot:
    """The votes of the rows, beside those that some columns have from their bounds."""

    def __init__(self, terms: Monomials, bounded: Ints, bounds: Floats) -> None:
        self._terms, self._bounded, self._bounds = terms, bounded, bounds
        self._term = np.repeat(np.arange(len(terms.row)), np.diff(terms.exponents.indptr))
        self._height = int(terms.row.max(initial=0)) + 1
        self._demands = np.full(self._height, -np.inf)
        np.maximum.at(self._demands, terms.row[terms.is_demand], terms.logs[terms.is_demand])

    def count(self, sizes: Floats) -> Floats:
        """Each unknown's new size. Weaker votes are heard only if the others bring no new unknown in."""
        unknowns, votes, is_cost = self._votes(sizes)
        unknowns, votes = np.append(unknowns, self._bounded), np.append(votes, self._bounds)
        rank = np.where(np.append(is_cost, 0 * self._bounded), 2, np.abs(votes) > _EXTREME)
        is_new = np.isnan(sizes[unknowns])
        heard = (rank == 0) | (is_new & (rank == rank[is_new].min(initial=2)))
        found = _medians(unknowns[heard], votes[heard], len(sizes))
        return found if is_new.any() or not np.isnan(sizes).any() else np.fmax(found, self._turning(sizes))

    def _votes(self, sizes: Floats) -> tuple[Ints, Floats, Bools]:
        """One for each unknown of each term whose other unknowns are known, if its row has another term."""
        terms, term, exponents = self._terms, self._term, self._terms.exponents
        own = sizes[exponents.indices] * exponents.data
        missing, own = np.isnan(own), np.nan_to_num(own)
        logs, gaps = terms.logs + sums(term, own, len(terms.row)), sums(term, missing, len(terms.row))
        known, largest = np.where(gaps == 0, logs, -np.inf), np.full((2, self._height), -np.inf)
        np.maximum.at(largest[0], terms.row, known)
        leads = known == largest[0, terms.row]
        leads &= sums(terms.row, leads, self._height)[terms.row] == 1
        np.maximum.at(largest[1], terms.row[~leads], known[~leads])
        others = largest[leads.astype(np.intp), terms.row][term]
        at = np.flatnonzero((gaps[term] == missing) & (others > -np.inf))
        votes = (others - logs[term] + own)[at] / exponents.data[at]
        unknowns, is_demand = exponents.indices[at], others[at] == self._demands[terms.row[term[at]]]
        # A variable grows to meet its usual demand, so one that is tiny beside that says nothing.
        usual = _upper_medians(unknowns[is_demand], votes[is_demand], len(sizes))[unknowns]
        kept = ~(is_demand & (votes < usual - _SUSPECT))
        return unknowns[kept], votes[kept], terms.is_cost[term[at[kept]]]

    def _turning(self, sizes: Floats) -> Floats:
        """The last resort: where the least and the highest power of a variable in the cost are equal."""
        terms, exponents, found = self._terms, self._terms.exponents, np.full(len(sizes), np.nan)
        at = np.flatnonzero((terms.is_cost & (np.diff(exponents.indptr) == 1))[self._term])
        at = at[np.isnan(sizes[exponents.indices[at]])]
        at = at[np.lexsort((exponents.data[at], exponents.indices[at]))]
        columns, starts, counts = np.unique(exponents.indices[at], return_index=True, return_counts=True)
        low, high = at[starts], at[starts + counts - 1]
        spans = exponents.data[high] - exponents.data[low]
        ratios = terms.logs[self._term[low]] - terms.logs[self._term[high]]
        found[columns[spans > 0]] = ratios[spans > 0] / spans[spans > 0]
        if not spans.any():  # Nothing has a scale, so any one variable may set it for the others.
            found[columns[:1]] = 0.0
        return found


def _upper_medians(unknowns: Ints, votes: Floats, count: int) -> Floats:
    counts = np.bincount(unknowns, minlength=count)
    middle = np.cumsum(counts) - counts + counts // 2
    return np.append(votes[np.lexsort((votes, unknowns))], np.nan)[np.where(counts, middle, -1)]


def _medians(unknowns: Ints, votes: Floats, count: int) -> Floats:
    """Of two middle votes the one nearer to one counts, as does the nearest of all in place of a suspect."""
    order, counts = np.lexsort((votes, unknowns)), np.bincount(unknowns, minlength=count)
    voted, found = np.flatnonzero(counts), np.full(count, np.nan)
    votes, starts, counts = votes[order], (np.cumsum(counts) - counts)[voted], counts[voted]
    below = sums(unknowns[order], votes < 0, count)[voted].astype(np.intp)

    def nearer(first: Ints, second: Ints) -> Floats:
        a, b = (votes[starts + np.clip(at, 0, counts - 1)] for at in (first, second))
        return np.where(np.abs(a) <= np.abs(b), a, b)

    median, nearest = nearer((counts - 1) // 2, counts // 2), nearer(below - 1, below)
    found[voted] = np.where(
        (np.abs(median) > _SUSPECT) & (np.abs(median - nearest) > _APART), nearest, median
    )
    return found
