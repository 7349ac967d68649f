"""Estimates of how large each variable is likely to be, from the rows that it is in and from its bounds.

Each row casts a *vote* for each of its variables: the size at which the variable's term matches the largest
other term. A finite bound casts a vote too, and a variable takes the median of its votes. At first only
constants have a known size, so the estimates spread from them to ever more variables, round by round. With
`y >= 4000` and `y <= 100 * x`, the first round gives y the size 4000, and the second gives x the size 40.

Inside this module every size is a binary logarithm, so that 0 stands for the user's own unit. NaN stands for
a size that is not known yet. The *unknowns* are those of `Monomials`: the columns, and some inner sums.
"""

from typing import NamedTuple

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...core.arrays import sum_by_label
from .monomials import Monomials

# The maximum number of rounds. Each carries the estimates one row further from the constants.
MAX_VOTING_ROUNDS = 16

# A median this far from the user's unit may come from big-M rows, or from constants that only keep a
# variable clear of zero.
LOG_SUSPECT_SIZE = np.log2(1e5)

# Two sizes count as really different if they are this far apart.
LOG_DISTINCT_RATIO = np.log2(300.0)

# A vote this far from the user's unit counts only if there is no other. A bound this far casts none.
LOG_EXTREME_SIZE = np.log2(tol.NO_BOUND) + 6


def typical_sizes(terms: Monomials, lower: Floats, upper: Floats, integer: Bools) -> Floats:
    """Return the likely size of each column as a plain number, or NaN if the program says nothing of it.

    Args:
        terms: The program's rows.
        lower, upper, integer: The bounds and the integrality of each column.
    """
    min_sizes, max_sizes = _size_limits(lower, upper, integer, num_unknowns=terms.exponents.shape[1])
    voting = _Voting(terms, lower, upper)
    sizes = np.where(min_sizes >= max_sizes, min_sizes, np.nan)
    for _ in range(MAX_VOTING_ROUNDS):
        proposed = np.maximum(np.minimum(voting.propose_sizes(sizes), max_sizes), min_sizes)
        # A known size gives way only to a very different one that is nearer to the user's unit.
        is_better = (np.abs(proposed - sizes) > LOG_DISTINCT_RATIO) & (np.abs(proposed) < np.abs(sizes))
        is_changed = is_better | (np.isnan(sizes) & ~np.isnan(proposed))
        sizes = np.where(is_changed, proposed, sizes)
        if not is_changed.any() or (np.abs(sizes) < LOG_DISTINCT_RATIO).all():
            break
    else:
        # The unknowns left lie along a long chain of rows, and so most likely have the units of the others.
        sizes[np.isnan(sizes)] = np.nanmedian(sizes)

    # A variable without votes still has a size if its bounds keep it beyond one.
    sizes = np.fmax(sizes, np.where(min_sizes > 0, min_sizes, np.nan))
    return np.exp2(sizes[: len(lower)])


def _size_limits(lower: Floats, upper: Floats, integer: Bools, num_unknowns: int) -> tuple[Floats, Floats]:
    """Return the minimum and maximum size that each unknown's bounds allow. An integer is at least one."""
    with np.errstate(divide="ignore"):
        distance_from_zero = np.abs(np.clip(0.0, lower, upper))
        min_sizes = np.log2(np.maximum(distance_from_zero, 1.0 * integer))
        max_sizes = np.log2(np.abs([lower, upper]).max(axis=0))
    # A variable that is fixed at zero has no limit, and neither has an unknown that is not a column.
    max_sizes = np.where(max_sizes > -np.inf, max_sizes, np.inf)
    padding = (0, num_unknowns - len(lower))
    min_sizes = np.pad(min_sizes, padding, constant_values=-np.inf)
    max_sizes = np.pad(max_sizes, padding, constant_values=np.inf)
    return min_sizes, max_sizes


def _bound_votes(lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
    """Return the columns whose bounds cast a vote, and those votes: how far a finite bound lets them go."""
    reach_down = np.where(np.isinf(lower), 0.0, np.maximum(-lower, 0.0))
    reach_up = np.where(np.isinf(upper), 0.0, np.maximum(upper, 0.0))
    with np.errstate(divide="ignore"):
        votes = np.log2(np.maximum(reach_down, reach_up))
    columns = np.flatnonzero(np.abs(votes) < LOG_EXTREME_SIZE)
    return columns, votes[columns]


class _Votes(NamedTuple):
    """Some votes: the unknown that each is for, the size that it proposes, and whether a cost cast it."""

    unknown: Ints
    size: Floats
    is_from_cost: Bools


class _Voting:
    """Collects the votes of the rows and of the bounds, and turns them into proposed sizes.

    An *entry* is one unknown of one term, and so one stored value of `terms.exponents`.
    """

    def __init__(self, terms: Monomials, lower: Floats, upper: Floats) -> None:
        self._terms = terms
        self._bounded_columns, self._bound_votes = _bound_votes(lower, upper)
        self._term_of_entry = np.repeat(np.arange(len(terms.row)), np.diff(terms.exponents.indptr))
        self._num_rows = int(terms.row.max(initial=0)) + 1
        self._largest_demands = np.full(self._num_rows, -np.inf)
        np.maximum.at(
            self._largest_demands, terms.row[terms.is_demand], terms.log_coefficients[terms.is_demand]
        )

    def propose_sizes(self, sizes: Floats) -> Floats:
        """Hold one round of voting, and return each unknown's proposed size, or NaN if it got no vote."""
        row_votes = self._row_votes(sizes)
        unknowns = np.append(row_votes.unknown, self._bounded_columns)
        votes = np.append(row_votes.size, self._bound_votes)
        is_from_cost = np.append(row_votes.is_from_cost, np.zeros(len(self._bounded_columns), dtype=bool))

        # Ordinary votes have rank 0, extreme ones rank 1, and those of a cost rank 2. A vote of rank 1 or 2
        # counts only for an unknown without a size, and only if no better rank reaches any such unknown.
        rank = np.where(is_from_cost, 2, np.abs(votes) > LOG_EXTREME_SIZE)
        is_for_unsized = np.isnan(sizes[unknowns])
        best_rank = rank[is_for_unsized].min(initial=2)
        is_counted = (rank == 0) | (is_for_unsized & (rank == best_rank))
        proposed = _robust_medians(unknowns[is_counted], votes[is_counted], len(sizes))

        is_stuck = not is_for_unsized.any() and np.isnan(sizes).any()
        if is_stuck:
            return np.fmax(proposed, self._sizes_from_cost_alone(sizes))
        return proposed

    def _row_votes(self, sizes: Floats) -> _Votes:
        """Cast a vote for each entry whose term has no other unsized unknown, if its row has a sized term."""
        terms = self._terms
        exponents = terms.exponents
        term_of_entry = self._term_of_entry
        num_terms = len(terms.row)

        # The size of a term is that of its coefficient, plus exponent * size for each of its unknowns.
        contributions = sizes[exponents.indices] * exponents.data
        is_unsized = np.isnan(contributions)
        contributions = np.nan_to_num(contributions)
        term_sizes = terms.log_coefficients + sum_by_label(term_of_entry, contributions, num_terms)
        num_unsized = sum_by_label(term_of_entry, is_unsized, num_terms)
        targets = self._largest_other_terms(np.where(num_unsized == 0, term_sizes, -np.inf))[term_of_entry]

        # Each vote solves `size of the term = target` for one unknown.
        voters = np.flatnonzero((num_unsized[term_of_entry] == is_unsized) & (targets > -np.inf))
        votes = (targets - term_sizes[term_of_entry] + contributions)[voters] / exponents.data[voters]
        unknowns = exponents.indices[voters]

        # A variable grows to meet its usual demand, so a demand that is tiny beside that says nothing.
        matches_demand = targets[voters] == self._largest_demands[terms.row[term_of_entry[voters]]]
        usual_demands = _upper_medians(unknowns[matches_demand], votes[matches_demand], len(sizes))
        is_kept = ~(matches_demand & (votes < usual_demands[unknowns] - LOG_SUSPECT_SIZE))
        return _Votes(unknowns[is_kept], votes[is_kept], terms.is_cost[term_of_entry[voters[is_kept]]])

    def _largest_other_terms(self, term_sizes: Floats) -> Floats:
        """Return, for each term, the largest size among the other terms of its row, or -inf if none."""
        rows = self._terms.row
        largest = np.full(self._num_rows, -np.inf)
        np.maximum.at(largest, rows, term_sizes)
        is_sole_largest = term_sizes == largest[rows]
        is_sole_largest &= sum_by_label(rows, is_sole_largest, self._num_rows)[rows] == 1
        second_largest = np.full(self._num_rows, -np.inf)
        np.maximum.at(second_largest, rows[~is_sole_largest], term_sizes[~is_sole_largest])
        return np.where(is_sole_largest, second_largest[rows], largest[rows])

    def _sizes_from_cost_alone(self, sizes: Floats) -> Floats:
        """Size the unknowns that no vote reaches, where their lowest and highest power in the cost are equal.

        For the cost `a * x**2 - b * x` that is `b / a`. All other entries of the result are NaN.
        """
        terms = self._terms
        exponents = terms.exponents
        is_pure_cost_term = terms.is_cost & (np.diff(exponents.indptr) == 1)
        entries = np.flatnonzero(is_pure_cost_term[self._term_of_entry])
        entries = entries[np.isnan(sizes[exponents.indices[entries]])]
        entries = entries[np.lexsort((exponents.data[entries], exponents.indices[entries]))]
        unknowns, starts, counts = np.unique(
            exponents.indices[entries], return_index=True, return_counts=True
        )
        lowest = entries[starts]
        highest = entries[starts + counts - 1]

        exponent_gaps = exponents.data[highest] - exponents.data[lowest]
        lowest_coefficients = terms.log_coefficients[self._term_of_entry[lowest]]
        highest_coefficients = terms.log_coefficients[self._term_of_entry[highest]]
        log_ratios = lowest_coefficients - highest_coefficients
        has_two_powers = exponent_gaps > 0
        proposed = np.full(len(sizes), np.nan)
        proposed[unknowns[has_two_powers]] = log_ratios[has_two_powers] / exponent_gaps[has_two_powers]
        if not exponent_gaps.any():
            # Nothing has a scale, so any one variable may set it for the others.
            proposed[unknowns[:1]] = 0.0
        return proposed


def _upper_medians(unknowns: Ints, votes: Floats, num_unknowns: int) -> Floats:
    """Return each unknown's median vote, the larger of two middle ones, or NaN if it has no vote."""
    counts = np.bincount(unknowns, minlength=num_unknowns)
    middles = np.cumsum(counts) - counts + counts // 2
    sorted_votes_then_nan = np.append(votes[np.lexsort((votes, unknowns))], np.nan)
    return sorted_votes_then_nan[np.where(counts, middles, -1)]


def _robust_medians(unknowns: Ints, votes: Floats, num_unknowns: int) -> Floats:
    """Return each unknown's median vote with a bias towards the user's unit, or NaN if it has no vote.

    Of two middle votes, the one nearer to the user's unit counts. A suspect median is replaced by the
    nearest of all votes, if that is really different.
    """
    order = np.lexsort((votes, unknowns))
    sorted_votes = votes[order]
    all_counts = np.bincount(unknowns, minlength=num_unknowns)
    with_votes = np.flatnonzero(all_counts)
    starts = (np.cumsum(all_counts) - all_counts)[with_votes]
    counts = all_counts[with_votes]
    num_negative = sum_by_label(unknowns[order], sorted_votes < 0, num_unknowns)[with_votes].astype(np.intp)

    def nearer_to_unit(first_rank: Ints, second_rank: Ints) -> Floats:
        first = sorted_votes[starts + np.clip(first_rank, 0, counts - 1)]
        second = sorted_votes[starts + np.clip(second_rank, 0, counts - 1)]
        return np.where(np.abs(first) <= np.abs(second), first, second)

    median = nearer_to_unit((counts - 1) // 2, counts // 2)
    nearest = nearer_to_unit(num_negative - 1, num_negative)
    is_suspect = (np.abs(median) > LOG_SUSPECT_SIZE) & (np.abs(median - nearest) > LOG_DISTINCT_RATIO)
    medians = np.full(num_unknowns, np.nan)
    medians[with_votes] = np.where(is_suspect, nearest, median)
    return medians
