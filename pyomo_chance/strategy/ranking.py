"""The order in which the solver `chance` tries the methods, from the model's shape and size.

Sizes are counted in terms: the coefficients of all rows with random data or recourse, in all scenarios.
The ranking only says which method should be quickest. Whether a method fits is for that method to say.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..algorithms.cutting_planes.convexity import is_convex
from ..methods.base import GuaranteeOptions
from ..program import Program
from ..reductions.quantiles import write_quantiles

# Up to this many terms, a linear model's extensive form is as quick as any method.
MAX_TERMS_FOR_EXTENSIVE_LP = 10_000
MAX_TERMS_FOR_EXTENSIVE_MIP = 1000
# Up to this many terms, a linear scenario tree is solved as one problem.
MAX_TERMS_FOR_EXTENSIVE_TREE = 100_000
# Up to this many scenarios, a global search of a nonconvex model may finish.
MAX_SCENARIOS_FOR_GLOBAL_SEARCH = 40
# With random coefficients, branch and cut is likely to finish only within both of these limits.
MAX_SCENARIOS_FOR_PROOF = 200
MAX_FAILURES_FOR_PROOF = 8
# With only random right-hand sides, or with recourse, it is likely to finish up to this many scenarios.
MAX_SCENARIOS_FOR_PROOF_WITH_FIXED_COEFFICIENTS = 600
# A proof that may not finish gets this long, before a quicker method takes over.
SECONDS_FOR_PROOF = 10.0
# From this many joint rows on, the solutions of `sl1qp` hold up better out of sample than those of `pnd`.
MIN_ROWS_FOR_SMOOTHING = 50


@dataclass(frozen=True)
class ChoiceOptions(GuaranteeOptions):
    """The options of the solver `chance`."""


@dataclass(frozen=True)
class RepeatedChoiceOptions(ChoiceOptions):
    """The options for one of many solves that are tested on held-out scenarios, where no proof is of use."""


@dataclass(frozen=True)
class Candidate:
    """A method to try.

    Attributes:
        name: Its solver name.
        reason: Why it is tried. This continues the words "chosen because".
        seconds: Its own time limit, after which the next candidate is tried.
    """

    name: str
    reason: str
    seconds: float = math.inf


def ranked_candidates(program: Program, options: ChoiceOptions) -> Iterator[Candidate]:
    """Yield the methods in order of preference. A method may come twice, with different time limits."""
    program = write_quantiles(program).program
    if isinstance(options, RepeatedChoiceOptions):
        return _for_repeated_solves(program)
    if program.stated_chances and (options.validation is not None or options.confidence is not None):
        return _for_reliability_out_of_sample(program, options)
    if program.chances:
        return _for_chance_constraints(program)
    if _has_many_stages(program):
        return _for_many_stages(program)
    return _for_one_or_two_stages(program)


def _for_reliability_out_of_sample(program: Program, options: ChoiceOptions) -> Iterator[Candidate]:
    rows = max((len(chance.rows) for chance in program.chances), default=0)
    if options.confidence is None and rows >= MIN_ROWS_FOR_SMOOTHING and not program.has_discrete_chances:
        yield Candidate(
            "sl1qp", f"a smooth quantile of {rows:,} joint constraints holds up best out of sample"
        )
    yield Candidate("pnd", "it can stop discarding at a reliability out of sample")
    if options.confidence is None:
        yield Candidate("sl1qp", "it can be tuned on held-out samples, and needs no convexity")


def _for_repeated_solves(program: Program) -> Iterator[Candidate]:
    yield Candidate("pnd", "it quickly gives one solution after another to test")
    yield Candidate("sl1qp", "it gives solutions to test, and needs no convexity")
    others = _for_chance_constraints(program) if program.chances else _for_one_or_two_stages(program)
    for candidate in others:
        yield replace(candidate, reason="no quicker method gives solutions to test")


def _for_chance_constraints(program: Program) -> Iterator[Candidate]:
    """Rank the methods for a program in which some scenarios may fail."""
    size = program.scenarios.size
    if not program.uncertain_chances and not program.chances_with_recourse:
        yield Candidate("pnd", "no scenario may fail, so pooling proves the optimum")
    reason = _why_a_proof_is_cheap(program)
    if reason:
        yield Candidate("branch_cut", reason, SECONDS_FOR_PROOF)
    yield Candidate("pnd", f"a proof for {size:,} scenarios would take too long, and the rows are convex")
    if size <= MAX_SCENARIOS_FOR_GLOBAL_SEARCH:
        yield Candidate("extensive", f"it can search all of {size} scenarios globally", SECONDS_FOR_PROOF)
    yield Candidate("sl1qp", "it takes nonconvex constraints")
    yield Candidate("branch_cut", "no quicker method fits")
    if size > 10 * MAX_SCENARIOS_FOR_PROOF:
        yield Candidate("cvar_reduction", "no method fits but the safe approximation by CVaR")
    yield Candidate("extensive", "no quicker method fits")


def _why_a_proof_is_cheap(program: Program) -> str:
    """Say why `branch_cut` is likely to finish, or return ""."""
    size = program.scenarios.size
    if size <= MAX_SCENARIOS_FOR_PROOF_WITH_FIXED_COEFFICIENTS:
        if all(chance.rows.has_fixed_left_side(program.core.width).all() for chance in program.chances):
            return f"only right-hand sides are random, so a proof is cheap for {size:,} scenarios"
        if program.chances_with_recourse:
            return f"its cuts stand for the recourse, so a proof is cheap for {size:,} scenarios"
    failures = sum(program.scenarios.max_failures(chance.probability) for chance in program.chances)
    if size <= MAX_SCENARIOS_FOR_PROOF and failures <= MAX_FAILURES_FOR_PROOF:
        return f"a proof is cheap where only {failures} of {size} scenarios may fail"
    return ""


def _has_many_stages(program: Program) -> bool:
    is_tree = program.recourse is not None and bool(program.recourse.shared_variables)
    return is_tree or not program.has_all_scenarios or any(risk.is_nested for risk in program.risks)


def _for_many_stages(program: Program) -> Iterator[Candidate]:
    if not program.has_all_scenarios:
        yield Candidate("sddp", "the tree is too large to list")
    elif program.total_terms > MAX_TERMS_FOR_EXTENSIVE_TREE and not program.has_integer_recourse:
        yield Candidate("sddp", "the tree is large, and can be solved stage by stage")
    yield from _hedging_if_large_and_nonconvex(program)
    yield Candidate("extensive", "the tree can be solved as one problem")
    yield Candidate("sddp", "the tree is too large to solve as one problem")
    yield Candidate("ph", "the tree is too large to solve as one problem")


def _hedging_if_large_and_nonconvex(program: Program) -> Iterator[Candidate]:
    max_terms = MAX_TERMS_FOR_EXTENSIVE_TREE if program.is_linear else MAX_TERMS_FOR_EXTENSIVE_LP
    is_large = program.scenarios.size > MAX_SCENARIOS_FOR_GLOBAL_SEARCH and program.total_terms > max_terms
    if is_large and (program.has_integer_recourse or not is_convex(program)):
        yield Candidate("ph", "the recourse is integer or not convex, and too large to search as one problem")


def _for_one_or_two_stages(program: Program) -> Iterator[Candidate]:
    """Rank the methods for a program without chance constraints, or whose only ones are quantile rows."""
    size = program.scenarios.size
    terms = program.total_terms
    has_integers = program.core.integer.any()
    suits_pooling = program.recourse is None and not program.cvars
    max_terms = MAX_TERMS_FOR_EXTENSIVE_MIP if has_integers else MAX_TERMS_FOR_EXTENSIVE_LP

    if program.quantile_rows and program.is_linear and suits_pooling:
        yield Candidate("pnd", "each chance constraint is one row at a quantile")
    if not terms:
        seconds = SECONDS_FOR_PROOF if program.quantile_rows and not program.is_linear else math.inf
        yield Candidate("extensive", "no constraint differs between scenarios", seconds)
    elif program.is_linear and (size == 1 or terms <= max_terms):
        yield Candidate("extensive", "the model is small enough to solve as one problem")

    if program.cvars:
        yield Candidate("cvar_reduction", "a cvar needs only the scenarios in its tail")
    if suits_pooling:
        yield Candidate("pnd", "pooling finds the few scenarios that bind")
    elif program.recourse is not None:
        if has_integers and not program.is_linear:
            yield Candidate("bfc", "the first stage is integer and the cost quadratic")
        yield Candidate("gbd", f"the {size:,} second stages can be solved one by one")
        yield Candidate("bfc", "the cost is quadratic, with cross terms between the stages")
        yield from _hedging_if_large_and_nonconvex(program)

    is_large = size > MAX_SCENARIOS_FOR_GLOBAL_SEARCH and terms > MAX_TERMS_FOR_EXTENSIVE_LP
    if is_large or (program.quantile_rows and not terms):
        yield Candidate("sl1qp", "the model is not convex, and too large for a global search")
    yield Candidate("extensive", "no method that decomposes the model would be quicker")
    if program.recourse is not None:
        yield Candidate("ph", "the model is too large to solve as one problem")
