"""Local processes, executors and a Dask cluster give the serial solutions, also when a worker dies."""

import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys

import asset_allocation
import day_ahead
import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from helpers import solve, status
from pyomo.contrib.solver.common.factory import SolverFactory
from quadratic_cases import quadratic_case
from staged import TwoStage

from pyomo_chance import ChanceConstraint, ModelError, RandomParam, ScenarioBlock, cvar, evaluate, expectation
from pyomo_chance.core.workers import remote
from pyomo_chance.core.workers.actors import Actors
from pyomo_chance.core.workers.placement import LocalWorker


def stock(goal="mean", size=41):
    """Three stores that can move stock to a neighbour or buy more. `goal` is "mean", "cvar" or "chance"."""
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 20))
    m.need = RandomParam(range(3), samples=rng.uniform(2, 9, (size, 3)))
    probabilities = None if goal == "chance" else rng.dirichlet(np.full(size, 3.0))
    m.later = ScenarioBlock(probabilities=probabilities)
    s = m.later
    s.moved = pyo.Var(range(3), bounds=(0, 3))
    s.bought = pyo.Var(range(3), bounds=(0, 1))
    s.met = pyo.Constraint(
        range(3),
        rule=lambda s, i: m.x[i] - s.moved[i] + 0.8 * s.moved[(i + 1) % 3] + s.bought[i] >= m.need[i],
    )
    cost = sum(3 * s.bought[i] + 0.2 * s.moved[i] for i in m.x)
    if goal == "chance":
        s.nonlinear = pyo.Constraint(expr=sum(v**2 for v in s.moved.values()) <= 6)
        m.served = ChanceConstraint(block=s, probability=0.9)
    m.obj = pyo.Objective(
        expr=sum(m.x.values()) + {"mean": expectation(cost), "cvar": cvar(cost, 0.8), "chance": 0}[goal]
    )
    return m


# A model's builder and the solver's options, under a label that starts with the solver's name.
RUNS = {
    "gbd": (stock, {}),
    "gbd integer": (lambda: TwoStage(1, size=30, integer_recourse=True, binary=True).model(), {}),
    "ph": (lambda: TwoStage(1, size=6, tree=True).model(), {}),
    "cvar_reduction": (lambda: stock("cvar"), {}),
    "branch_cut": (lambda: stock("chance", 81), {}),
    "bfc": (lambda: day_ahead.build(day_ahead.sample_prices(11, hours=4)), {}),
    "pnd": (
        lambda: asset_allocation.build(asset_allocation.sample_returns(400, 6), 0.97),
        {"rule": "greedy"},
    ),
}


@functools.cache
def serial(solver):
    """Return the optimal value that a run finds without workers."""
    build, options = RUNS[solver]
    return solve(build(), solver.split()[0], **options).report.objective


def check(solver, **worker_options):
    """Assert that a run with these options for workers finds the serial optimum."""
    build, options = RUNS[solver]
    results = solve(build(), solver.split()[0], **options, **worker_options)
    expected_status = "locallyOptimal" if solver == "pnd" else "optimal"
    assert status(results) == expected_status
    assert results.report.objective == pytest.approx(serial(solver), rel=1e-6)


class CountingExecutor(concurrent.futures.ThreadPoolExecutor):
    """An executor that counts the calls of actors, and how many of them carry a recipe."""

    calls = 0
    recipes = 0

    def submit(self, function, *arguments):
        if function is remote.call:
            self.calls += 1
            _, recipe, *_ = arguments
            if recipe is not None:
                self.recipes += 1
        return super().submit(function, *arguments)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def sabotage(monkeypatch, kill):
    """Kill one of two workers during the third call of a solve. Return the counter of awaited replies."""
    wait_for_reply = Actors._wait_for_reply
    calls = itertools.count()

    def kill_and_wait(*arguments):
        if next(calls) == 4:
            kill()
        return wait_for_reply(*arguments)

    monkeypatch.setattr(Actors, "_wait_for_reply", kill_and_wait)
    return calls


@pytest.mark.parametrize("solver", RUNS)
def test_local_processes(solver):
    check(solver, workers=2)


@pytest.mark.parametrize("solver", RUNS)
def test_scenarios_are_sent_once_and_forgotten_after(solver):
    with CountingExecutor(2) as executor:
        check(solver, executor=executor)
    # With integer recourse, each worker has one actor for the relaxed scenarios and one for the integer ones.
    expected_recipes = 4 if solver == "gbd integer" else 2
    assert executor.recipes == expected_recipes
    assert executor.calls >= 4
    assert not remote._actors


def test_dask_gives_the_serial_optima_also_when_a_worker_is_killed(client, monkeypatch):
    for solver in RUNS:
        check(solver, executor=client)
    m = stock()
    assert SolverFactory("gbd").solve(m, executor=client).incumbent_objective == pytest.approx(serial("gbd"))
    assert not any(client.run(lambda: len(remote._actors)).values())
    victim = min(client.run(os.getpid).values())
    calls = sabotage(monkeypatch, lambda: os.kill(victim, signal.SIGKILL))
    check("gbd", executor=client)
    assert next(calls) > 6


def test_a_killed_local_process_is_replaced(monkeypatch, caplog):
    victim = LocalWorker(1).submit(os.getpid).result()
    sabotage(monkeypatch, lambda: os.kill(victim, signal.SIGKILL))
    check("gbd", workers=2)
    assert "sent again" in caplog.text
    assert LocalWorker(1).submit(os.getpid).result() != victim


def test_a_process_pool_and_what_is_left_when_it_breaks(monkeypatch, caplog):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        check("gbd", executor=executor)
        victim = executor.submit(os.getpid).result()
        sabotage(monkeypatch, lambda: os.kill(victim, signal.SIGKILL))
        check("gbd", executor=executor)
    assert "solved locally" in caplog.text


@pytest.mark.parametrize("goal", ["mean", "chance"])
def test_evaluate(goal):
    m = stock(goal)
    fresh = {"need": np.random.default_rng(1).uniform(2, 10, (101, 3))}
    m.x.set_values({0: 7, 1: 8, 2: 7})
    alone = evaluate(m, fresh)
    shared = evaluate(m, fresh, workers=2)
    assert shared.constraints == alone.constraints
    assert 0 < next(iter(shared.constraints.values())).failures < 101
    assert shared.objective.values == pytest.approx(alone.objective.values)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import sys; sys.path += {sys.path!r}\nfrom quadratic_cases import *\nprint('once')\n"
        "print(pyo.SolverFactory('gbd').solve(quadratic_case('weights').model(), workers=2).report.objective)"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=100, check=True)
    once, objective = done.stdout.split()
    assert (once, done.stderr) == ("once", "")
    assert float(objective) == pytest.approx(quadratic_case("weights").optimum(), rel=1e-6)


def test_a_time_limit_and_more_workers_than_scenarios():
    assert status(solve(stock(), "gbd", workers=2, time_limit=0)) == "maxTimeLimit"
    with CountingExecutor(7) as executor:
        assert status(solve(stock(size=3), "gbd", executor=executor)) == "optimal"
    assert executor.recipes == 3


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": "all"}, {"executor": "localhost"}])
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        solve(stock(), "gbd", **options)
