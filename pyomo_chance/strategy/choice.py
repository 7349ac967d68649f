"""The solver `chance`: it ranks the methods by the model's shape and size, and runs the first that fits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ..algorithms.cutting_planes.convexity import is_convex
from ..core import Refusal, Status
from ..methods.base import GuaranteeOptions, Method, Options, Promise, Task
from ..program import Outcome, Program
from ..reductions.quantiles import write_quantiles
from .pipeline import run_method
from .registry import METHODS

_SMALL_TERMS, _SMALL_INTEGER_TERMS = 10_000, 1000
"""Up to this many terms in all scenarios, a linear model's extensive form is as quick as any method."""
_LARGE_TREE_TERMS = 100_000
"""Up to this many terms, a linear tree is solved whole."""
_FEW_SCENARIOS = 40
"""Up to this many, a global search of a nonconvex model may finish."""
_PROOF_SCENARIOS, _PROOF_FAILURES = 200, 8
_PROOF_SCENARIOS_IF_FIXED = 600
_PROOF_SECONDS = 10.0
_MANY_ROWS = 50


@dataclass(frozen=True)
class ChoiceOptions(GuaranteeOptions):
    pass


@dataclass(frozen=True)
class RepeatedChoiceOptions(ChoiceOptions):
    """For one of many solves whose answers are judged on held-out scenarios, so that no proof is of use."""


@dataclass(frozen=True)
class Candidate:
    """A method and the reason to try it. `seconds` limits an attempt at a proof."""

    name: str
    reason: str
    seconds: float = math.inf

    def options(self, given: ChoiceOptions) -> Options:
        kind = METHODS[self.name].options
        return kind(**{f.name: getattr(given, f.name) for f in fields(kind) if hasattr(given, f.name)})


def candidates(program: Program, options: ChoiceOptions) -> Iterator[Candidate]:
    """The methods in order of preference. Whether each one fits is for its own `accepts` to say."""
    program = write_quantiles(program).program
    if isinstance(options, RepeatedChoiceOptions):
        ranked = _in_sequence(program)
    elif program.stated_chances and (options.validation is not None or options.confidence is not None):
        ranked = _out_of_sample(program, options)
    elif not program.chances and _has_many_stages(program):
        ranked = _with_many_stages(program)
    elif not program.chances:
        ranked = _without_chances(program)
    else:
        ranked = _with_chances(program)
    return (c for c in ranked if not (c.name == "branch_cut" and options.mip_solver == "highs"))


def _out_of_sample(program: Program, options: ChoiceOptions) -> Iterator[Candidate]:
    rows = max((len(c.rows) for c in program.chances), default=0)
    if options.confidence is None and rows >= _MANY_ROWS and not program.has_discrete_chances:
        yield Candidate("sl1qp", f"a smooth quantile of {rows:,} rows holds up best out of sample")
    yield Candidate("pnd", "it can stop discarding at a reliability out of sample")
    if options.confidence is None:
        yield Candidate("sl1qp", "it can be tuned on held-out samples, and needs no convexity")


def _in_sequence(program: Program) -> Iterator[Candidate]:
    yield Candidate("pnd", "it quickly gives one answer after another to test")
    yield Candidate("sl1qp", "it gives answers to test, and needs no convexity")
    for other in _with_chances(program) if program.chances else _without_chances(program):
        yield replace(other, reason="no quicker method gives answers to test")


def _cheap_proof(program: Program) -> str | None:
    """Why `branch_cut` is likely to finish, if it is."""
    size, first = program.scenarios.size, program.core.width
    failures = sum(program.scenarios.most_failures(c.probability) for c in program.chances)
    fixed = all(c.rows.has_fixed_left_side(first).all() for c in program.chances)
    if (fixed or program.chances_with_recourse) and size <= _PROOF_SCENARIOS_IF_FIXED:
        cause = "only right-hand sides are random" if fixed else "its cuts stand for the recourse"
        return f"{cause}, so a proof is cheap for {size:,} scenarios"
    few = size <= _PROOF_SCENARIOS and failures <= _PROOF_FAILURES
    return f"a proof is cheap where only {failures} of {size} scenarios may fail" if few else None


def _with_chances(program: Program) -> Iterator[Candidate]:
    size = program.scenarios.size
    if not program.uncertain_chances and not program.chances_with_recourse:
        yield Candidate("pnd", "no scenario may fail, so pooling proves the optimum")
    if reason := _cheap_proof(program):
        yield Candidate("branch_cut", reason, _PROOF_SECONDS)
    yield Candidate("pnd", f"a proof for {size:,} scenarios would take too long, and the rows are convex")
    if size <= _FEW_SCENARIOS:
        yield Candidate("extensive", f"it can search all of {size} scenarios globally", _PROOF_SECONDS)
    yield Candidate("sl1qp", "it takes nonconvex rows")
    yield Candidate("branch_cut", "no quicker method fits")
    if size > 10 * _PROOF_SCENARIOS:
        yield Candidate("cvar_reduction", "no method fits but the safe approximation by CVaR")
    yield Candidate("extensive", "no quicker method fits")


def _has_many_stages(program: Program) -> bool:
    is_tree = program.recourse is not None and bool(program.recourse.nodes)
    return is_tree or not program.has_all_scenarios or any(risk.is_nested for risk in program.risks)


def _hedging_if_hard(program: Program) -> Iterator[Candidate]:
    size = program.scenarios.size
    most = _LARGE_TREE_TERMS if program.is_linear else _SMALL_TERMS
    is_large = size > _FEW_SCENARIOS and size * program.terms_per_scenario > most
    if is_large and (program.has_integer_recourse or not is_convex(program)):
        yield Candidate("ph", "the recourse is integer or not convex, and too large to search whole")


def _with_many_stages(program: Program) -> Iterator[Candidate]:
    terms = program.scenarios.size * program.terms_per_scenario
    if not program.has_all_scenarios:
        yield Candidate("sddp", "the tree is too large to list")
    elif terms > _LARGE_TREE_TERMS and not program.has_integer_recourse:
        yield Candidate("sddp", "the tree is large, and can be solved stage by stage")
    yield from _hedging_if_hard(program)
    yield Candidate("extensive", "the tree can be solved whole")
    yield Candidate("sddp", "the tree is too large to solve whole")
    yield Candidate("ph", "the tree is too large to solve whole")


def _without_chances(program: Program) -> Iterator[Candidate]:
    size, integer = program.scenarios.size, program.core.integer.any()
    terms = size * program.terms_per_scenario
    is_plain = program.recourse is None and not program.cvars
    if program.quantile_rows and program.is_linear and is_plain:
        yield Candidate("pnd", "each chance constraint is one row at a quantile")
    if not terms:
        seconds = _PROOF_SECONDS if program.quantile_rows and not program.is_linear else math.inf
        yield Candidate("extensive", "no row differs between scenarios", seconds)
    elif program.is_linear and (size == 1 or terms <= (_SMALL_INTEGER_TERMS if integer else _SMALL_TERMS)):
        yield Candidate("extensive", "the model is small enough to solve whole")
    if program.cvars:
        yield Candidate("cvar_reduction", "a cvar needs only the scenarios in its tail")
    if is_plain:
        yield Candidate("pnd", "pooling finds the few scenarios that bind")
    elif program.recourse is not None:
        if integer and not program.is_linear:
            yield Candidate("bfc", "the first stage is integer and the cost quadratic")
        yield Candidate("gbd", f"the {size:,} second stages can be solved one by one")
        yield Candidate("bfc", "the cost is quadratic, with cross terms between the stages")
        yield from _hedging_if_hard(program)
    if (size > _FEW_SCENARIOS and terms > _SMALL_TERMS) or (program.quantile_rows and not terms):
        yield Candidate("sl1qp", "the model is not convex, and too large for a global search")
    yield Candidate("extensive", "no method that decomposes the model would be quicker")
    if program.recourse is not None:
        yield Candidate("ph", "the model is too large to solve whole")


def promise(program: Program, options: ChoiceOptions) -> Promise:
    refusals = {}
    for candidate in candidates(program, options):
        fit = METHODS[candidate.name].accepts(program, candidate.options(options))
        if fit.promise is not None:
            return fit.promise
        refusals[candidate.name] = fit.refusal
    raise _nothing_fits(refusals)


def _nothing_fits(refusals: Mapping[str, Any]) -> Refusal:
    listed = "".join(
        f"\n  {name}: it {refusal.cause}. {refusal.remedy}".rstrip() for name, refusal in refusals.items()
    )
    return Refusal("finds no method that fits this model", f"Change what one of them objects to:{listed}")


def run(task: Task) -> Outcome:
    """Candidates are tried in turn until one fits, and ends with an answer or a proof."""
    clock, refusals, failed = task.settings.clock, dict[str, Refusal](), set[str]()
    outcomes, notes, is_late = list[Outcome](), list[str](), False
    for candidate in candidates(task.program, task.options):
        name = candidate.name
        if name in refusals or name in failed:
            continue
        try:
            outcomes.append(_attempt(candidate, task))
        except Refusal as refusal:
            refusals[name] = refusal
            clock.log(f"'{name}' {refusal.cause}")
            continue
        # A method may stop a little early, to finish off its answer.
        is_late = not clock.remaining or (
            outcomes[-1].status is Status.STOPPED and candidate.seconds == math.inf
        )
        if outcomes[-1].status not in (Status.STOPPED, Status.FAILED) or is_late:
            break
        failed |= {name} if outcomes[-1].status is Status.FAILED else set()
        notes.append(
            f"'{name}' " + ("found no answer." if name in failed else "did not finish its proof in time.")
        )
    if not outcomes:
        raise _nothing_fits(refusals)
    best = _best(task.program, outcomes, is_late)
    best.report.notes[:0] = notes
    return best


def _attempt(candidate: Candidate, task: Task) -> Outcome:
    task.settings.clock.log(f"trying '{candidate.name}', because {candidate.reason}")
    with task.settings.clock.at_most(candidate.seconds):
        outcome = run_method(
            METHODS[candidate.name], task.program, candidate.options(task.options), task.settings, task.effort
        )
    outcome.report.method, outcome.report.reason = candidate.name, candidate.reason
    return outcome


def _best(program: Program, outcomes: list[Outcome], is_late: bool) -> Outcome:
    """The best answer with the best bound. A proof wins, and of equal answers the later one."""
    best = outcomes[-1]
    if best.status is not Status.OPTIMAL:
        best = min(outcomes[::-1], key=lambda o: math.inf if o.x is None else program.core.cost(o.x))
        if is_late:
            best = replace(best, status=Status.STOPPED)
        elif best.status is Status.STOPPED:
            best = replace(best, status=Status.FAILED if best.x is None else Status.FEASIBLE)
    stopped = best.is_cut_short or any(found.status is Status.STOPPED for found in outcomes)
    return replace(best, bound=max(found.bound for found in outcomes), is_cut_short=stopped)


_SUMMARY = "Chooses a method from the model's structure and size"
CHANCE = Method(
    "chance",
    _SUMMARY,
    ChoiceOptions,
    promise,
    run,
    lambda *_: (),
    lambda *_: False,
    (),
    always_delegates=True,
)
