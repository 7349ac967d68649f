"""The option `validation=`: solving with held-out scenarios, which are given or split off the model's own."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiler.completion import solve_recourse
from ..compiler.model import Compiled, compile_model
from ..core import (
    Floats,
    Ints,
    ModelError,
    Report,
    Status,
    StopSolve,
    UnsupportedModelError,
    tolerances as tol,
)
from ..engines import Settings
from ..methods.base import GuaranteeOptions, Options, ValidationOptions
from ..program import Outcome, Program, Scenarios
from ..program.check import SolutionCheck, check_solution, clean_first_stage
from ..strategy.fixed_sequence import require_enough_held_out

# A solve with scenarios split off is done at most this often, while its solution violates an ordinary
# constraint on all of the model's scenarios.
MAX_SPLIT_SOLVES = 12

# A constraint on a risk measure is tightened by this multiple of its violation, so that few solves are
# needed.
TIGHTENING_FACTOR = 1.5

# A function that solves a program. The `validation` in its options is None or the held-out `Scenarios`.
Solve = Callable[[Program, Options], Outcome]


def solve_holding_out(compiled: Compiled, options: Options, settings: Settings, solve: Solve) -> Outcome:
    """Call `solve` with the scenarios that `validation=` holds out, if any.

    Returns:
        The outcome for the whole compiled program, even if `solve` has seen only some of its scenarios.
    """
    program = compiled.program
    if not isinstance(options, ValidationOptions):
        return solve(program, options)
    validation = options.validation
    if program.ambiguous and (validation is not None or options.guaranteed_confidence is not None):
        raise ModelError(
            f"ChanceConstraint '{program.ambiguous[0].name}' has radius=, which already says how cautious to "
            "be. Leave it out, or else validation= and confidence=."
        )
    if validation is None:
        return solve(program, options)
    # With stages, a share is refused in the same way as samples are.
    if not isinstance(validation, numbers.Real) or program.horizon is not None:
        return _solve_with_given_samples(compiled, options, solve)
    if not program.chances:
        return _solve_without_validation(program, options, solve)
    return _SplitSolve(compiled, options, settings).run(solve)


def _solve_without_validation(program: Program, options: ValidationOptions, solve: Solve) -> Outcome:
    """Solve a program that has no chance constraint to validate on all of its scenarios, and say so."""
    if isinstance(options, GuaranteeOptions):
        options = replace(options, confidence=None)
    outcome = solve(program, replace(options, validation=None))
    outcome.report.notes.append("The model has no ChanceConstraint, so validation= has held nothing out.")
    return outcome


def _solve_with_given_samples(compiled: Compiled, options: ValidationOptions, solve: Solve) -> Outcome:
    """Solve on all of the model's scenarios, and validate on the samples that the user has given."""
    program = compiled.program
    held_out = compiled.compiler.scenarios(options.validation, "validation")
    if options.guaranteed_confidence is not None and program.chances:
        require_enough_held_out(program, held_out.size, options.guaranteed_confidence, None)
    outcome = _solve_validated(program, options, held_out, solve)
    report = outcome.report
    if report.confidence and all(map(np.array_equal, held_out.arrays, program.scenarios.arrays)):
        report.confidence = None
        report.notes.append("validation= has the model's own samples, so nothing is guaranteed.")
    return outcome


def _solve_validated(
    program: Program, options: ValidationOptions, held_out: Scenarios, solve: Solve
) -> Outcome:
    """Solve with held-out scenarios, and estimate the reliability on new data from them.

    The solution is chosen to just pass on these scenarios, which hides about one failure. The estimate
    therefore counts one more scenario, which fails.
    """
    outcome = solve(program, replace(options, validation=held_out))
    report = outcome.report
    if report.validation:
        report.expected_reliability = {
            name: reliability * held_out.size / (held_out.size + 1)
            for name, reliability in report.validation.items()
        }
    return outcome


class _SplitSolve:
    """A solve with a share of the model's own scenarios held out.

    They are picked at random, as data often come sorted. They validate only the chance constraints. All
    other constraints must hold as the model states them, on all scenarios. Where a solution violates one,
    the solve is repeated with the failing scenarios added, or with that constraint tightened.
    """

    def __init__(self, compiled: Compiled, options: ValidationOptions, settings: Settings) -> None:
        self._compiled = compiled
        self._options = options
        self._settings = settings
        held_out, kept = _split_scenarios(
            compiled.program, float(options.validation), options.guaranteed_confidence
        )
        self._held_out = compiled.program.scenarios.take(held_out)
        # The numbers of the scenarios that the method sees, and how much each first-stage row is tightened.
        self._kept = kept
        self._margins = np.zeros(len(compiled.program.core.rows))

    def run(self, solve: Solve) -> Outcome:
        """Solve until the solution passes the check on all scenarios, and return it for all of them."""
        full = self._compiled.program
        training = self._first_training_program()
        violations: list[str] = []
        for _ in range(MAX_SPLIT_SOLVES):
            outcome = _solve_validated(training, self._options, self._held_out, solve)
            outcome.report._renumber(self._kept)
            outcome.report.scenarios = full.scenarios.size
            if outcome.x is None:
                return outcome
            try:
                y = self._recourse_in_all_scenarios(outcome.x)
            except StopSolve:
                note = "Time was up before the held-out recourse was solved."
                return _without_solution(full, outcome, Status.STOPPED, note)
            x = clean_first_stage(full, outcome.x, y)
            check = check_solution(full, x, y)
            if not check.violated:
                outcome = replace(outcome, x=x, y=y)
                _update_report(outcome.report, full, check, violations)
                return outcome
            violations.append(check.violated[0])
            training = self._next_training_program(training, x, y)
        note = f"On all scenarios, the solution kept violating {violations[-1]}."
        return _without_solution(full, outcome, Status.FAILED, note)

    def _first_training_program(self) -> Program:
        """Return the program on the kept scenarios alone."""
        compiler = self._compiled.compiler
        if compiler.has_means:
            # Means of the data are compiled into it, and the held-out scenarios must have no part in them.
            return compile_model(compiler.model, with_feasibility_stages=True, part=self._kept).program
        return self._compiled.program.subsample(self._kept)

    def _recourse_in_all_scenarios(self, x: Floats) -> Floats | None:
        if self._compiled.program.recourse is None:
            return None
        return solve_recourse(self._compiled, x, self._settings.in_overtime())

    def _next_training_program(self, previous: Program, x: Floats, y: Floats | None) -> Program:
        """Return a program that rules out a solution which has failed the check on all scenarios.

        It has the failing scenarios too, and the full model's first-stage rows with their true means. If
        the previous program had both already, only a risk measure can differ between the kept scenarios
        and all of them, so the violated rows are tightened.
        """
        full = self._compiled.program
        core = full.core
        failing = _failing_scenarios(full, x, y)
        self._kept = np.union1d(self._kept, failing)
        had_true_means = previous.core.objective is core.objective
        if len(failing) == 0 and had_true_means:
            excess = np.maximum(core.rows.values(x) - core.row_upper, 0.0)
            has_only_upper_bound = np.isinf(core.row_lower)
            self._margins += TIGHTENING_FACTOR * excess * has_only_upper_bound
        tightened_rows = replace(core.rows, constant=core.rows.constant + self._margins)
        return replace(full.subsample(self._kept), core=replace(core, rows=tightened_rows))


def _split_scenarios(program: Program, share: float, confidence: float | None) -> tuple[Ints, Ints]:
    """Return the sorted numbers of the scenarios to hold out and to keep, of those with a positive weight."""
    scenarios = program.scenarios
    if scenarios.nodes or (confidence is not None and scenarios.weights is not None):
        cause = "form a tree" if scenarios.nodes else "have unequal probabilities"
        raise UnsupportedModelError(
            f"validation={share:g} needs scenarios that are independent draws, but the model's {cause}. "
            "Pass other samples as validation=, or leave it out if these are the whole distribution."
        )
    shuffled = np.random.default_rng(0).permutation(scenarios.possible)
    num_held_out = math.floor(share * len(shuffled) + tol.SCENARIO_COUNT)
    if confidence is not None:
        require_enough_held_out(program, num_held_out, confidence, share)
    if not 0 < num_held_out < len(shuffled):
        num_needed = math.ceil(1 / min(share, 1 - share))
        raise ModelError(
            f"validation={share:g} holds out {num_held_out} of the model's {len(shuffled)} scenarios. At "
            f"least {num_needed} are needed to leave one on each side. Add scenarios."
        )
    return np.sort(shuffled[:num_held_out]), np.sort(shuffled[num_held_out:])


def _failing_scenarios(program: Program, x: Floats, y: Floats | None) -> Ints:
    """Return the scenarios in which an ordinary constraint fails, or no recourse is feasible."""
    fails = np.zeros(program.scenarios.size, dtype=bool)
    if y is not None:
        fails |= np.isnan(y).any(axis=1)
    for constraint in program.robust:
        fails |= program.table(constraint.rows).violated_scenarios(x)
    return np.flatnonzero(fails)


def _update_report(report: Report, program: Program, check: SolutionCheck, violations: list[str]) -> None:
    """Put the objective and the reliability on all scenarios into a report, and note any repeated solve."""
    report.objective = program.objective(check.cost)
    report.reliability = check.reliability
    report.progress[-1] = replace(report.progress[-1], objective=report.objective)
    if violations:
        note = (
            f"A first solution violated {violations[0]}. The solve was repeated with what the held-out "
            "scenarios require of the ordinary constraints"
        )
        if report.confidence:
            note += ", so the confidence is no longer exact"
        report.notes.append(note + ".")


def _without_solution(program: Program, outcome: Outcome, status: Status, note: str) -> Outcome:
    """Return an outcome that keeps the bound of the given one, but withholds its solution."""
    original = outcome.report
    report = Report(
        method=original.method,
        status=status.value,
        bound=original.bound,
        scenarios=original.scenarios,
        progress=[replace(original.progress[-1], objective=program.objective(math.inf))],
        attempts=original.attempts,
        notes=[note],
    )
    return Outcome(status, report)
