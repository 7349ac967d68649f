"""`report.attempts` lists every run of a method, with the reason why it was not the last."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve
from problems import case
from test_verdicts import DEMAND, LIES, breaks_down, misled

from pyomo_chance import RandomParam
from pyomo_chance.core import Refusal, Report, Status
from pyomo_chance.methods.base import Method, Options, Promise, Retry, option
from pyomo_chance.methods.pnd import method as pnd
from pyomo_chance.program import Outcome
from pyomo_chance.strategy import ranking


def solve_with(method, model, **options):
    solver = pyo.SolverFactory("extensive")
    solver.method = method
    return solver.solve(model, **options).report


def test_a_clean_solve_has_one_attempt_that_agrees_with_the_report():
    report = solve(newsvendor(), "gbd").report
    (attempt,) = report.attempts
    assert (attempt.method, attempt.status, attempt.failure) == ("gbd", "optimal", "")
    assert (attempt.objective, attempt.bound) == pytest.approx((37.5, 37.5))
    assert 0 < attempt.seconds <= report.seconds
    assert "attempts" not in repr(report)


@pytest.mark.parametrize("name", LIES)
def test_a_fallback_does_not_hide_the_first_failure(name):
    lie, _, cause = LIES[name]
    report = misled(cover(DEMAND, 0.8), lie, times=1)
    first, second = report.attempts
    assert cause in first.failure
    assert (second.status, second.objective, second.failure) == ("optimal", 8, "")
    assert first.setup != second.setup
    assert "2 attempts" in repr(report)


@pytest.mark.parametrize("name", LIES)
def test_when_all_attempts_fail_each_one_says_why(name):
    report = misled(cover(DEMAND, 0.8), LIES[name][0])
    assert 3 <= len(report.attempts) <= 4
    assert all(attempt.failure for attempt in report.attempts)


def test_a_large_bound_that_binds_takes_an_attempt_without_it_and_one_with_it():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e9))
    m.y = pyo.Var(bounds=(0, 1e9))
    m.d = RandomParam(samples=DEMAND)
    m.row = pyo.Constraint(expr=m.x + m.y >= m.d)
    m.obj = pyo.Objective(expr=m.x - m.y)
    first, second = solve(m, "extensive").report.attempts
    assert (first.status, "without very large bounds" in first.setup) == ("unbounded", True)
    assert first.failure
    assert (second.status, second.objective, second.failure) == ("optimal", -1e9, "")


def test_an_integer_model_is_infeasible_only_after_a_second_attempt():
    m = cover(DEMAND, 0.8, domain=pyo.Integers)
    m.cap = pyo.Constraint(expr=m.x <= 7.5)
    report = solve(m, "extensive").report
    assert [attempt.status for attempt in report.attempts] == ["infeasible", "infeasible"]
    assert [bool(attempt.failure) for attempt in report.attempts] == [True, False]


def test_chance_lists_each_method_that_it_has_run(monkeypatch):
    monkeypatch.setattr(ranking, "SECONDS_FOR_PROOF", 0.0)
    first, second = solve(case("joint rows").model(), "chance").report.attempts
    assert (first.method, first.status, second.method) == ("branch_cut", "maxTimeLimit", "pnd")
    assert "did not finish" in first.failure


@dataclass(frozen=True)
class ToyOptions(Options):
    careful: bool = option(False, "Whether to succeed.")


def toy(**declarations):
    """A method that returns its start, which it gets from `extensive`."""

    def run(task):
        if not task.options.careful:
            raise Retry("It was in a hurry.", careful=True)
        return replace(task.start, report=Report())

    method = Method("toy", "A toy", ToyOptions, lambda program, options: Promise.PROOF, run)
    return replace(method, start=lambda task, run_other: run_other("extensive"), **declarations)


def test_a_method_gets_the_start_that_it_declares_and_may_ask_for_other_options():
    report = solve_with(toy(), newsvendor())
    assert (report.method, report.status, report.objective) == ("toy", "optimal", pytest.approx(37.5))
    first, second = report.attempts
    assert (first.failure, first.objective, first.bound) == ("It was in a hurry.", None, -np.inf)
    assert second.setup == first.setup + ", careful=True"


def test_a_method_that_delegates_is_not_run():
    method = toy(delegate=lambda task, run_other: run_other("gbd"))
    report = solve_with(replace(method, run=lambda task: Outcome(Status.FAILED, Report())), newsvendor())
    assert (report.objective, len(report.attempts)) == (pytest.approx(37.5), 1)


def refuses(outcome):
    raise Refusal("cannot work in these units")


def shrinks(factor):
    """A lie whose solution fails the recheck, and suggests other units."""
    return lambda outcome: replace(outcome, x=outcome.x / factor)


def test_a_refused_rescaling_does_not_use_up_one_of_the_three():
    lies = iter([breaks_down, refuses, shrinks(1000), shrinks(10)])
    report = misled(cover(DEMAND, 0.8), lambda outcome: next(lies)(outcome), times=4)
    assert (report.status, report.objective, len(report.attempts)) == ("optimal", 8, 5)


def test_a_refused_rescaling_is_not_repeated():
    lies = iter([shrinks(1000)])
    report = misled(cover(DEMAND, 0.8), lambda outcome: next(lies, refuses)(outcome))
    assert (report.status, len(report.attempts)) == ("error", 2)


def test_pnd_lists_its_failure_with_cuts_before_it_tries_without(monkeypatch):
    search = pnd.pool_and_discard

    def fails_with_cuts(task, pool, path):
        return Status.FAILED if pool.linearize else search(task, pool, path)

    monkeypatch.setattr(pnd, "pool_and_discard", fails_with_cuts)
    problem = case("quadratic rows")
    report = solve(problem.model(), "pnd").report
    first, second = report.attempts
    assert "failed on the cuts" in first.failure
    assert second.setup.endswith("linearize=False")
    assert report.objective == pytest.approx(problem.optimum() * (-1 if problem.maximise else 1), rel=1e-5)
