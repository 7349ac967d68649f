"""Finds every scenario's best second stage for one first stage, in this process or on the workers."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal
from ...core.arrays import NO_INDICES
from ...core.workers.actors import Actors
from ...core.workers.threads import AdaptiveThreads
from ...engines import Settings
from ...program import Program
from .local import LocalEvaluator, RecourseOptions, RecourseValues
from .parts import Parts

# Threads pay for a continuous linear stage only if it has at least this many terms.
MIN_STAGE_TERMS_FOR_THREADS = 200

# Threads pay for a continuous or integer linear stage only if all scenarios together have this many terms.
MIN_TOTAL_TERMS_FOR_THREADS = 3000


def unbounded_recourse_refusal(scenarios: Bools) -> Refusal:
    """Return the refusal of a method that has found the recourse unbounded in these scenarios."""
    cause = f"needs an optimal recourse, but the recourse cost is unbounded in scenario {scenarios.argmax()}"
    return Refusal(cause, "Give the variables of the ScenarioBlock bounds.", instead=("extensive",))


class RecourseEvaluator:
    """Solves the recourse of all scenarios, for one first stage after another.

    With workers or threads, each keeps the same share of the scenarios from one first stage to the next.

    Args:
        program: A program with recourse.
        settings: The clock, the engines and the workers.
        options: How to solve the recourse, and what to keep.
        parts: If given, `RecourseValues.part_totals` has the expected cost of each of these parts in each
            group.
        groups: With `parts`, the number of each scenario's group.

    Attributes:
        engine_solves: How many problems have been passed to an engine so far.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        options: RecourseOptions,
        parts: Parts | None = None,
        groups: Ints = NO_INDICES,
    ) -> None:
        self.engine_solves = 0
        self._threads = AdaptiveThreads()
        size = program.scenarios.size
        group_weights = None
        if parts is not None:
            group_weights = sp.csc_array((program.scenarios.mass / size, (groups, np.arange(size))))
        shares = np.array_split(np.arange(size), min(_num_evaluators(program, settings), size))
        self._shares = shares

        def arguments(k: int) -> tuple[Program, RecourseOptions, Parts | None, sp.csc_array | None]:
            own_weights = None if group_weights is None else group_weights[:, shares[k]]
            return program.subsample(shares[k]).portable(), options, parts, own_weights

        self._evaluators: Actors | list[LocalEvaluator]
        if len(shares) == 1 and (settings.workers is None or size < 2):
            self._evaluators = [LocalEvaluator(program, options, parts, group_weights, settings)]
        elif settings.workers is None:
            self._evaluators = [LocalEvaluator(*arguments(k), settings=settings) for k in range(len(shares))]
        else:
            self._evaluators = Actors(len(shares), LocalEvaluator, arguments, settings)

    def solve(self, x: Floats, complete: bool = False, among: Ints | None = None) -> RecourseValues:
        """Return each scenario's best recourse for the first stage x.

        Args:
            x: The first stage.
            complete: Whether to go on after an infeasible scenario. Otherwise others may be left unsolved.
            among: The sorted numbers of the scenarios to solve; all of them by default.
        """
        calls = [(x, complete, _positions_in_share(among, share)) for share in self._shares]
        if isinstance(self._evaluators, Actors):
            results = self._evaluators.call("solve", calls)
        else:
            pairs = zip(self._evaluators, calls, strict=True)
            results = self._threads.run([partial(evaluator.solve, *call) for evaluator, call in pairs])
        values = _joined(results)
        self.engine_solves = values.engine_solves
        return values


def _num_evaluators(program: Program, settings: Settings) -> int:
    """Return the number of workers, or else of threads if the recourse is expensive enough for them."""
    if settings.workers:
        return len(settings.workers)
    assert program.recourse is not None
    stage = program.recourse.stage
    num_terms = len(stage.rows.row)
    is_expensive = num_terms >= MIN_STAGE_TERMS_FOR_THREADS or stage.integer.any()
    total_terms = num_terms * program.scenarios.size
    if stage.rows.is_linear and is_expensive and total_terms >= MIN_TOTAL_TERMS_FOR_THREADS:
        return settings.linear_threads
    return 1


def _positions_in_share(scenarios: Ints | None, share: Ints) -> Ints | None:
    """Return where some scenarios are in a share of consecutive ones. None stands for all scenarios."""
    if scenarios is None:
        return None
    return scenarios[(scenarios >= share[0]) & (scenarios <= share[-1])] - share[0]


def _joined(results: list[RecourseValues]) -> RecourseValues:
    """Combine the results of consecutive shares into that of all scenarios."""
    if len(results) == 1:
        return results[0]
    return RecourseValues(
        costs=np.concatenate([result.costs for result in results]),
        y=np.concatenate([result.y for result in results]),
        violations=np.concatenate([result.violations for result in results]),
        slopes=np.concatenate([result.slopes for result in results]),
        gaps=np.concatenate([result.gaps for result in results]),
        duals=np.concatenate([result.duals for result in results]),
        part_totals=np.sum([result.part_totals for result in results], axis=0),
        engine_solves=sum(result.engine_solves for result in results),
    )
