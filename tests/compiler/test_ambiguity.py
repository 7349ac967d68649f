"""`radius=`: against the linear and conic programs of the dual, moved distributions and closed forms."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import newsvendor, printed, solve, vector
from hypothesis import given, strategies as st
from pyomo.core.expr import MaxExpression, MinExpression
from scipy.optimize import brentq, linprog, minimize

from pyomo_chance import (
    ChanceConstraint,
    CVaRObjective,
    ModelError,
    RandomParam,
    ScenarioBlock,
    StageBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
    stochastic_value,
)

DUAL = {1: np.inf, 2: 2, np.inf: 1}


def portfolio(size=60, assets=4, seed=0):
    steps = np.arange(1, assets + 1)
    returns = np.random.default_rng(seed).normal(0.03 * steps, 0.025 * steps, (size, assets))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(assets), bounds=(0, None))
    m.r = RandomParam(range(assets), samples=returns)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Expression(expr=sum(m.r[a] * m.x[a] for a in range(assets)))
    return m, returns


def dual_optimum(returns, level, mean_weight, radius, norm):
    """Mohajerin Esfahani and Kuhn's program (27), in x, tau, lambda and one s for each scenario."""
    (size, n), tail = returns.shape, 1 / (1 - level)
    slopes, offsets = (-mean_weight, -mean_weight - tail), (1.0, 1 - tail)
    pieces = zip(slopes, offsets, strict=True)
    rows = np.vstack([np.c_[a * returns, np.full(size, b), np.zeros(size), -np.eye(size)] for a, b in pieces])
    cost = np.r_[np.zeros(n + 1), radius, np.full(size, 1 / size)]
    budget = np.r_[np.ones(n), np.zeros(size + 2)]
    bounds = [(0, None)] * n + [(None, None)] * (size + 2)
    normals = np.eye(n) if norm != np.inf else np.ones((1, n))
    for _ in range(200):  # The 2-norm is approached by its tangents.
        steep = np.c_[-slopes[1] * normals, np.zeros(len(normals)), -np.ones(len(normals))]
        matrix = np.vstack([rows, np.pad(steep, ((0, 0), (0, size)))])
        solution = linprog(cost, matrix, np.zeros(len(matrix)), [budget], [1], bounds)
        x = solution.x[:n]
        if -slopes[1] * np.linalg.norm(x, DUAL[norm]) < solution.x[n + 1] * (1 + 1e-6):
            return solution.fun
        normals = np.vstack([normals, x / np.linalg.norm(x)])


@pytest.mark.parametrize("solver", ["cvar_reduction", "chance", "extensive", "pnd"])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_mean_risk_portfolio_agrees_with_the_dual_program(solver, norm):
    m, returns = portfolio()
    m.obj = CVaRObjective(expr=-m.gain, level=0.8, mean_weight=0.1, radius=0.01, norm=norm)
    report = solve(m, solver).report
    assert report.status == "optimal"
    assert report.objective == pytest.approx(dual_optimum(returns, 0.8, 0.1, 0.01, norm), abs=1e-6)
    assert pyo.value(m.obj) == pytest.approx(report.objective) == evaluate(m).objective_value


def test_a_profit_is_worst_where_it_is_low():
    m, returns = portfolio()
    m.obj = CVaRObjective(expr=m.gain, level=0.8, mean_weight=0.1, radius=0.01, sense=pyo.maximize)
    assert solve(m, "chance").report.objective == pytest.approx(-dual_optimum(returns, 0.8, 0.1, 0.01, 1))
    assert pyo.value(m.obj) == pytest.approx(-dual_optimum(returns, 0.8, 0.1, 0.01, 1))


@pytest.mark.parametrize("side", ["left", "right", "loss"])
def test_a_mean_in_a_row_is_worst_on_the_side_of_its_bound(side):
    m, returns = portfolio()
    mean = expectation(-m.gain if side == "loss" else m.gain, radius=0.05)
    m.enough = pyo.Constraint(
        expr={"left": mean >= 0.06, "right": 2 * mean >= 2 * 0.06, "loss": mean <= -0.06}[side]
    )
    m.obj = pyo.Objective(expr=m.x[3] + m.x[2] / 2)
    assert solve(m, "chance").report.status == "optimal"
    assert returns.mean(axis=0) @ vector(m.x) - 0.05 * vector(m.x).max() == pytest.approx(0.06)


def test_a_large_radius_spreads_evenly_and_a_param_can_change_it():
    m, returns = portfolio()
    m.radius = pyo.Param(initialize=10, mutable=True)
    m.obj = pyo.Objective(expr=cvar(-m.gain, 0.9, radius=m.radius))
    m = pickle.loads(pickle.dumps(m.clone()))
    solve(m, "chance")
    assert vector(m.x) == pytest.approx(0.25)
    m.radius = 0
    assert solve(m, "chance").report.objective == pytest.approx(dual_optimum(returns, 0.9, 0, 0, 1))
    assert "radius=radius, norm=1" in printed(m.obj)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_a_large_radius_leaves_only_cash(norm):
    m, _ = portfolio()
    m.budget.set_value(sum(m.x.values()) <= 1)
    m.obj = pyo.Objective(expr=cvar(-m.gain, 0.9, radius=1, norm=norm))
    report = solve(m, "chance").report
    assert report.status == "optimal" and report.objective == pytest.approx(0, abs=1e-7)


def test_the_extensive_transformation_keeps_the_worst_case():
    m, returns = portfolio()
    m.obj = pyo.Objective(expr=cvar(-m.gain, 0.8, radius=0.01))
    pyo.TransformationFactory("chance.extensive").apply_to(m)
    assert solve(m, "highs").problem.upper_bound == pytest.approx(dual_optimum(returns, 0.8, 0, 0.01, 1))


@given(st.integers(0, 10**6), st.sampled_from([1, 2, np.inf]))
def test_the_worst_mean_of_sums_of_maxima_is_reached_by_moving_a_little_mass_far(seed, norm):
    rng = np.random.default_rng(seed)
    data, x = rng.normal(size=(5, 3)), rng.normal(size=2)
    a = rng.normal(size=(6, 3)) * (rng.random((6, 3)) < 0.5)

    def loss(x, d, largest, least):
        e = [sum(float(a[k, j]) * d[j] for j in range(3)) for k in range(6)]
        return (
            x[0] * e[0]
            + 2 * largest((e[1] - x[1], x[1] * e[2], 1))
            + abs(e[3] + x[0])
            - least((e[4], e[5] + 1))
        )

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=dict(enumerate(x)))
    m.d = RandomParam(range(3), samples=data)
    m.obj = pyo.Objective(
        expr=expectation(loss(m.x, m.d, MaxExpression, MinExpression), radius=0.3, norm=norm)
    )

    def descent(step):
        return -loss(x, 1e9 * step / np.linalg.norm(step, norm), max, min) / 1e9

    corners = [np.array(c) - 1.0 for c in np.ndindex(3, 3, 3) if c != (1, 1, 1)]
    steepest = -min(
        minimize(descent, c, method="Nelder-Mead", tol=1e-7).fun if norm == 2 else descent(c) for c in corners
    )
    mean = np.mean([loss(x, d, max, min) for d in data])
    assert pyo.value(m.obj) == pytest.approx(mean + 0.3 * steepest, abs=1e-5)


def test_a_newsvendor_of_many_products_orders_as_before_and_pays_its_steepest_slope():
    demand, n = np.random.default_rng(0).uniform(0, 10, (11, 20)), 20
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 20))
    m.d = RandomParam(range(n), samples=demand)
    cost = sum(
        MaxExpression((m.x[i] - m.d[i], 0)) + 3 * MaxExpression((m.d[i] - m.x[i], 0)) for i in range(n)
    )
    m.obj = pyo.Objective(expr=expectation(cost, radius=0.5, norm=2))
    best = np.sort(demand, axis=0)[8]
    plain = np.maximum(best - demand, 3 * (demand - best)).mean(axis=0).sum()
    assert solve(m, "chance").report.objective == pytest.approx(plain + 0.5 * 3 * math.sqrt(n), rel=1e-6)


@pytest.mark.parametrize("solver", ["cvar_reduction", "extensive", "pnd", "gbd"])
def test_the_mean_of_a_maximum_agrees_with_the_cvar_that_it_spells_out(solver):
    m, returns = portfolio(300)
    m.tau = pyo.Var()
    loss = MaxExpression((m.tau - 0.1 * m.gain, -5.1 * m.gain - 4 * m.tau))
    m.obj = pyo.Objective(expr=expectation(loss, radius=0.01))
    assert solve(m, solver).report.objective == pytest.approx(dual_optimum(returns, 0.8, 0.1, 0.01, 1))
    assert pyo.value(m.obj) == pytest.approx(dual_optimum(returns, 0.8, 0.1, 0.01, 1))


def worst_failure(distances, radius, weights=None):
    """The most mass that can be moved into failure, as a transport program."""
    weights = np.full(len(distances), 1 / len(distances)) if weights is None else weights
    bounds = [(0, w) for w in weights]
    return -linprog(-np.ones(len(weights)), [np.maximum(distances, 0)], [radius], bounds=bounds).fun


@pytest.mark.parametrize("solver", ["chance", "pnd", "branch_cut", "extensive", "sl1qp"])
@pytest.mark.parametrize(
    ("norm", "radius", "weighted"), [(1, 0.001, False), (2, 0.02, True), (np.inf, 1.0, False)]
)
def test_a_random_right_hand_side_is_exact(solver, norm, radius, weighted):
    rng = np.random.default_rng(0)
    data, weights = rng.normal(10, 1, (47, 2)), rng.dirichlet(np.ones(47)) if weighted else None
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.d = RandomParam([0, 1], samples=data)
    m.s = ScenarioBlock(probabilities=weights)
    m.enough = ChanceConstraint(
        expr=2 * m.x >= m.d[0] + 3 * m.d[1] + 1, probability=0.9, radius=radius, norm=norm
    )
    m.obj = pyo.Objective(expr=m.x)
    report, needs, steepness = solve(m, solver).report, data @ [1, 3] + 1, np.linalg.norm([1, 3], DUAL[norm])
    least = brentq(lambda x: worst_failure((2 * x - needs) / steepness, radius, weights) - 0.1, 0, 100)
    assert report.objective == pytest.approx(least)
    assert report.status == ("locallyOptimal" if solver == "sl1qp" else "optimal")
    assert report.reliability == {"enough": pytest.approx(evaluate(m)["enough"].reliability)}


@pytest.mark.parametrize("solver", ["chance", "pnd", "cvar_reduction", "extensive"])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_random_coefficients_get_a_safe_solution_that_is_called_feasible(solver, norm):
    m, returns = portfolio()
    m.t = pyo.Var()
    m.safe = ChanceConstraint(expr=m.t <= m.gain, probability=0.8, radius=0.01, norm=norm)
    m.obj = pyo.Objective(expr=m.t, sense=pyo.maximize)
    report, x = solve(m, solver).report, vector(m.x)
    assert (report.status, report.bound) == ("feasible", math.inf)
    assert "safe but conservative" in report.notes[0]
    assert report.objective == pytest.approx(-dual_optimum(returns, 0.8, 0, 0.01, norm), abs=1e-6)
    assert 0.1 < worst_failure((returns @ x - m.t.value) / np.linalg.norm(x, DUAL[norm]), 0.01) <= 0.2 + 1e-6


def test_joint_rows_are_safe_in_any_units_and_an_impossible_approximation_proves_nothing():
    data = np.random.default_rng(0).normal(10, 1, (50, 7))
    objectives = []
    for factor in (1, 1000):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(7))
        m.d = RandomParam(range(7), samples=data)
        rows = [factor ** (i == 0) * (m.x[i] - m.d[i]) >= 0 for i in range(7)]
        m.enough = ChanceConstraint(expr=[*rows, m.x[0] >= 14], probability=0.8, radius=0.05)
        m.obj = pyo.Objective(expr=sum(m.x.values()))
        objectives.append(solve(m, "chance").report.objective)
        assert 0.1 < worst_failure((vector(m.x) - data).min(axis=1), 0.05) <= 0.2 + 1e-6
        assert m.x[0].value >= 14 - 1e-9
    assert objectives[0] == pytest.approx(objectives[1])
    m.x[1].setub(10)
    assert solve(m, "chance").report.status == "noSolution"


def test_each_index_has_its_own_radius():
    m = pyo.ConcreteModel()
    m.x = pyo.Var("abc")
    m.d = RandomParam(samples=np.arange(10.0))
    m.c = ChanceConstraint("abc", rule=lambda m, i: m.x[i] >= m.d, probability=0.9, radius={"a": 0, "b": 0.2})
    m.obj = pyo.Objective(expr=sum(m.x.values()))
    solve(m)
    assert vector(m.x) == pytest.approx([8, 11, 8])
    assert "within radius 0.2" in printed(m.c)
    m.c.radius, m.c["b"].radius = 0.3, None
    m.c.probability = {"b": 0.5}
    solve(m)
    assert vector(m.x) == pytest.approx([12, 4, 12])


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda m: expectation(m.gain**2, radius=1), "'obj' has radius=.*nonlinear"),
        (lambda m: expectation(m.r[0] * m.r[1] * m.x[0], radius=1), "nonlinear|multiplies random"),
        (lambda m: cvar(pyo.exp(m.r[0]) * m.x[0], 0.9, radius=1), "nonlinear"),
        (lambda m: expectation(-abs(m.gain), radius=1), "minimum, not the maximum"),
        (lambda m: expectation(m.x[0] * abs(m.r[0]), radius=1), "by a variable"),
        (lambda m: expectation(m.gain, radius=1) ** 2, "no single worst case"),
        (
            lambda m: expectation(sum(abs(m.gain * k - m.r[0] * k**2) for k in range(1, 40)), radius=1),
            "pieces",
        ),
    ],
)
def test_other_costs_are_refused(objective, message):
    m, _ = portfolio()
    m.obj = pyo.Objective(expr=objective(m))
    with pytest.raises(UnsupportedModelError, match=message):
        solve(m, "chance")


def test_other_models_are_refused():
    m = newsvendor()
    m.obj.expr = expectation(m.day.short, radius=1)
    with pytest.raises(UnsupportedModelError, match=r"'obj' has radius=.*recourse"):
        solve(m, "chance")
    with pytest.raises(UnsupportedModelError, match="'on' has both block= and radius="):
        m.on = ChanceConstraint(block=m.day, probability=0.9, radius=1)
    m.obj.expr = expectation(m.order * m.d + 0 * m.day.short, radius=1)
    with pytest.raises(UnsupportedModelError, match="the radius= in Objective 'obj'"):
        stochastic_value(m)
    m, returns = portfolio()
    m.safe = ChanceConstraint(expr=m.gain >= 0, probability=1, radius=1)
    with pytest.raises(UnsupportedModelError, match="probability 1"):
        solve(m)
    m.safe.probability = 0.9
    with pytest.raises(UnsupportedModelError, match="would lose the radius= of ChanceConstraint 'safe'"):
        pyo.TransformationFactory("chance.cvar").apply_to(m)
    with pytest.raises(ModelError, match=r"'safe' has radius=.*validation="):
        solve(m, validation={"r": returns})

    def stage(b, t):
        b.d, b.x = RandomParam(samples=[1, 2]), pyo.Var(bounds=(0, 1))

    m = pyo.ConcreteModel()
    m.t = StageBlock([0, 1], rule=stage)
    m.obj = pyo.Objective(expr=expectation(m.t[1].d * m.t[0].x, radius=1))
    with pytest.raises(UnsupportedModelError, match="StageBlock 't'"):
        solve(m, "chance")


@pytest.mark.parametrize(
    "bad", [{"radius": -1}, {"radius": math.nan}, {"radius": math.inf}, {"radius": "1"}, {"norm": 3}]
)
def test_a_bad_ball_is_refused_at_once(bad):
    m, _ = portfolio()
    with pytest.raises(ModelError, match=f"{next(iter(bad))}= of expectation"):
        expectation(m.gain, **bad)
    with pytest.raises(ModelError, match="= of ChanceConstraint 'safe'"):
        m.safe = ChanceConstraint(expr=m.gain >= 0, probability=0.9, **bad)
    assert m.component("safe") is None
