"""`optimality_gap`: how far a decision is from the true optimum, estimated on batches of fresh scenarios.

The model is solved on each batch, and the decision is evaluated on the same batch. The difference is that
batch's gap. A sampled optimum is optimistic on average, so an upper confidence limit for the mean of the
gaps also limits the true gap. This is from Wai-Kei Mak, David Morton and Kevin Wood, "Monte Carlo Bounding
Techniques for Determining Solution Quality in Stochastic Programs".

With chance constraints, a batch's gap is at least the true one only with a known probability, so the limit
is an order statistic of the gaps. This is from James Luedtke and Shabbir Ahmed, "A Sample Approximation
Approach for Optimization with Probabilistic Constraints".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from ..algorithms.sampling.guarantees import guaranteed_successes, mean_interval, sample_size
from ..compiler.model import compile_model
from ..core import Floats, ModelError, UnsupportedModelError, arguments, tolerances as tol
from ..core.workers.actors import Actors
from ..core.workers.pool import WorkerPool, worker_pool
from ..engines import Settings
from ..program import Program, Scenarios
from ..strategy.batches import Batch, Batches, with_lowered_probabilities
from ..strategy.solvers import SOLVERS, explaining_refusals, parse_options

# This is mixed with the user's seed, so that no batch repeats data that the user has drawn with that seed.
SEED_SALT = 7919

# By default a batch grows to at most this size for the sake of a rare scenario.
MAX_SIZE_FOR_RARE_SCENARIOS = 2000

# A scenario that all batches together are expected to draw less often than this may be missed, and a
# note says so.
MIN_EXPECTED_DRAWS = 3

# A worker gets this many batches at a time, so that few samples are in memory at once.
BATCHES_PER_WORKER_CALL = 4


@dataclass(frozen=True, repr=False)
class OptimalityGap:
    """The result of `optimality_gap`: how much better the true optimum is than a decision.

    All gaps are in the objective's units. It prints as a summary.

    Attributes:
        estimate: The estimated gap. It is never negative, and small batches make it too large.
        upper: The gap is at most this, at the confidence. It is at least `estimate`.
        confidence: The level of `upper`.
        size: The number of scenarios in each batch.
        gaps: For each batch, how much better its own optimum can be than the decision.
        notes: What to keep in mind about these numbers.

    Example:
        Every batch prefers to buy nothing, and the 5 units cost 2 each:

        >>> import pyomo.environ as pyo
        >>> from scipy import stats
        >>> from pyomo_chance import RandomParam, expectation, optimality_gap
        >>> m = pyo.ConcreteModel()
        >>> m.bought = pyo.Var(bounds=(0, 10), initialize=5)
        >>> m.fee = RandomParam(distribution=stats.uniform(0, 1), size=10, seed=0)
        >>> m.cost = pyo.Objective(expr=expectation(2 * m.bought + m.fee))
        >>> optimality_gap(m, batches=3, seed=0)
        optimality gap: about 10, at most 10 at confidence 0.95
          3 batches of 10 scenarios
    """

    estimate: float
    upper: float
    confidence: float
    size: int
    gaps: Floats
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"optimality gap: about {self.estimate:.4g}, at most {self.upper:.4g} at confidence "
            f"{self.confidence:g}",
            f"{len(self.gaps)} batches of {self.size:,} scenarios",
        ]
        lines += [f"note: {note}" for note in self.notes]
        return "\n  ".join(lines)


def optimality_gap(
    model: BlockData,
    batches: int = 20,
    size: int | None = None,
    confidence: float = 0.95,
    seed: int | np.random.Generator | None = None,
    *,
    solver: str = "chance",
    **options: Any,
) -> OptimalityGap:
    """Estimate how far the variables' current values are from the true optimum. The model is not changed.

    The model is solved on several batches of fresh scenarios, and the decision is compared with each
    optimum on the same batch. A RandomParam with a distribution is drawn again. The others are resampled
    together from the model's scenarios, which then stand in for the true distribution.

    Args:
        model: A model with an objective, whose first-stage variables have values.
        batches: How often the model is solved, at least twice.
        size: The number of scenarios in each batch. By default it is as many as the model has, or up to
            2,000 if the weights make some scenario rare.
        confidence: The level of the upper limit.
        seed: An integer or a NumPy Generator that makes the batches repeatable.
        solver: The solver for each batch.
        **options: Options for that solver. A `time_limit` is for each batch, and `workers` or `executor`
            share out the batches.

    Returns:
        A printable `OptimalityGap`. The gap is infinite if the decision violates an ordinary constraint,
        or has no feasible recourse, in some scenario.

    Raises:
        ModelError: If an argument is invalid, if the model has no objective, if a variable has no value or
            is outside its bounds, or if the batches are too few for the confidence.
        UnsupportedModelError: If the model has stages, a tree or a risk measure in a constraint, or if the
            solver does not fit it.

    Example:
        The demand is uniform from 0 to 40. An order of 15 costs 5.1 more than the best one, of 80 / 3:

        >>> import pyomo.environ as pyo
        >>> from scipy import stats
        >>> from pyomo_chance import RandomParam, ScenarioBlock, expectation, optimality_gap
        >>> m = pyo.ConcreteModel()
        >>> m.order = pyo.Var(bounds=(0, None), initialize=15)
        >>> m.demand = RandomParam(distribution=stats.uniform(0, 40), size=50, seed=0)
        >>> m.day = ScenarioBlock()
        >>> m.day.short = pyo.Var(bounds=(0, None))
        >>> m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.order + expectation(3 * m.day.short))
        >>> gap = optimality_gap(m, batches=5, size=2000, seed=0)
        >>> round(gap.estimate), gap.upper < 6
        (5, True)
    """
    num_batches = arguments.check_integer(batches, "batches", 2)
    confidence = arguments.check_probability(confidence, "confidence")
    arguments.check_choice(solver, "solver", tuple(SOLVERS))
    solver_options = parse_options(SOLVERS[solver], options)
    for name in ("validation", "discard", "mean_scenario"):
        if name in options:
            raise ModelError(f"optimality_gap needs each batch's own optimum. Leave {name}= out.")

    # Expectations stay unevaluated, as each batch has its own means.
    compile_options = {**solver_options.compile_options, "average": False}
    compiled = compile_model(model, **compile_options, nominal=True)
    program = compiled.program
    decision = compiled.compiler.current_first_stage()
    _require_sampling_gives_bound(program)
    _require_inside_bounds(program, decision)

    if size is None:
        size = _default_batch_size(program.scenarios)
    else:
        size = arguments.check_integer(size, "size", 1)
    relaxed, bounding_probability = with_lowered_probabilities(program, size)
    rank = _order_statistic_rank(program, num_batches, bounding_probability, confidence)
    draws = _draw_batches(program, size, _batch_generator(seed))

    with (
        explaining_refusals(solver, program),
        worker_pool(solver_options.workers, solver_options.executor) as pool,
    ):
        batch_options = replace(solver_options, executor=None)
        if pool:
            batch_options = replace(batch_options, workers=1)
        # The first draw is not a batch. It sets the decision's threshold for each CVaR.
        batch_arguments = (relaxed.with_scenarios(next(draws)), decision, solver, batch_options)
        if pool is None:
            solved = Batches(*batch_arguments).solve(islice(draws, num_batches))
        else:
            solved = _solve_on_workers(batch_arguments, draws, num_batches, pool)
    return _summarise(program, solved, size, confidence, rank)


def _require_sampling_gives_bound(program: Program) -> None:
    """Refuse a model unless sampling relaxes its constraints and averages its cost.

    Only then is the mean of the sampled optima a bound on the true optimum.
    """
    if program.horizon is not None or program.scenarios.nodes:
        raise UnsupportedModelError(
            "optimality_gap draws scenarios one by one, which would break the tree of the model's stages "
            "or nodes=. Compare the bound of SolverFactory('sddp') with simulate() instead."
        )
    if not program.objective_name:
        raise ModelError("optimality_gap needs an active Objective, and the model has none. Declare one.")

    is_plain_term = program.is_only_in_linear_cost
    for risk in program.risks:
        if not is_plain_term[risk.column] or not (risk.is_mean or risk.is_cvar):
            raise UnsupportedModelError(
                "optimality_gap takes expectation and cvar only as terms of the objective, and the "
                f"{risk.name} is not one. Move it there as a penalty, or use evaluate() on the decision."
            )


def _require_inside_bounds(program: Program, x: Floats) -> None:
    """Raise an error that names the first variable whose value its bounds or its integrality forbid."""
    core = program.core
    slack = tol.INTEGRALITY * np.maximum(np.abs(x), 1.0)
    is_outside = (x < core.lower - slack) | (x > core.upper + slack)
    is_fractional = core.integer & (np.abs(x - np.round(x)) > tol.INTEGRALITY)
    invalid = np.flatnonzero(is_outside | is_fractional)
    if len(invalid):
        j = invalid[0]
        raise ModelError(
            f"Variable '{program.variable_names[j]}' is {x[j]:g}, which its bounds or its domain forbid. "
            "Solve the model first, or set it."
        )


def _default_batch_size(scenarios: Scenarios) -> int:
    """Return the model's number of scenarios or, if more, enough to expect one draw of the rarest."""
    draws_per_rarest = scenarios.size / scenarios.mass[scenarios.possible].min()
    return max(scenarios.size, round(min(draws_per_rarest, MAX_SIZE_FOR_RARE_SCENARIOS)))


def _order_statistic_rank(
    program: Program, num_batches: int, bounding_probability: float, confidence: float
) -> int | None:
    """Return k such that the k-th largest batch gap is at least the true gap, at the confidence.

    Args:
        program: The model.
        num_batches: The number of batches.
        bounding_probability: A lower bound on the probability that one batch's gap is at least the true
            gap. It is 1 without chance constraints; the result is then None, as the mean is used instead.
        confidence: The level of the upper limit.
    """
    if bounding_probability == 1:
        return None
    rank = guaranteed_successes(num_batches, bounding_probability, confidence)
    if rank == 0:
        needed = sample_size(dimension=1, probability=1 - bounding_probability, confidence=confidence)
        raise ModelError(
            f"batches={num_batches} is too few for confidence {confidence:g} with ChanceConstraint "
            f"'{program.chances[0].name}': at least {needed} are needed. Add batches."
        )
    return rank


def _batch_generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng([arguments.check_integer(seed, "seed"), SEED_SALT])


def _draw_batches(program: Program, size: int, rng: np.random.Generator) -> Iterator[Scenarios]:
    """Yield batches of equally likely scenarios without end.

    RandomParams without a distribution are resampled with the same rows, as they may depend on each other.
    """
    scenarios = program.scenarios
    while True:
        rows = rng.choice(scenarios.size, size, p=scenarios.weights)
        arrays = []
        for param, samples in zip(program.params, scenarios.arrays, strict=True):
            if param.law is None:
                arrays.append(samples[rows])
            else:
                arrays.append(param.law.draw(size, rng))
        yield Scenarios(size, tuple(arrays))


def _solve_on_workers(
    batch_arguments: tuple[Any, ...], draws: Iterator[Scenarios], num_batches: int, pool: WorkerPool
) -> list[Batch]:
    """Solve the batches in rounds, on one `Batches(*batch_arguments)` per worker, and keep their order."""
    actors = Actors(len(pool), Batches, lambda _: batch_arguments, Settings(workers=pool))
    solved: list[Batch] = []
    while len(solved) < num_batches:
        round_size = min(num_batches - len(solved), BATCHES_PER_WORKER_CALL * len(actors))
        counts = [len(part) for part in np.array_split(range(round_size), len(actors))]
        # The samples get no name here, so that they are freed before the next round is drawn.
        for results in actors.call("solve", [(list(islice(draws, count)),) for count in counts if count]):
            solved += results
    return solved


def _summarise(
    program: Program, batches: list[Batch], size: int, confidence: float, rank: int | None
) -> OptimalityGap:
    """Combine the batches. The upper limit rests on their proven bounds, the estimate on their solutions."""
    costs, optima, bounds = np.array([(batch.cost, batch.optimum, batch.bound) for batch in batches]).T
    is_infeasible = costs == math.inf
    with np.errstate(invalid="ignore"):
        gaps_to_bound = np.where(is_infeasible, math.inf, costs - bounds)
        gaps_to_solution = np.where(is_infeasible, math.inf, costs - optima)

    if rank is None:
        estimate = np.maximum(gaps_to_solution, 0.0).mean()
        upper = math.inf
        if np.isfinite(gaps_to_bound).all():
            # A one-sided limit is one end of the two-sided interval with twice the error probability.
            _, upper = mean_interval(gaps_to_bound, 2 * confidence - 1)
    else:
        estimate = np.sort(gaps_to_solution)[len(batches) // 2]
        upper = np.sort(gaps_to_bound)[-rank]

    notes = []
    if is_infeasible.any():
        notes.append(f"The decision is infeasible in some scenario of {is_infeasible.sum()} batches.")
    num_unproven = sum(not batch.is_proven for batch in batches)
    if num_unproven:
        notes.append(f"{num_unproven} batches were not solved to a proof, so `upper` rests on weaker bounds.")
    if rank is not None and estimate < 0:
        notes.append(
            "The decision beats the batches' optima, so it may miss a probability. Check with evaluate()."
        )
    notes += _sampling_notes(program, size, len(batches))
    return OptimalityGap(
        estimate=max(float(estimate), 0.0),
        upper=max(float(max(upper, estimate)), 0.0),
        confidence=confidence,
        size=size,
        gaps=gaps_to_bound,
        notes=tuple(notes),
    )


def _sampling_notes(program: Program, size: int, num_batches: int) -> list[str]:
    """Return notes on the ways in which the batches may not represent the true distribution."""
    notes = []
    if any(param.law is None for param in program.params):
        notes.append("Some data have no distribution, so the model's scenarios stood in for the truth.")
    weights = program.scenarios.weights
    if weights is not None:
        rare = weights[weights * size * num_batches < MIN_EXPECTED_DRAWS].sum()
        if rare:
            notes.append(
                f"Scenarios with {rare:.2g} of the probability may never have been drawn. Raise size=."
            )
    return notes
