"""What a solve returns when time is up. How long that takes is for `benchmarks/time_limits.py`."""

import signal
import threading
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve
from problems import SUITE, case
from staged import TwoStage

from pyomo_chance import RandomParam, ScenarioBlock, expectation
from pyomo_chance.algorithms.heuristics.first_solution import quick_feasible_solution
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core import Clock, Report, Status, StopSolve, clock
from pyomo_chance.engines import Settings, highs, ipopt
from pyomo_chance.engines.linear import LinearSession
from pyomo_chance.engines.watching import watched
from pyomo_chance.program import Outcome


def test_time_may_be_up_before_the_model_is_read(monkeypatch):
    monkeypatch.setattr(clock, "GRACE_SECONDS", 0.0)
    m = cover(np.arange(10.0), 0.8)
    m.obj.sense = pyo.maximize
    results = solve(m, time_limit=0)
    assert (results.report.status, results.problem.upper_bound, m.x.value) == ("maxTimeLimit", np.inf, None)
    assert "before the model had been read" in results.report.notes[0]


@pytest.mark.parametrize("name", [name for name in SUITE if name != "not all scenarios fit"])
def test_a_first_answer_is_feasible(name):
    program = compile_model(case(name).model()).program
    x = quick_feasible_solution(program, Settings()).x
    assert case(name).is_feasible(x[np.argsort(program.variable_names)])


def assignment(size):
    """Jobs go whole to machines that must be opened, so the relaxed recourse is fractional."""
    rng, m, jobs, machines = np.random.default_rng(0), pyo.ConcreteModel(), range(6), range(3)
    m.open, m.load_ = (
        pyo.Var(machines, domain=pyo.Binary),
        RandomParam(jobs, samples=rng.uniform(1, 5, (size, 6))),
    )
    m.later = s = ScenarioBlock()
    s.at, s.extra = pyo.Var(jobs, machines, domain=pyo.Binary), pyo.Var(machines, bounds=(0, None))
    s.done = pyo.Constraint(jobs, rule=lambda s, j: sum(s.at[j, :]) == 1)
    s.fits = pyo.Constraint(
        machines, rule=lambda s, k: sum(m.load_[j] * s.at[j, k] for j in jobs) <= 7 * m.open[k] + s.extra[k]
    )
    m.obj = pyo.Objective(expr=sum(m.open.values()) + expectation(sum(s.extra.values())))
    return m


@pytest.mark.parametrize("model", [assignment(12), assignment(500), TwoStage(3, "hT", 12, False).model()])
def test_a_method_that_is_stopped_empty_handed_still_gives_an_answer(model):
    solver = pyo.SolverFactory("extensive")
    solver.method = replace(solver.method, run=lambda _: Outcome(Status.STOPPED, Report()))
    report = solver.solve(model, time_limit=600).report
    assert (report.status, report.objective) == ("maxTimeLimit", pytest.approx(pyo.value(model.obj)))
    assert solver.solve(model).report.objective is None


@pytest.mark.parametrize(("need", "dives"), [(2.6, False), (2.4, True)])
def test_a_first_answer_rounds_its_recourse_at_once_if_it_can(need, dives, monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.need, m.s = pyo.Var(bounds=(0, 1)), RandomParam(samples=[need]), ScenarioBlock()
    m.s.crates = pyo.Var(range(20), domain=pyo.NonNegativeIntegers)
    m.s.met = pyo.Constraint(range(20), rule=lambda s, i: s.crates[i] >= m.need + m.x)
    m.obj = pyo.Objective(expr=m.x + expectation(sum(m.s.crates.values())))
    solves, original = [], LinearSession.solve
    monkeypatch.setattr(LinearSession, "solve", lambda *a, **k: solves.append(1) or original(*a, **k))
    assert quick_feasible_solution(compile_model(m).program, Settings()).cost == pytest.approx(20 * 3)
    assert (len(solves) > 20) == dives


def test_an_engine_that_ignores_the_clock_is_left_behind():
    done, asked = threading.Event(), []
    with pytest.raises(StopSolve):
        watched(done.wait, Clock(0.0), lambda: asked.append(True))
    assert asked
    assert watched(lambda: 7, Clock(), done.set) == 7
    done.set()


def test_ipopt_is_left_behind_in_a_long_iteration(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5))
    m.obj = pyo.Objective(expr=pyo.exp(m.x) - 2 * m.x)
    monkeypatch.setattr(ipopt, "MAX_UNWATCHED_TERMS", 0)
    assert solve(m, "extensive", time_limit=600).report.objective == pytest.approx(2 - 2 * np.log(2))
    done, ended = threading.Event(), []
    monkeypatch.setattr("casadi.nlpsol", lambda *_: lambda **_: ended.append(done.wait(60)))
    assert solve(m, "extensive", time_limit=0.5).report.status == "maxTimeLimit"
    assert not ended
    done.set()


def test_a_search_that_is_left_behind_keeps_its_last_answer(monkeypatch):
    def overrun(call, *_):
        call()
        raise StopSolve

    monkeypatch.setattr(highs, "watched", overrun)
    monkeypatch.setattr(highs, "MAX_UNWATCHED_MIP_NONZEROS", 0)
    report = solve(case("integer").model(), "extensive").report
    assert (report.status, report.objective) == ("maxTimeLimit", pytest.approx(case("integer").optimum()))


@pytest.mark.parametrize("own", [signal.default_int_handler, signal.SIG_IGN, lambda *_: None])
@pytest.mark.parametrize("engine", ["highs", "scip"])
def test_the_handler_of_ctrl_c_is_left_as_it_was(own, engine):
    before = signal.signal(signal.SIGINT, own)
    try:
        solve(case("integer").model(), "extensive", mip_solver=engine)
        assert signal.getsignal(signal.SIGINT) is own
    finally:
        signal.signal(signal.SIGINT, before)
