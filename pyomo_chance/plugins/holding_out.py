"""`validation=`: which scenarios a solve sees, and its answer for all of the model's."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiler.completion import solved_anew
from ..compiler.model import Compiled, compile_model
from ..core import Floats, Ints, ModelError, Report, Status, Stop, UnsupportedModelError, tolerances as tol
from ..engines import Settings
from ..methods.base import GuaranteeOptions, Options, ValidationOptions
from ..program import Outcome, Program, Scenarios
from ..program.check import Check, clean_decision, recheck
from ..strategy.fixed_sequence import require_enough

_MOST_ROUNDS = 12
_OVERSHOOT = 1.5
"""A row on a risk measure is tightened by this multiple of its violation, so that few rounds are needed."""

Solve = Callable[[Program, Options], Outcome]
"""Its options have held-out `Scenarios`, if any, as their `validation`."""


def solve_holding_out(compiled: Compiled, options: Options, settings: Settings, solve: Solve) -> Outcome:
    """The outcome for the compiled program, whichever of its scenarios `solve` has been shown."""
    program = compiled.program
    if not isinstance(options, ValidationOptions):
        return solve(program, options)
    given, confidence = options.validation, options.guaranteed_confidence
    if program.ambiguous and (given is not None or confidence is not None):
        raise ModelError(
            f"ChanceConstraint '{program.ambiguous[0].name}' has radius=, which already says how cautious to "
            "be. Leave it out, or else validation= and confidence=."
        )
    if given is None:
        return solve(program, options)
    if isinstance(given, numbers.Real) and program.horizon is None:
        if program.chances:
            return _SplitSolve(compiled, options, settings).run(solve)
        plain = replace(options, confidence=None) if isinstance(options, GuaranteeOptions) else options
        outcome = solve(program, replace(plain, validation=None))
        outcome.report.notes.append("The model has no ChanceConstraint, so validation= has held nothing out.")
        return outcome
    held_out = compiled.compiler.scenarios(given, "validation")
    if confidence is not None and program.chances:
        require_enough(program, held_out.size, confidence, None)
    outcome = _judged(solve, program, options, held_out)
    if outcome.report.confidence and all(map(np.array_equal, held_out.arrays, program.scenarios.arrays)):
        outcome.report.confidence = None
        outcome.report.notes.append("validation= has the model's own samples, so nothing is guaranteed.")
    return outcome


def _judged(solve: Solve, program: Program, options: ValidationOptions, held_out: Scenarios) -> Outcome:
    """The answer was chosen to just hold on these scenarios, which hides about one failure."""
    outcome, size = solve(program, replace(options, validation=held_out)), held_out.size
    report = outcome.report
    expected = {name: share * size / (size + 1) for name, share in report.validation.items()}
    report.expected_reliability = expected or report.expected_reliability
    return outcome


class _SplitSolve:
    """A solve with a share of the scenarios held out. They are picked at random, as data often come sorted.

    Only the chance constraints are judged on them. All other rows must hold as the model states them, so
    where an answer breaks one, the solve is repeated with what it takes to keep it.
    """

    def __init__(self, compiled: Compiled, options: ValidationOptions, settings: Settings) -> None:
        self._compiled, self._options, self._settings = compiled, options, settings
        scenarios, share = compiled.program.scenarios, float(options.validation)
        confidence = options.guaranteed_confidence
        if scenarios.nodes or (confidence is not None and scenarios.weights is not None):
            kind = "form a tree" if scenarios.nodes else "have unequal probabilities"
            raise UnsupportedModelError(
                f"validation={share:g} needs scenarios that are independent draws, but the model's {kind}. "
                "Pass other samples as validation=, or leave it out if these are the whole distribution."
            )
        order = np.random.default_rng(0).permutation(scenarios.counted)
        count = math.floor(share * len(order) + tol.MASS)
        if confidence is not None:
            require_enough(compiled.program, count, confidence, share)
        if not 0 < count < len(order):
            raise ModelError(
                f"validation={share:g} holds out {count} of the model's {len(order)} scenarios. At least "
                f"{math.ceil(1 / min(share, 1 - share))} are needed to leave one on each side. Add scenarios."
            )
        self._held_out, self._kept = scenarios.take(np.sort(order[:count])), np.sort(order[count:])

    def run(self, solve: Solve) -> Outcome:
        compiled, whole, mended = self._compiled, self._compiled.program, list[str]()
        if compiled.compiler.has_means:  # The held-out scenarios must have no part in them.
            seen = compile_model(compiled.compiler.model, with_holding=True, part=self._kept).program
        else:
            seen = whole.subsample(self._kept)
        margins = np.zeros(len(whole.core.rows))
        for _ in range(_MOST_ROUNDS):
            outcome = _judged(solve, seen, self._options, self._held_out)
            outcome.report._renumber(self._kept)
            outcome.report.scenarios = whole.scenarios.size
            if outcome.x is None:
                return outcome
            try:
                y = (
                    None
                    if whole.recourse is None
                    else solved_anew(compiled, outcome.x, self._settings.in_overtime())
                )
            except Stop:
                return _withheld(
                    whole, outcome, Status.STOPPED, "Time was up before the held-out recourse was solved."
                )
            x = clean_decision(whole, outcome.x, y)
            if not (check := recheck(whole, x, y)).broken:
                return _reported(whole, replace(outcome, x=x, y=y), check, mended)
            mended.append(check.broken[0])
            failing, rows = _failing(whole, x, y), whole.core.rows
            self._kept = np.union1d(self._kept, failing)
            # The whole model's rows have the right means. Only a risk column is still another for each part.
            if not len(failing) and seen.core.objective is whole.core.objective:
                excess = np.maximum(rows.values(x) - whole.core.row_upper, 0.0)
                margins += _OVERSHOOT * excess * np.isinf(whole.core.row_lower)
            core = replace(whole.core, rows=replace(rows, constant=rows.constant + margins))
            seen = replace(whole.subsample(self._kept), core=core)
        return _withheld(
            whole, outcome, Status.FAILED, f"On all scenarios, the answer kept violating {mended[-1]}."
        )


def _failing(program: Program, x: Floats, y: Floats | None) -> Ints:
    """The scenarios in which an ordinary row fails, or no recourse exists."""
    fails = np.zeros(program.scenarios.size, dtype=bool) if y is None else np.isnan(y).any(axis=1)
    for constraint in program.robust:
        fails |= program.table(constraint.rows).failures(x)
    return np.flatnonzero(fails)


def _reported(program: Program, outcome: Outcome, check: Check, mended: list[str]) -> Outcome:
    report = outcome.report
    report.objective, report.reliability = program.objective(check.cost), check.reliability
    report.progress[-1] = replace(report.progress[-1], objective=report.objective)
    if mended:
        effect = ", so the confidence is no longer exact" if report.confidence else ""
        report.notes.append(
            f"A first answer violated {mended[0]}. The solve was repeated with what the held-out "
            f"scenarios ask of the ordinary rows{effect}."
        )
    return outcome


def _withheld(program: Program, outcome: Outcome, status: Status, note: str) -> Outcome:
    old, unknown = outcome.report, program.objective(math.inf)
    report = Report(
        method=old.method, status=status.value, bound=old.bound, scenarios=old.scenarios, notes=[note]
    )
    report.progress = [replace(old.progress[-1], objective=unknown)]
    return Outcome(status, report)
