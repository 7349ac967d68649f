"""The checks of one run of a method. They are made on the user's own program, in the user's units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core import Floats, Progress, Status, tolerances as tol
from ..core.errors import format_names
from ..engines.scaling import TYPICAL_VARIABLE_SIZE
from ..program import Outcome, Program
from ..program.check import SolutionCheck, check_solution, clean_solution
from ..reductions.scaling.program import ScaledProgram

# For a variable with a smaller unit than this, the tolerances of the user's own program are too loose.
MIN_UNIT_FOR_USER_TOLERANCES = 2.0**-10
# If the terms of the scaled cost add up to less than this at a solution, the scaling has misjudged them.
MIN_SCALED_COST_TERMS = 1e-3


@dataclass(frozen=True)
class CheckedRun:
    """The result of a method in one scaling, after its checks.

    Attributes:
        scaled: The program that the method has seen.
        raw: The outcome as the method gave it, in scaled units, be its solution feasible or not.
        outcome: The outcome in the user's units. It has a solution only if that is feasible.
        cost: The cost of that solution, recomputed from its values.
        reliability: For each chance constraint, the probability of the scenarios that hold.
        failure: A sentence on the check that the run has failed, if any.
        history: Its objective and bound over time.
    """

    scaled: ScaledProgram
    raw: Outcome
    outcome: Outcome
    cost: float = math.inf
    reliability: dict[str, float] = field(default_factory=dict)
    failure: str = ""
    history: list[Progress] = field(default_factory=list)

    @property
    def size_of_terms(self) -> float:
        """The sum of the absolute values of the scaled objective's terms at the solution."""
        x = self.raw.x
        if x is None:
            return 0.0
        objective = self.scaled.program.core.objective
        linear = np.abs(objective.linear.data) @ np.abs(x[objective.linear.indices])
        nonlinear = sum(
            np.abs(terms.weight * terms.atom_values(x)).sum() for terms in objective.nonlinear_terms
        )
        return float(linear + nonlinear)

    @property
    def is_out_of_scale(self) -> bool:
        """Whether the objective's terms at the solution are far smaller than the scaling has assumed."""
        return tol.NOISE < self.size_of_terms < MIN_SCALED_COST_TERMS

    def needs_finer_units(self, bound: float, gap: float) -> bool:
        """Whether the bound is close only beside a typical term of the cost, and not beside those here."""
        if self.is_out_of_scale:
            return True
        size = self.size_of_terms
        allowed = max(gap * abs(self.cost), tol.RESOLUTION * size * self.scaled.cost_unit)
        return self.cost - bound > allowed + tol.NOISE * abs(self.scaled.offset) and size > tol.NOISE

    def absolute_gap(self, gap: float) -> float:
        """Return how far below this cost a bound may be, and still prove it to a relative gap."""
        finest = tol.RESOLUTION * max(self.size_of_terms, TYPICAL_VARIABLE_SIZE) * self.scaled.cost_unit
        return max(gap * abs(self.cost), finest + tol.NOISE * abs(self.scaled.offset))

    def refutes(self, bound: float, cost: float) -> bool:
        """Whether a feasible point of this cost lies below a bound by more than the tolerances explain."""
        return bound - cost > tol.TREE_GAP / tol.RESOLUTION * self.absolute_gap(0.0)


def check_run(program: Program, scaled: ScaledProgram, raw: Outcome, is_validated: bool) -> CheckedRun:
    """Check a method's outcome against every constraint. A solution that violates one is withheld.

    Args:
        program: The user's program.
        scaled: The program that the method has solved.
        raw: The method's outcome.
        is_validated: Whether the solution was chosen on held-out samples. It may then miss a chance
            constraint's probability in the model's own.
    """
    if program.restrictions:
        raw = raw.without_proof()
        raw.report.notes.append(program.restrictions[0])
    outcome = scaled.invert(raw)

    if outcome.x is None:
        if raw.status in (Status.OPTIMAL, Status.LOCAL, Status.FEASIBLE):
            outcome = replace(outcome, status=Status.FAILED)
        return CheckedRun(scaled, raw, outcome)

    if outcome.estimate is not None:
        # The tree is too large to recheck, and the simulation has solved every constraint on its paths.
        x = np.clip(outcome.x, program.core.lower, program.core.upper)
        x = np.where(program.core.integer, np.round(x), x) + 0.0  # Adding zero turns -0.0 into 0.0.
        return CheckedRun(scaled, raw, replace(outcome, x=x), outcome.estimate)

    for x, y in _cleaned_solutions(program, scaled, raw):
        check = _recheck_in_both_units(program, scaled, x, y)
        violated = list(check.violated)
        if not is_validated:
            violated += _probabilities_of(check.missed_chances)
        if violated:
            continue
        raw.report.notes += missed_in_sample(check.missed_chances)
        failure = _reason_to_doubt_optimality(program, scaled, outcome)
        outcome = replace(outcome, x=x, y=y)
        if failure:
            outcome = outcome.without_proof()
        return CheckedRun(scaled, raw, outcome, check.cost, check.reliability, failure)

    failure = f"The solution failed the recheck and was withheld: it violates {format_names(violated)}."
    return CheckedRun(scaled, raw, Outcome(Status.FAILED, raw.report), failure=failure)


def missed_in_sample(chances: Sequence[str]) -> list[str]:
    """Return the note for a validated solution that misses these chance constraints in sample, if any."""
    if not chances:
        return []
    missed = format_names(_probabilities_of(chances))
    return [f"The solution holds on the held-out samples, but misses {missed} in sample."]


def _probabilities_of(chances: Sequence[str]) -> list[str]:
    return [f"the probability of '{name}'" for name in chances]


def _cleaned_solutions(
    program: Program, scaled: ScaledProgram, raw: Outcome
) -> Iterator[tuple[Floats, Floats | None]]:
    """Yield the solution in the user's units: as it is, and with its tiny values set to zero.

    An engine leaves tiny values in place of zeros, and a large unit inflates them. So does a huge penalty,
    so with one of these the version with exact zeros comes first.
    """
    thresholds = [0.0, tol.MIP_FEASIBILITY]
    if len(scaled.lowered_penalties):
        thresholds.reverse()
    for threshold in thresholds:
        x = _without_tiny_values(raw.x, threshold)
        y = _without_tiny_values(raw.y, threshold)
        outcome = scaled.invert(replace(raw, x=x, y=y))
        assert outcome.x is not None
        yield clean_solution(program, outcome.x, outcome.y)


def _without_tiny_values(values: Floats | None, threshold: float) -> Floats | None:
    if values is None or not threshold:
        return values
    return values * (np.abs(values) > threshold)


def _recheck_in_both_units(
    program: Program, scaled: ScaledProgram, x: Floats, y: Floats | None
) -> SolutionCheck:
    """Recheck in the user's units, and also in the scaled ones if some variable is tiny in the former."""
    check = check_solution(program, x, y)
    x_units, y_units = np.split(scaled.units, [len(x)])
    smallest_unit = np.append(x_units[~program.is_risk], y_units).min(initial=1.0)
    if not check.is_feasible or smallest_unit >= MIN_UNIT_FOR_USER_TOLERANCES:
        return check
    scaled_y = None if y is None else y / y_units
    return replace(check_solution(scaled.program, x / x_units, scaled_y), cost=check.cost)


def _reason_to_doubt_optimality(program: Program, scaled: ScaledProgram, outcome: Outcome) -> str:
    """Say why a feasible solution cannot be trusted to be optimal, or return "".

    It may exploit the relaxation that the method was given, or be so large that the model may be unbounded.
    """
    x = outcome.x
    assert x is not None
    lower, upper, _ = program.columns
    smallest = x
    largest = x
    if outcome.y is not None:
        smallest = np.append(x, outcome.y.min(axis=0))
        largest = np.append(x, outcome.y.max(axis=0))
    if scaled.is_relaxed and ((smallest < lower - scaled.units) | (largest > upper + scaled.units)).any():
        return "The solution is for the model without its loosest bounds, moved back inside them."
    penalised = scaled.lowered_penalties
    if (largest[penalised] > tol.MIP_FEASIBILITY * scaled.units[penalised]).any():
        return "The solution is for the model with lower penalties, and pays some of them."

    width = program.core.width
    has_no_bound = np.isinf(np.where(x > 0, upper[:width], lower[:width]))
    is_far = has_no_bound & (np.abs(x) > tol.UNBOUNDED_SIZE * np.maximum(scaled.units[:width], 1.0))
    is_far[list(program.auxiliary)] = False
    if is_far.any() and outcome.status in (Status.OPTIMAL, Status.LOCAL):
        column = is_far.argmax()
        return (
            f"'{program.variable_names[column]}' is {x[column]:.3g}, where engines "
            "cannot tell an optimum from an unbounded model. Give it a bound."
        )
    return ""
