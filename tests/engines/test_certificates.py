"""The checks of what a linear engine reports, and the quirks of single engines."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import linprog

from pyomo_chance.algorithms.deterministic.local import solve_locally
from pyomo_chance.algorithms.deterministic.solving import solve
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core import EngineError, Status
from pyomo_chance.engines import Settings, Solution, open_linear, scip_model
from pyomo_chance.engines.gurobi import GurobiSession
from pyomo_chance.engines.highs import HighsSession
from pyomo_chance.engines.ipopt import IpoptEngine
from pyomo_chance.engines.scip import ScipEngine
from pyomo_chance.program import Functions, Problem


def packing(seed, capacity=1.0):
    """A small packing problem and its optimum. It is infeasible if the capacity is negative."""
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.1, 1, (5, 3))
    b = capacity * rng.uniform(1, 2, 5)
    c = -rng.uniform(0.1, 1, 3)
    problem = Problem.box(np.zeros(3), np.array([9, 9, np.inf])).with_rows(Functions.affine(a, -b))
    return problem.with_costs(c), linprog(c, a, b, bounds=[(0, 9), (0, 9), (0, None)]).fun


@given(seed=st.integers(0, 999), error=st.floats(0.01, 1))
def test_wrong_duals_cannot_give_a_bound_above_the_optimum(seed, error):
    problem, optimum = packing(seed)
    session = HighsSession(problem, Settings(), checked=True)
    honest = session._run()
    assert session._checked(honest).bound == honest.cost
    duals = honest.duals + error * np.random.default_rng(seed).normal(size=5)
    session._run = lambda: replace(honest, x=0 * honest.x, cost=0.0, bound=0.0, duals=duals)
    assert session.solve().bound <= optimum + 1e-9


@pytest.mark.parametrize("engine", ["highs", "gurobi"])
def test_infeasibility_needs_a_certificate(engine, optional):
    optional("gurobipy" if engine == "gurobi" else "highspy")
    session = open_linear(packing(0, capacity=-1.0)[0], Settings(lp_solver=engine), checked=True)
    assert session.solve().status is Status.INFEASIBLE
    ray = session._dual_ray()
    session.set_row_bounds(np.arange(5), -np.inf, 5.0)
    session._run = lambda: Solution(Status.INFEASIBLE)
    session._dual_ray = lambda: ray
    assert session.solve().status is Status.FAILED


def test_the_check_follows_rows_that_come_and_go():
    problem, optimum = packing(1)
    session = open_linear(problem.keeping_rows(np.arange(2)), Settings(), checked=True)
    session.add_rows(Functions.affine(np.ones(3), -0.1))
    session.add_rows(problem.rows.take(np.arange(2, 5)))
    session.delete_rows(np.array([2]))
    assert session.solve().bound == pytest.approx(optimum, abs=1e-9)


def test_a_coefficient_that_highs_drops_gives_no_false_bound():
    problem = Problem.box(np.zeros(2), np.array([np.inf, 1e14])).with_costs(np.array([1.0, 0.0]))
    solution = solve(problem.with_rows(Functions.affine(np.array([-1.0, -1e-13]), 4.0)), Settings())
    assert solution.bound <= 1e-9


def exponential(equations):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var()
    m.rows = pyo.Constraint(range(1, 1 + equations), rule=lambda m, k: k * m.x + k * m.y == k)
    m.obj = pyo.Objective(expr=pyo.exp(m.x) + 2 * pyo.exp(m.y))
    return compile_model(m).program.core


@pytest.mark.parametrize("engine", ["ipopt", "cyipopt"])
@pytest.mark.parametrize("equations", [1, 2, 3])
def test_ipopt_takes_redundant_equations_and_no_options_file(
    engine, equations, optional, tmp_path, monkeypatch
):
    optional("casadi" if engine == "ipopt" else engine)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    solution = solve_locally(exponential(equations), Settings(nlp_solver=engine), None)
    assert (solution.status, solution.cost) == (Status.LOCAL, pytest.approx(2 * np.sqrt(2 * np.e)))


def test_what_casadi_raises_becomes_an_engine_error():
    with pytest.raises(EngineError, match="Ipopt reported"):
        IpoptEngine().solve_nlp(exponential(1), Settings(), np.zeros(5), np.ones(1))


def test_a_search_gives_no_duals_and_no_bound_at_scips_infinity():
    problem = replace(packing(2)[0], integer=np.ones(3, dtype=bool))
    assert not HighsSession(problem, Settings()).solve().has_duals
    loose = problem.with_rows(Functions.affine(np.ones(3)), -1e30, 1e30).with_bounds(
        np.zeros(3), np.full(3, 1e25)
    )
    solution = ScipEngine().solve_minlp(loose, Settings(), convex=False)
    assert (solution.cost, solution.has_duals) == (pytest.approx(solve(problem, Settings()).cost), False)
    assert scip_model.dual_bound(type("Unsolved", (), {"getDualbound": lambda: -1e20})) == -np.inf


def test_gurobi_models_share_one_environment(optional, monkeypatch):
    gurobipy = optional("gurobipy")
    first = GurobiSession(packing(0)[0], Settings())
    monkeypatch.setattr(gurobipy, "Env", None)
    assert GurobiSession(packing(0)[0], Settings()).solve().cost == pytest.approx(first.solve().cost)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_solves_after_the_parent_has_with_threads():
    code = """
import concurrent.futures, multiprocessing, highspy, pyomo_chance
def least():
    h = highspy.Highs()
    h.setOptionValue("output_flag", False), h.setOptionValue("threads", 4)
    x, y = h.addIntegral(), h.addIntegral()
    h.setOptionValue("presolve", "off"), h.addConstr(2 * x + 4 * y >= 7), h.minimize(2 * x + 3 * y)
    return round(h.getObjectiveValue())
least()
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(pool.submit(least).result())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).strip() == "6"
