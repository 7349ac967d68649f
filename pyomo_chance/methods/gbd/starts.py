"""Where `gbd` begins: a first point, a bounding cut, and integer points that are worth trying."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algorithms.deterministic.solving import solve
from ...algorithms.heuristics.expected_value import expected_value, wait_and_see
from ...algorithms.heuristics.kernel_search import kernel_search, suits_kernel_search
from ...core import Floats, ModelError, Status
from ...core.arrays import spread_sample
from ...engines import Solution
from ...program import Outcome, Program
from ...reductions.extensive import ExtensiveForm
from ..base import Task

_GUESS_SECONDS, _GUESS_GAP = 15.0, 2e-3
"""The mean scenario's integer program is solved to this gap, but for no longer than this."""
_SAMPLE_FROM, _SAMPLE_GAP = 3001, 1e-5
"""From this many scenarios on, the start is the answer for a tenth of them, to this gap."""
_DEAR_TERMS, _SAMPLE_FROM_IF_DEAR, _ROUGH_GAP = 200, 100, 1e-2
"""The same for a stage with at least the first number of terms."""
_LARGE_TERMS = 2000
"""A stage with this many terms has many data, whose swings within a scenario the mean would smooth away."""
_WHOLE_SCENARIOS, _WHOLE_TERMS = 50, 100_000
"""Few scenarios give few cuts in each round, so a sample below both of these sizes is solved whole."""
_RADIUS = 0.2
"""The first trust radius, where the size of no sample says how far off the start may be."""
_WARM_RADIUS = 0.02
"""The same around the user's own values, which are mostly the answer for nearly the same model."""

Run = Callable[[Task], Outcome]


def is_dear(program: Program) -> bool:
    """Whether a pass over the subproblems takes far longer than a solve of the master."""
    return program.terms_per_scenario >= _DEAR_TERMS


def guesses(task: Task) -> Iterator[Floats]:
    """The integer answer for the mean scenario is often close to the best, unless the relaxation is weak."""
    program, settings, mean = task.program, task.settings, Solution(Status.FAILED)
    if task.options.warmstart and (own := program.given_decision) is not None:
        yield np.clip(own, program.core.lower, program.core.upper)
    if task.options.warm_start == "none":
        return
    with suppress(ModelError):  # A function of the data may be undefined at their mean.
        if suits_kernel_search(program, settings):
            yield from kernel_search(program, settings)
            return
        with settings.clock.at_most(_GUESS_SECONDS):
            mean = expected_value(program, replace(settings, rel_gap=max(settings.rel_gap / 2, _GUESS_GAP)))
    if mean.has_point:
        yield mean.x[: program.core.width]


def warm_start(task: Task, run: Run) -> tuple[Floats | None, float, float]:
    """A first point, a trust radius for it, and the value of the bounding cut (section 2.4)."""
    program, settings, kind = task.program, task.settings, task.options.warm_start
    size, width, floor = program.scenarios.size, program.core.width, -math.inf
    is_many = size >= (_SAMPLE_FROM_IF_DEAR if is_dear(program) else _SAMPLE_FROM)
    is_large = program.terms_per_scenario >= _LARGE_TERMS and program.is_linear and size > 1
    if kind is None and task.options.warmstart and (own := program.given_decision) is not None:
        return np.clip(own, program.core.lower, program.core.upper), _WARM_RADIUS, floor
    if kind is None and (is_many or is_large):
        sample = program.relaxed().subsample(spread_sample(size, max(size // 10, 1)))
        with settings.clock.aside("a tenth of the scenarios"):
            x = _sample_answer(replace(task, program=sample), run)
        if x is not None:
            return x[:width], 1 / math.sqrt(size / 10) if is_many else _RADIUS, floor
    mean = Solution(Status.FAILED)
    with suppress(ModelError):
        mean = mean if kind == "none" else expected_value(program.relaxed(), settings)
    if kind == "ev":
        floor = mean.bound
    elif kind == "ws" and program.anticipative is not None:
        foreseen = program.anticipative.objective(wait_and_see(program.anticipative, settings, convex=True))
        floor = (foreseen - program.offset) / program.sign
    floor = floor if math.isfinite(floor) else -math.inf
    return (mean.x[:width], _RADIUS, floor) if mean.has_point else (None, 1.0, floor)


def _sample_answer(task: Task, run: Run) -> Floats | None:
    program, settings, size = task.program, task.settings, task.program.scenarios.size
    is_small = size < _WHOLE_SCENARIOS and size * program.terms_per_scenario <= _WHOLE_TERMS
    if program.is_linear and (is_small or size == 1):
        found = solve(ExtensiveForm(program).problem, settings)
        return found.x if found.has_point else None
    gap = _ROUGH_GAP if is_dear(program) else _SAMPLE_GAP
    return run(replace(task, settings=replace(settings, rel_gap=gap))).x
