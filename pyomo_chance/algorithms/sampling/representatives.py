"""Choosing a few weighted scenarios that stand for many.

k-means splits the sample into cells, and one member of each cell gets that cell's probability. In many
dimensions the member nearest each centre lies too near the mean, which would understate every spread. So
the members are chosen to match the distribution of each column and of some sums of columns, in the energy
distance, and only secondly to lie near their centres.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core import Floats, Ints, tolerances as tol
from ...core.arrays import groups_of, slices, sums
from ...program import Scenarios

_PILOT_EACH, _LEAST_PILOT, _PILOT_NUMBERS = 50, 20_000, 20_000_000
"""The cells are fitted to a pilot with this many scenarios for each, within these limits."""
_LLOYD_ROUNDS, _SWEEPS = 12, 6
_CANDIDATES, _ALL_CANDIDATES = 200, 40_000
"""The members of one cell, and of all, that may become its representative."""
_LEVELS = 64
"""Distribution functions are compared at this many quantiles."""
_MOST_SUMS = 8
_NEARNESS = 0.05
"""The weight of lying near the centre. It is small, so it decides only among members that match alike."""
_CHUNK = 1 << 20


@dataclass(frozen=True)
class Representatives:
    """Some scenarios by number, and their probabilities.

    Attributes:
        distance: The mean Euclidean distance from a scenario to its representative, in the data's units.
        spread: That between two scenarios that are picked at random.
    """

    scenarios: Ints
    weights: Floats
    distance: float
    spread: float


def representatives(scenarios: Scenarios, count: int, rng: np.random.Generator) -> Representatives:
    """There are fewer than `count` only if fewer are distinct."""
    space = _Space(scenarios, count, rng)
    centres = _centres(space.pilot, space.pilot_weights, count, rng)
    cells = np.concatenate([_nearest(points, centres) for _, points in space.chunks()])
    cells = _with_all_cells(space, cells, centres, count)
    members = [scenarios.counted[own] for own in groups_of(cells[scenarios.counted]) if len(own)]
    weights = np.array([scenarios.mass[own].sum() for own in members]) / scenarios.size
    most = max(min(_CANDIDATES, _ALL_CANDIDATES // len(members)), 2)
    candidates = [_drawn(own, scenarios.mass[own], most, rng) for own in members]
    chosen = _matching(space, candidates, weights)
    stands_for = np.zeros(scenarios.size, dtype=np.intp)
    for k, own in enumerate(members):
        stands_for[own] = k
    kept, distance, order = space.points(chosen), 0.0, np.argsort(chosen)
    for part, points in space.chunks():
        distance += float(scenarios.mass[part] @ space.lengths(points - kept[stands_for[part]]))
    others = rng.choice(len(space.pilot), len(space.pilot), p=space.pilot_weights)
    spread = float(space.pilot_weights @ space.lengths(space.pilot - space.pilot[others]))
    return Representatives(chosen[order], weights[order], distance / scenarios.size, spread)


def _drawn(among: Ints, mass: Floats, count: int, rng: np.random.Generator) -> Ints:
    return among if len(among) <= count else np.sort(rng.choice(among, count, False, mass / mass.sum()))


class _Space:
    """The scenarios about their mean. Each param has one unit, in which its columns spread by about one."""

    def __init__(self, scenarios: Scenarios, count: int, rng: np.random.Generator) -> None:
        self.scenarios, self._mean = scenarios, np.hstack(scenarios.mean().arrays)[0]
        self.units, counted = np.ones(len(self._mean)), scenarios.counted
        size = max(min(max(_PILOT_EACH * count, _LEAST_PILOT), _PILOT_NUMBERS // len(self.units)), 2 * count)
        if len(counted) <= size:
            pilot, self.pilot_weights = counted, scenarios.mass[counted] / scenarios.size
        else:
            pilot = np.sort(
                rng.choice(scenarios.size, size, scenarios.weights is not None, scenarios.weights)
            )
            self.pilot_weights = np.full(size, 1 / size)
        widths = [array.shape[1] for array in scenarios.arrays]
        owner = np.repeat(np.arange(len(widths)), widths)
        variances = sums(owner, self.pilot_weights @ self.points(pilot) ** 2) / widths
        self.units = np.sqrt(np.where(variances > 0, variances, 1.0))[owner]
        self.pilot = self.points(pilot)

    def points(self, scenarios: Ints | slice) -> Floats:
        points: Floats = (np.hstack([a[scenarios] for a in self.scenarios.arrays]) - self._mean) / self.units
        return points

    def lengths(self, moves: Floats) -> Floats:
        """In the data's own units."""
        return np.asarray(np.linalg.norm(moves * self.units, axis=1))

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        for part in slices(self.scenarios.size, max(_CHUNK // len(self.units), 1)):
            yield part, self.points(part)


def _nearest(points: Floats, centres: Floats) -> Ints:
    halves, parts = (centres**2).sum(axis=1) / 2, slices(len(points), max(_CHUNK // len(centres), 1))
    return np.concatenate([(points[part] @ centres.T - halves).argmax(axis=1) for part in parts])


def _centres(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Lloyd's rounds from the seeds of k-means++. SciPy's k-means takes no weights."""
    seeds, squares, norms = list[int](), np.ones(len(points)), (points**2).sum(axis=1)
    while len(seeds) < count and (odds := np.cumsum(weights * squares))[-1] > 0:
        seeds.append(int(np.searchsorted(odds, rng.random() * odds[-1], side="right")))
        new = norms + norms[seeds[-1]] - 2 * points @ points[seeds[-1]]
        new[new <= tol.ROUNDING * norms] = 0.0
        squares = np.minimum(squares, new) if len(seeds) > 1 else new
    centres = points[seeds]
    for _ in range(_LLOYD_ROUNDS):
        cells = _nearest(points, centres)
        mass = sums(cells, weights, len(centres))
        totals = np.array([sums(cells, weights * column, len(centres)) for column in points.T]).T
        centres[mass > 0] = totals[mass > 0] / mass[mass > 0, None]
    return centres


def _with_all_cells(space: _Space, cells: Ints, centres: Floats, count: int) -> Ints:
    """Where cells are missing, the scenarios that are served worst get one each, with their copies."""
    scenarios = space.scenarios
    if not (missing := count - len(np.unique(cells[scenarios.counted]))):
        return cells
    errors = np.concatenate(
        [((points - centres[cells[part]]) ** 2).sum(axis=1) for part, points in space.chunks()]
    )
    errors *= scenarios.mass > 0
    for cell in range(len(centres), len(centres) + missing):
        if (worst := errors.max()) > tol.NOISE:
            cells[errors == worst], errors[errors == worst] = cell, 0.0
    return cells


def _directions(space: _Space) -> Floats:
    """Sums of columns that a model is likely to take: the total, and the principal components."""
    pilot, width = space.pilot[:: 1 + len(space.pilot) // 2000], len(space.units)
    if width == 1:
        return np.zeros((1, 0))
    principal = np.linalg.svd(pilot, full_matrices=False)[2][:_MOST_SUMS]
    return np.vstack([np.ones(width), principal]).T


def _matching(space: _Space, candidates: list[Ints], weights: Floats) -> Ints:
    """Coordinate descent on the squared difference of the distribution functions, one cell at a time."""
    directions = _directions(space)

    def projected(points: Floats) -> Floats:
        return np.hstack([points, points @ directions])

    pilot = projected(space.pilot)
    ends = np.quantile(pilot, np.linspace(0, 1, _LEVELS + 1), axis=0).T
    levels, columns = (ends[:, 1:] + ends[:, :-1]) / 2, np.arange(len(ends))
    spreads = np.sqrt(space.pilot_weights @ pilot**2) + tol.TINY
    lengths = np.diff(ends, axis=1) / spreads[:, None]
    lengths[len(space.units) :] *= max(len(space.units) / max(directions.shape[1], 1), 1.0)

    def bins(points: Floats) -> Ints:
        """A value lies at or below the levels from this number on."""
        return np.array(
            [np.searchsorted(own, values) for own, values in zip(levels, projected(points).T, strict=True)]
        ).T

    # The mass in each bin that the representatives have, less that of the whole sample.
    excess = np.zeros((len(ends), _LEVELS + 1))
    for part, points in space.chunks():
        mass = space.scenarios.mass[part] / space.scenarios.size
        excess -= [sums(own, mass, _LEVELS + 1) for own in bins(points).T]
    places = np.split(
        bins(space.points(np.concatenate(candidates))), np.cumsum([len(c) for c in candidates])[:-1]
    )
    offsets = [((points - points.mean(axis=0)) ** 2).sum(axis=1) for points in map(space.points, candidates)]
    picks = [int(own.argmin()) for own in offsets]
    for own, pick, weight in zip(places, picks, weights, strict=True):
        excess[columns, own[pick]] += weight
    for k in np.tile(np.argsort(-weights), _SWEEPS):
        excess[columns, places[k][picks[k]]] -= weights[k]
        rises = lengths * (2 * np.cumsum(excess[:, :-1], axis=1) + weights[k])
        costs = np.pad(np.cumsum(rises[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        picks[k] = int((costs[columns, places[k]].sum(axis=1) + _NEARNESS * weights[k] * offsets[k]).argmin())
        excess[columns, places[k][picks[k]]] += weights[k]
    return np.array([own[pick] for own, pick in zip(candidates, picks, strict=True)])
