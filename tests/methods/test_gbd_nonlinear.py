"""Two-stage models with convex nonlinear recourse, against SciPy and the extensive form."""

import convex_recourse
import numpy as np
import pyomo.environ as pyo
import pytest
import self_scheduling
from helpers import solve, status
from scipy.optimize import minimize

from pyomo_chance import RandomParam, ScenarioBlock, evaluate, expectation


@pytest.mark.parametrize(
    ("solver", "options"),
    [("extensive", {}), ("gbd", {}), ("gbd", {"bunch": 15}), ("gbd", {"warm_start": "ws"})],
)
def test_example_one(solver, options):
    q, h = convex_recourse.first_data(60)

    def cost(x):
        return ((x - [4, 3]) ** 4).sum() + np.mean(
            q[:, 0] * np.exp(x[0] + h[:, 0]) + q[:, 1] * (x[1] + h[:, 1]) ** 4
        )

    rows = {"type": "ineq", "fun": lambda x: [1 + np.log(x[0] + 1) - x[1], 8 - x[1] - x[0] ** 3]}
    best = minimize(cost, [1, 1], bounds=[(0, None)] * 2, constraints=rows, tol=1e-11)
    m = convex_recourse.first(q, h)
    results = solve(m, solver, **options)
    assert (status(results), pyo.value(m.obj)) == ("optimal", pytest.approx(best.fun, rel=1e-6))


@pytest.mark.parametrize("solver", ["extensive", "gbd"])
def test_example_two(solver):
    m = convex_recourse.second(40)
    q = m.q.samples
    h = m.h.samples
    t = m.T.samples.reshape(-1, 5, 5)

    def cost(v):
        x = v[:5]
        y = t @ v[:5] - h
        later = q[:, 0] * np.exp(y[:, 0]) + q[:, 1] * y[:, 1] ** 4 + q[:, 2] * np.maximum(y[:, 2] - 2, 0) ** 2
        return (
            (x[0] - 4) ** 4
            + (x[1] - 3) ** 4
            + (x[2] - 2.5) ** 2
            + 3 * v[5]
            + np.mean(later + q[:, 3] * (y[:, 3] + q[:, 4] * y[:, 4]))
        )

    def slacks(x):
        kink = x[0] + x[3] + 4 * x[4] - 15
        first = 10 - x[1] + np.log(x[0] + 1) + np.sqrt(x[2]) - x[3] - x[4] ** 2
        return [first, 10 - x[1] - x[0] ** 3 - x[2] ** 3, x[3] + np.sqrt(x[4]) - 5, x[5] - kink, x[5] + kink]

    best = minimize(
        cost,
        [1, 1, 1, 4, 2, 3],
        bounds=[(1e-12, None)] * 6,
        constraints={"type": "ineq", "fun": slacks},
        tol=1e-10,
    )
    results = solve(m, solver)
    assert (status(results), pyo.value(m.obj)) == ("optimal", pytest.approx(best.fun, rel=1e-6))


@pytest.mark.parametrize("options", [{}, {"bunch": 4}, {"warm_start": "none"}])
@pytest.mark.sliced(3)
def test_nonlinear_rows_with_incomplete_recourse(options):
    need = np.linspace(1, 3, 9)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 50))
    m.d = RandomParam(samples=need)
    m.s = ScenarioBlock()
    m.s.y = pyo.Var(range(2))
    m.s.disc = pyo.Constraint(expr=m.s.y[0] ** 2 + m.s.y[1] ** 2 <= m.x)
    m.s.total = pyo.Constraint(expr=m.s.y[0] + m.s.y[1] == m.d)
    m.obj = pyo.Objective(expr=0.3 * m.x + expectation(m.s.y[0]))
    best = minimize(
        lambda x: 0.3 * x[0] + np.mean(need / 2 - np.sqrt(x[0] / 2 - need**2 / 4)),
        [6],
        bounds=[(4.5, 50)],
        tol=1e-12,
    )
    assert solve(m, "gbd", **options).report.objective == pytest.approx(best.fun, rel=1e-6)
    m.x.value = 2
    assert evaluate(m)["recourse"].reliability == pytest.approx(5 / 9)


@pytest.mark.parametrize("mean_weight", [0, 2])
def test_self_scheduling(mean_weight):
    m = self_scheduling.build(self_scheduling.sample_prices(12)[:, 2:8], 0.8, mean_weight)
    reports = [solve(m, solver).report for solver in ("extensive", "gbd", "cvar_reduction")]
    assert [r.status for r in reports] == ["optimal"] * 3
    assert [r.objective for r in reports] == pytest.approx([reports[0].objective] * 3, rel=1e-6)
    if mean_weight:
        shortcut = solve(m, "cvar_reduction", mean_scenario=True).report
        assert shortcut.status == "feasible"
        assert shortcut.objective == pytest.approx(pyo.value(m.obj))
        assert shortcut.objective <= reports[0].objective + 1e-3
        assert shortcut.mean_scenario_error > 0  # profit is convex in prices
