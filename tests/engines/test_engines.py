"""Deterministic problems of every kind, solved through each choice of engine."""

import ast
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_chance
from pyomo_chance.algorithms.deterministic.integers import solve_exactly
from pyomo_chance.algorithms.deterministic.solving import open_session, solve
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core.clock import Clock
from pyomo_chance.core.errors import NotConvexError
from pyomo_chance.core.status import Status
from pyomo_chance.engines import Settings, Solution, registry
from pyomo_chance.engines.highs import HighsSession


def problem(objective, *rows, bounds=(None, None), domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.y = pyo.Var(bounds=bounds, domain=domain)
    m.obj = pyo.Objective(expr=objective(m.x, m.y))
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i](m.x, m.y))
    return compile_model(m).program.core


@pytest.fixture(params=["default", "gurobi", "cyipopt", "ipopt"])
def settings(request, optional):
    optional({"gurobi": "gurobipy", "cyipopt": "cyipopt"}.get(request.param, "casadi"))
    if request.param == "gurobi":
        return Settings(lp_solver="gurobi", mip_solver="gurobi")
    return Settings(nlp_solver=None if request.param == "default" else request.param)


@pytest.mark.parametrize("cuts", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        problem(
            lambda x, y: -3e3 * x - 1e3 * y,
            lambda x, y: 1e-5 * x <= 1e-5 * y,
            lambda x, y: 40 * x + 20 * y == 120,
        ),
        problem(lambda x, y: (x - 3) ** 2 + 2 * y**2 + x * y, lambda x, y: 50 * x + 50 * y <= 50),
        problem(lambda x, y: pyo.exp(x) - y, lambda x, y: 9 * x**2 + 9 * y**2 <= 36),
    ],
)
def test_duals_have_one_sign_convention(case, settings, cuts):
    solution = open_session(case, settings, case.is_linear, cuts).solve()
    assert solution.status is Status.OPTIMAL
    slope = case.objective.jacobian(solution.x).toarray()[0]
    assert -solution.duals @ case.rows.jacobian(solution.x).toarray() == pytest.approx(
        slope, rel=2e-3, abs=2e-3
    )
    assert solution.values == pytest.approx(case.rows.values(solution.x), abs=1e-9)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("curvature", [0, 1])
def test_infeasible_and_unbounded_are_told_apart(settings, domain, curvature):
    def cost(x, y):
        return curvature * x**2 + x - y

    assert solve(problem(cost, lambda x, y: x <= y, domain=domain), settings).status is Status.UNBOUNDED
    clash = problem(cost, lambda x, y: x <= 0, lambda x, y: x >= 1, lambda x, y: x <= y, domain=domain)
    assert solve(clash, settings).status is Status.INFEASIBLE


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (problem(lambda x, y: abs(x - 1) + 2 * abs(y + x) + abs(y)), 1.0),
        (problem(lambda x, y: pyo.sqrt(x**2 + y**2) + 0.5 * x), 0.0),
        (problem(lambda x, y: x - pyo.log(x) + y - pyo.sqrt(y), bounds=(0, None)), 0.75),
        (problem(lambda x, y: pyo.exp(x) - 1000 * x + y**2), 1000 - 1000 * np.log(1000)),
    ],
)
@pytest.mark.parametrize("cuts", [False, True])
def test_kinks_domains_and_steep_functions(case, cost, cuts):
    assert open_session(case, Settings(), False, cuts).solve().cost == pytest.approx(cost, abs=1e-6, rel=1e-8)


def test_a_cut_above_its_function_is_noticed():
    wavy = problem(lambda x, y: x + y, lambda x, y: pyo.sin(3 * x) + x**2 / 9 - y <= 0, bounds=(-4, 4))
    with pytest.raises(NotConvexError):
        open_session(wavy, Settings(), False, cuts=True).solve()


def test_a_nearly_integer_binary_cannot_hide_a_violation():
    case = problem(lambda x, y: -x + 5 * y, lambda x, y: x <= 1e9 * y, bounds=(0, 1), domain=pyo.Integers)

    def sloppy_search(part):
        if part.lower[1] < part.upper[1]:
            return Solution.at(part, Status.OPTIMAL, np.array([1, 1e-9]))
        return solve(part.relaxed(), Settings())

    solution = solve_exactly(case, sloppy_search, lambda fixed, _: solve(fixed, Settings()))
    assert (solution.status, solution.cost, solution.bound) == (Status.OPTIMAL, 0, 0)


def test_highs_after_another_highs_with_other_threads():
    other = highspy.Highs()
    other.setOptionValue("output_flag", False)
    other.addVar(0, 1)
    other.run()
    assert solve(problem(lambda x, y: x + y, bounds=(1, 2)), Settings()).cost == 2


def test_a_failed_warm_start_is_retried_cold(monkeypatch):
    run = HighsSession._run_once
    calls = []

    def fail_first(self):
        calls.append(self)
        return highspy.HighsModelStatus.kSolveError if len(calls) == 1 else run(self)

    monkeypatch.setattr(HighsSession, "_run_once", fail_first)
    assert solve(problem(lambda x, y: x + y, bounds=(1, 2)), Settings(Clock(100))).cost == 2
    assert len(calls) == 2


def test_only_the_engines_package_imports_an_engines_module():
    package = Path(pyomo_chance.__file__).parent
    modules = {type(engine).__module__.rpartition(".")[2] for engine in registry.registered_engines()}
    for path in package.rglob("*.py"):
        if path.parent == package / "engines":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and "engines" in (node.module or ""):
                imported = {*node.module.split("."), *(alias.name for alias in node.names)}
                assert not imported & modules, path
