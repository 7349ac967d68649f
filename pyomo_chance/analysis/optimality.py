"""How far a decision is from the true optimum, by solving the model on batches of fresh scenarios.

Wai-Kei Mak, David Morton and Kevin Wood, "Monte Carlo Bounding Techniques for Determining Solution Quality in
Stochastic Programs".

James Luedtke and Shabbir Ahmed, "A Sample Approximation Approach for Optimization with Probabilistic
Constraints".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ..algorithms.sampling.guarantees import mean_interval, sample_size, sure_successes
from ..compiler.model import compile_model
from ..core import Floats, ModelError, UnsupportedModelError, arguments, tolerances as tol
from ..core.workers.actors import Actors
from ..core.workers.pool import worker_pool
from ..engines import Settings
from ..program import Program, Scenarios
from ..strategy.batches import Batch, Batches, at_sure_levels
from ..strategy.solvers import SOLVERS, explaining_refusals, parse_options

_OWN_STREAM = 7919
"""It is mixed with the seed, so that no batch repeats data that the user has drawn with that seed."""
_MOST_FOR_RARE = 2000
"""By default a batch grows to at most this size for the sake of a rare scenario."""
_SELDOM = 3
"""A scenario that all batches together are expected to draw less often than this may be missed."""
_EACH_TIME = 4
"""A worker gets this many batches at a time, so that few samples are in memory at once."""


@dataclass(frozen=True, repr=False)
class OptimalityGap:
    """How much better the true optimum is than a decision, in the objective's units.

    Attributes:
        upper: The gap is at most this, at the confidence. Neither this nor `estimate` is negative.
        gaps: For each batch, how much better its own optimum can be than the decision.
    """

    estimate: float
    upper: float
    confidence: float
    size: int
    gaps: Floats
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        upper = f"at most {self.upper:.4g} at confidence {self.confidence:g}"
        gap = f"optimality gap: about {self.estimate:.4g}, {upper}"
        lines = [gap, f"{len(self.gaps)} batches of {self.size:,} scenarios"]
        return "\n  ".join([*lines, *(f"note: {note}" for note in self.notes)])


def optimality_gap(
    model: Any,
    batches: int = 20,
    size: int | None = None,
    confidence: float = 0.95,
    seed: Any = None,
    *,
    solver: str = "chance",
    **options: Any,
) -> OptimalityGap:
    """How far the variables' current values are from the true optimum. The model is not changed.

    Args:
        batches: How often the model is solved, each time on other scenarios.
        size: The scenarios of each batch; by default as many as the model has, or more if some are rare.
            They are drawn from each RandomParam's distribution, or else from the model's scenarios.
        solver, **options: For each batch. `workers=` and `executor=` share the batches out.
    """
    batches, confidence = (
        arguments.whole_number(batches, "batches", 2),
        arguments.share(confidence, "confidence"),
    )
    arguments.one_of(solver, "solver", tuple(SOLVERS))
    given = parse_options(SOLVERS[solver], options)
    for name in options.keys() & {"validation", "discard", "mean_scenario"}:
        raise ModelError(f"optimality_gap needs each batch's own optimum. Leave {name}= out.")
    compiled = compile_model(model, **{**given.reading, "average": False}, nominal=True)
    program, x = compiled.program, compiled.compiler.point()
    _refuse_other_models(program)
    _require_inside_bounds(program, x)
    size = _usual_size(program.scenarios) if size is None else arguments.whole_number(size, "size", 1)
    relaxed, share = at_sure_levels(program, size)
    rank = _rank(program, batches, share, confidence)
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = [arguments.whole_number(seed, "seed"), _OWN_STREAM]
    draws = _draws(program, size, np.random.default_rng(seed))
    with explaining_refusals(solver, program), worker_pool(given.workers, given.executor) as pool:
        each = replace(given, workers=1 if pool else given.workers, executor=None)
        parts = (relaxed.on(next(draws)), x, solver, each)
        found = _solved(parts, draws, batches, Settings(workers=pool))
    return _summary(program, found, size, confidence, rank)


def _refuse_other_models(program: Program) -> None:
    """The mean of sampled optima is a bound only where sampling relaxes the rows and averages the cost."""
    if program.horizon is not None or program.scenarios.nodes:
        raise UnsupportedModelError(
            "optimality_gap draws scenarios one by one, which would break the tree of the model's stages "
            "or nodes=. Compare the bound of SolverFactory('sddp') with simulate() instead."
        )
    if not program.objective_name:
        raise ModelError("optimality_gap needs an active Objective, and the model has none. Declare one.")
    tied = program.core.rows.uses() | program.core.curved_columns
    for rows in program.random_rows:
        tied[[j for j in rows.variables() if j < len(tied)]] = True
    for risk in (risk for risk in program.risks if tied[risk.column] or risk.is_nested):
        raise UnsupportedModelError(
            f"optimality_gap takes expectation and cvar only as terms of the objective, and the {risk.name} "
            "is not one. Move it there with a price, or judge the decision with evaluate()."
        )


def _require_inside_bounds(program: Program, x: Floats) -> None:
    core, slack = program.core, tol.INTEGRALITY * np.maximum(np.abs(x), 1.0)
    is_wrong = (
        (x < core.lower - slack)
        | (x > core.upper + slack)
        | (core.integer & (abs(x - np.round(x)) > tol.INTEGRALITY))
    )
    for j in np.flatnonzero(is_wrong)[:1]:
        raise ModelError(
            f"Variable '{program.variable_names[j]}' is {x[j]:g}, which its bounds or its domain forbid. "
            "Solve the model first, or set it."
        )


def _usual_size(scenarios: Scenarios) -> int:
    """As many as the model has, and if they have weights enough for a batch to meet the rarest."""
    rarest = scenarios.size / scenarios.mass[scenarios.counted].min()
    return max(scenarios.size, round(min(rarest, _MOST_FOR_RARE)))


def _rank(program: Program, batches: int, share: float, confidence: float) -> int:
    """With chance constraints: how many batches are sure to have a gap that is no less than the true one."""
    if share == 1:
        return 0
    if not (rank := sure_successes(batches, share, confidence)):
        needed = sample_size(dimension=1, probability=1 - share, confidence=confidence)
        raise ModelError(
            f"batches={batches} is too few for confidence {confidence:g} with ChanceConstraint "
            f"'{program.chances[0].name}': at least {needed} are needed. Add batches."
        )
    return rank


def _draws(program: Program, size: int, rng: np.random.Generator) -> Iterator[Scenarios]:
    """Params without a distribution keep their rows together, as they may depend on each other."""
    scenarios = program.scenarios
    while True:
        rows = rng.choice(scenarios.size, size, p=scenarios.weights)
        pairs = zip(program.params, scenarios.arrays, strict=True)
        yield Scenarios(
            size, tuple(own[rows] if p.law is None else p.law.draw(size, rng) for p, own in pairs)
        )


def _solved(
    parts: tuple[Any, ...], draws: Iterator[Scenarios], count: int, settings: Settings
) -> list[Batch]:
    if settings.workers is None:
        return Batches(*parts).solve(islice(draws, count))
    actors, found = Actors(len(settings.workers), Batches, lambda _: parts, settings), list[Batch]()
    while left := count - len(found):
        counts = map(len, np.array_split(range(min(left, _EACH_TIME * len(actors))), len(actors)))
        shares = actors.call("solve", [(list(islice(draws, own)),) for own in counts if own])
        found += [batch for share in shares for batch in share]
    return found


def _summary(program: Program, found: list[Batch], size: int, confidence: float, rank: int) -> OptimalityGap:
    """The upper end rests on each batch's proven bound, and the estimate on its best answer."""
    costs, optima, bounds = np.array([(batch.cost, batch.optimum, batch.bound) for batch in found]).T
    fails, notes = costs == math.inf, []
    with np.errstate(invalid="ignore"):
        gaps, gains = (np.where(fails, math.inf, costs - best) for best in (bounds, optima))
    if rank:
        estimate, upper = np.sort(gains)[len(gains) // 2], np.sort(gaps)[-rank]
    else:
        # A one-sided interval is one end of the two-sided one with twice the doubt.
        upper = mean_interval(gaps, 2 * confidence - 1)[1] if np.isfinite(gaps).all() else math.inf
        estimate = np.maximum(gains, 0.0).mean()
    if fails.any():
        notes.append(f"The decision is infeasible in some scenario of {fails.sum()} batches.")
    if unproven := sum(not batch.is_proven for batch in found):
        notes.append(f"{unproven} batches were not solved to a proof, so `upper` rests on weaker bounds.")
    if rank and estimate < 0:
        notes.append(
            "The decision beats the batches' optima, so it may miss a probability. Check with evaluate()."
        )
    if any(param.law is None for param in program.params):
        notes.append("Some data have no distribution, so the model's scenarios stood in for the truth.")
    if (weights := program.scenarios.weights) is not None:
        unseen = weights[weights * size * len(found) < _SELDOM].sum()
        notes += [
            f"Scenarios with {unseen:.2g} of the probability may never have been drawn. Raise size=."
        ] * bool(unseen)
    ends = (max(float(end), 0.0) for end in (estimate, max(upper, estimate)))
    return OptimalityGap(next(ends), next(ends), confidence, size, gaps, tuple(notes))
