"""expectation, cvar and `cvar_reduction`, against a linear program written for SciPy."""

import pickle

import cvar_frontier
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status, vector
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.optimize import linprog, minimize

from pyomo_chance import (
    ChanceConstraint,
    CVaRObjective,
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
    scenario_values,
)

METHODS = [("extensive", {}), ("cvar_reduction", {}), ("cvar_reduction", {"rule": "paper"})]
every_method = pytest.mark.parametrize(("solver", "options"), METHODS)


def tail_mean(values, level, weights=None):
    """Return the CVaR by Rockafellar and Uryasev's formula, whose minimum is at one of the values."""
    excess = np.maximum(values[:, None] - values, 0)
    return (values + np.average(excess, axis=0, weights=weights) / (1 - level)).min()


def least_cvar(losses, level, weights, mean_weight=0.0):
    """Return the least CVaR plus weighted mean loss of a portfolio, by a linear program."""
    size, n = losses.shape
    cost = np.concatenate([mean_weight * weights @ losses, [1], weights / (1 - level)])
    rows = sparse.hstack([losses, -np.ones((size, 1)), -sparse.eye(size)])
    bounds = [(0, 1)] * n + [(None, None)] + [(0, None)] * size
    return linprog(cost, rows, np.zeros(size), [1.0 * (np.arange(len(cost)) < n)], [1], bounds).fun


def skewed(size, n=6, seed=0):
    """Return the returns of n assets, with a long tail of losses."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.8, 1.6, n) - rng.lognormal(0, rng.uniform(0.2, 0.9, n), (size, n))


@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([1, 7, 53, 333, 1501]),
    level=st.sampled_from([0.1, 0.5, 0.9, 0.95, 0.987, 0.99999]),
    kind=st.sampled_from(["plain", "weights", "ties", "copies"]),
    sense=st.sampled_from([pyo.minimize, pyo.maximize]),
    mean_weight=st.sampled_from([0, 2.5]),
)
def test_all_methods_agree_with_an_independent_program(seed, size, level, kind, sense, mean_weight):
    rng = np.random.default_rng(seed)
    returns = skewed(size, seed=seed)
    variants = {"ties": np.round(returns), "copies": returns[rng.integers(min(size, 9), size=size)]}
    returns = variants.get(kind, returns)
    weights = rng.dirichlet(np.full(size, 0.5)) if kind == "weights" else np.full(size, 1 / size)
    expected = sense * least_cvar(sense * returns, level, weights, mean_weight)
    m = cvar_frontier.build(returns)
    m.scenarios = ScenarioBlock(probabilities=weights)
    m.obj = CVaRObjective(expr=m.gain, level=level, mean_weight=mean_weight, sense=sense)
    for solver, options in METHODS:
        results = solve(m, solver, **options)
        assert status(results) == "optimal"
        for objective in (pyo.value(m.obj), results.problem.lower_bound, results.problem.upper_bound):
            assert objective == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_values_of_risk_measures():
    m = cover([1.0, 2, 3, 10], 0.5, [0.4, 0.3, 0.2, 0.1])
    m.x.value = 2
    assert pyo.value(expectation(m.x * m.d)) == pytest.approx(5.2)
    assert pyo.value(cvar(m.d, 0.8)) == pytest.approx(6.5)
    assert pyo.value(cvar(m.d, 0.95)) == pytest.approx(10)
    assert pyo.value(-cvar(-m.d, 0.5)) == pytest.approx(1.2)
    assert pyo.value(expectation((m.x * m.d - expectation(m.x * m.d)) ** 2)) == pytest.approx(
        4 * (13.4 - 2.6**2)
    )
    assert pyo.value(expectation(pyo.exp(m.x * m.d / 9))) == pytest.approx(
        np.exp(2 * m.d.samples / 9) @ [0.4, 0.3, 0.2, 0.1]
    )
    assert (cvar(3, 0.9), pyo.value(expectation(m.x))) == (3, 2)


@every_method
def test_the_three_forms_of_the_frontier_meet(solver, options):
    returns = skewed(1200)
    m = cvar_frontier.build(returns)
    m.obj = pyo.Objective(expr=m.risk - 3 * m.mean)
    solve(m, solver, **options)
    mean = pyo.value(m.mean)
    risk = pyo.value(m.risk)
    assert risk == pytest.approx(tail_mean(-returns @ vector(m.x), 0.95))
    m.target = pyo.Constraint(expr=m.mean >= mean)
    m.obj.set_value(m.risk)
    assert solve(m, solver, **options).report.objective == pytest.approx(risk, abs=1e-7)
    m.target.set_value(m.risk <= risk)
    m.obj.set_value(-m.mean)
    assert solve(m, solver, **options).report.objective == pytest.approx(-mean, abs=1e-7)
    m.target.set_value(m.risk <= -10)
    assert status(solve(m, solver, **options)) == "infeasible"


def several(m):
    m.limit = pyo.Constraint(expr=cvar(-m.gain, 0.99) <= 1.2)
    return cvar(-m.gain, 0.5) + 2 * cvar(abs(m.gain - m.r[0]), 0.9)


def hard_rows(m):
    m.always = pyo.Constraint(expr=m.gain >= -1.8)
    return m.risk - 9 * m.mean


def lots(m):
    m.n = pyo.Var(m.A, domain=pyo.Integers, bounds=(0, 7))
    m.whole = pyo.Constraint(m.A, rule=lambda m, a: 7 * m.x[a] == m.n[a])
    return m.risk


def few_assets(m):
    m.z = pyo.Var(m.A, domain=pyo.Binary)
    m.held = pyo.Constraint(m.A, rule=lambda m, a: m.x[a] <= m.z[a])
    m.few = pyo.Constraint(expr=sum(m.z.values()) <= 2)
    m.limit = pyo.Constraint(expr=m.risk <= 1.0)
    m.always = pyo.Constraint(expr=m.gain >= -3)
    return -m.mean + m.risk


@pytest.mark.parametrize(
    "objective",
    [
        several,
        hard_rows,
        lots,
        few_assets,
        lambda m: lots(m) + sum(x**2 for x in m.x.values()),
        lambda m: m.risk + sum(x**2 for x in m.x.values()),
        lambda m: cvar(sum(m.r[a] ** 2 * m.x[a] ** 2 for a in m.A) - m.gain, 0.9),
        lambda m: cvar((m.gain - 0.2) ** 2, 0.8),
        lambda m: cvar(pyo.exp(-m.gain), 0.9) + expectation(pyo.exp(-m.gain / 2)),
        lambda m: cvar(m.mean - m.gain, 0.9) - 0.1 * m.mean,
    ],
)
@pytest.mark.sliced(3)
def test_richer_models_agree_with_the_extensive_form(objective):
    optima = []
    for solver, options in METHODS:
        m = cvar_frontier.build(skewed(450))
        m.obj = pyo.Objective(expr=objective(m))
        results = solve(m, solver, **options)
        assert status(results) == "optimal"
        optima.append(pyo.value(m.obj))
    assert optima == pytest.approx([optima[0]] * 3, abs=2e-7)


@pytest.mark.parametrize("solver", ["pnd", "extensive", "cvar_reduction"])
def test_expected_log_wealth_and_variance(solver):
    returns = 1 + np.random.default_rng(0).normal([0.02, 0.05, 0.08], [0.02, 0.1, 0.2], (400, 3))
    for stated, direct in [
        (lambda m: -expectation(pyo.log(m.gain)) * 100, lambda w: -100 * np.log(w).mean()),
        (lambda m: 9 * expectation((m.gain - m.mean) ** 2) - m.mean, lambda w: 9 * w.var() - w.mean()),
    ]:
        m = cvar_frontier.build(returns)
        m.obj = pyo.Objective(expr=stated(m))
        budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
        best = minimize(
            lambda x, f=direct: f(returns @ x),
            np.ones(3) / 3,
            bounds=[(0, 1)] * 3,
            constraints=budget,
            tol=1e-13,
        )
        assert solve(m, solver).report.objective == pytest.approx(best.fun, abs=1e-7)


def test_pnd_takes_an_expectation_or_a_cvar_beside_a_chance_constraint():
    m = cover(np.arange(1.0, 11), 0.8)
    m.obj.set_value(expectation(m.d * m.x))
    assert solve(m).report.objective == pytest.approx(44)
    m.obj.set_value(cvar(m.d * m.x, 0.9))
    assert solve(m, "extensive").report.objective == pytest.approx(80)
    assert solve(m).report.objective == pytest.approx(80)


@every_method
def test_unbounded_models_and_unbounded_reductions(solver, options):
    returns = np.random.default_rng(0).normal(0.1, 1, (3000, 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.r = RandomParam(range(2), samples=returns)
    m.obj = CVaRObjective(expr=m.r[0] * m.x[0] + m.r[1] * m.x[1] + 1, level=0.9)
    assert solve(m, solver, **options).report.objective == pytest.approx(1, abs=1e-7)
    m.r.samples = returns + 3
    assert status(solve(m, solver, **options)) == "unbounded"


def test_the_paper_rule_uses_b_and_gives_valid_bounds():
    m = cvar_frontier.build(skewed(2000))
    m.obj = pyo.Objective(expr=m.risk)
    report = solve(m, "cvar_reduction", b=3, delta_b=1).report
    assert report.iterations[0].groups == 300
    assert all(
        i.groups % 100 == 0 and i.bound <= report.objective + 1e-12 <= i.objective + 2e-12
        for i in report.iterations
    )
    for options in ({"b": 1}, {"delta_b": 0}, {"b": 2, "rule": "fast"}):
        with pytest.raises(ModelError, match=next(iter(options))):
            solve(m, "cvar_reduction", **options)


def test_the_mean_scenario_shortcut_reports_its_error():
    m = cover([1.0, 2, 6], 0.5)
    m.enough.deactivate()
    m.obj.set_value(cvar(-m.d * m.x, 0.5) + expectation(m.d**2 * m.x**2))
    exact = solve(m, "cvar_reduction")
    assert (status(exact), m.x.value) == ("optimal", pytest.approx(4 / 3 / (2 * 41 / 3), abs=1e-6))
    results = solve(m, "cvar_reduction", mean_scenario=True)
    assert (status(results), m.x.value) == ("feasible", pytest.approx(4 / 3 / (2 * 9), abs=1e-6))
    assert results.report.mean_scenario_error == pytest.approx((41 / 3 - 9) * m.x.value**2)
    assert results.report.objective == pytest.approx(pyo.value(m.obj))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda m: m.obj.set_value(-m.risk),
        lambda m: m.obj.set_value(m.risk * m.x[0]),
        lambda m: m.obj.set_value(cvar(m.r[0] - m.risk, 0.5)),
        lambda m: m.add_component("c", pyo.Constraint(expr=m.risk >= 0)),
        lambda m: m.add_component("c", pyo.Constraint(expr=m.risk == 0)),
    ],
)
@pytest.mark.parametrize("solver", ["extensive", "cvar_reduction"])
def test_a_nonconvex_use_of_cvar(misuse, solver):
    m = cvar_frontier.build(skewed(20))
    m.obj = pyo.Objective(expr=m.mean)
    misuse(m)
    with pytest.raises(ModelError, match=r"cvar in (Objective 'obj'|Constraint 'c').*nonconvex direction"):
        solve(m, solver)


def test_a_nonconvex_loss():
    m = cvar_frontier.build(skewed(20))
    m.obj = CVaRObjective(expr=-(m.gain**2), level=0.9)
    with pytest.raises(UnsupportedModelError, match="cvar in Objective 'obj' is not convex"):
        solve(m, "cvar_reduction")


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, None])
def test_a_bad_level(level):
    m = cvar_frontier.build(skewed(5))
    with pytest.raises(ModelError, match="level of cvar"):
        cvar(m.gain, level if level is not None else "high")
    with pytest.raises(ModelError, match="CVaRObjective 'obj': The level"):
        m.obj = CVaRObjective(expr=m.gain, level=level)
    assert m.component("obj") is None


def test_risk_measures_behave_as_pyomo_expressions():
    returns = skewed(60)
    m = cvar_frontier.build(returns)
    m.level = pyo.Param(initialize=0.5, mutable=True)

    @m.CVaRObjective(level=m.level, sense=pyo.maximize)
    def obj(m):
        return m.gain

    assert "cvar(" in printed(m.obj)
    twin = m.clone()
    twin.level = 0.9
    for model, level in ((twin, 0.9), (m, 0.5)):
        solve(model, "cvar_reduction")
        assert pyo.value(model.obj) == pytest.approx(-least_cvar(-returns, level, np.full(60, 1 / 60)))
    frontier = pickle.loads(pickle.dumps(cvar_frontier.build(returns)))
    frontier.x.set_values(dict.fromkeys(frontier.A, 1 / 6))
    assert pyo.value(frontier.risk) == pytest.approx(tail_mean(-returns.mean(axis=1), 0.95))


def test_evaluate_gives_the_objective_and_its_outcomes():
    m = cvar_frontier.build(skewed(100))
    fresh = skewed(300, seed=1)
    m.obj = CVaRObjective(expr=m.gain, level=0.9, sense=pyo.maximize)
    solve(m, "cvar_reduction")
    assert scenario_values(m.obj) == pytest.approx(m.r.samples @ vector(m.x))
    result = evaluate(m, {"r": fresh})
    assert result.objective.values == pytest.approx(fresh @ vector(m.x))
    assert result.objective_value == pytest.approx(-tail_mean(-fresh @ vector(m.x), 0.9))
    assert result.objective.cvar(0.8) == pytest.approx(tail_mean(fresh @ vector(m.x), 0.8))


def test_the_written_out_model_has_no_risk_measures():
    m = cvar_frontier.build(skewed(80))
    m.target = pyo.Constraint(expr=m.mean >= 0.1)
    m.rare = ChanceConstraint(expr=m.gain >= -0.5, probability=0.95)
    m.obj = CVaRObjective(expr=m.gain, level=0.9, mean_weight=1, sense=pyo.maximize)
    expected = solve(m, "extensive").report.objective
    plain = pyo.TransformationFactory("chance.extensive").create_using(m)
    pyo.SolverFactory("highs").solve(plain)
    assert [pyo.value(plain.chance_extensive.objective), pyo.value(plain.obj)] == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct"])
@pytest.mark.parametrize("measure", ["mean", "risk"])
def test_a_plain_solver_raises_on_a_risk_measure(name, measure):
    m = cvar_frontier.build(skewed(10))
    m.obj = pyo.Objective(expr=m.component(measure))
    with pytest.raises(Exception, match=r"RiskExpression|RandomParam|egree|linear"):
        pyo.SolverFactory(name).solve(m)


def test_a_cvar_under_a_weight_of_zero_drops_out():
    m = cover([1, 2, 3, 4], 0.75)
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.obj.expr += m.weight * cvar(m.d - m.x, 0.5)
    assert solve(m, "pnd").report.objective == pytest.approx(3)
