import asset_allocation as assets
import joint_quadratic
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status

from pyomo_chance import ChanceConstraint, ModelError, RandomParam, UnsupportedModelError, evaluate

EXTENSIVE = pyo.TransformationFactory("chance.extensive")


def test_big_m_for_a_free_variable_comes_from_the_chance_constraint():
    returns = np.random.default_rng(0).normal(1.05, 0.1, (30, 2))
    # The optimum of two assets is at a pure portfolio or where two scenarios cross.
    slope = returns[:, 0] - returns[:, 1]
    i, j = np.triu_indices(30, 1)
    shares = np.clip((returns[j, 1] - returns[i, 1]) / (slope[i] - slope[j]), 0, 1)
    best = np.sort(returns[:, 1] + np.outer(shares, slope), axis=1)[:, 3].max()
    assert solve(assets.build(returns, 0.9), "extensive").report.objective == pytest.approx(best)


def test_big_m_from_rows_that_bound_only_a_combination():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.r = RandomParam(samples=[1, 2, 4, -1, -2])
    m.strip = pyo.Constraint(expr=(-5, m.x - m.y, 5))
    m.c = ChanceConstraint(expr=m.r * (m.x - m.y) <= 1, probability=0.8)
    m.obj = pyo.Objective(expr=m.y - m.x)
    assert solve(m, "extensive").report.objective == pytest.approx(-0.5)


def test_big_m_from_nonlinear_rows():
    xi = joint_quadratic.sample(10, 2, 1)
    expected = -10 / np.sort(np.abs(xi).max(axis=(1, 2)))[7]
    assert solve(joint_quadratic.build(xi, 0.8), "extensive").report.objective == pytest.approx(expected)
    m = cover([1, -1, 2], 0.6)
    m.enough.deactivate()
    m.disc = pyo.Constraint(expr=(m.x - 1) ** 2 <= 4)
    m.c = ChanceConstraint(expr=m.d * m.x >= 1, probability=0.6)
    assert solve(m, "extensive").report.objective == pytest.approx(1)


@pytest.mark.parametrize("attempt", [lambda m: solve(m, "extensive"), EXTENSIVE.apply_to])
def test_without_any_bound_the_variable_is_named(attempt):
    m = cover([1, -1, 2, -2], 0.5)
    m.enough.deactivate()
    m.c = ChanceConstraint(expr=m.d * m.x <= 1, probability=0.5)
    before = printed(m)
    with pytest.raises(UnsupportedModelError, match=r"ChanceConstraint 'c'.*'x' has no upper bound.*pnd"):
        attempt(m)
    assert printed(m) == before


@pytest.mark.parametrize("attempt", [lambda m: solve(m, "extensive"), EXTENSIVE.apply_to])
def test_a_large_model_is_refused(attempt):
    with pytest.raises(UnsupportedModelError, match=r"'safe' over 100,000 scenarios.*20,000.*pnd"):
        attempt(assets.build(assets.sample_returns(100_000, 3)))


def test_force_lifts_the_limit():
    assert solve(cover(np.arange(30_000.0), 0.999), "extensive", force=True).report.objective == 29_969


@pytest.mark.parametrize("mip_solver", ["highs", "scip"])
@pytest.mark.parametrize("bound", [1e6, 1e9])
def test_a_huge_big_m_hides_no_violation(bound, mip_solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-bound, bound)), pyo.Var(bounds=(-bound, bound))
    m.a = RandomParam(samples=[1, 1.001, 1.002, 1.003, 1.004, -1, -1, -1])
    m.c = ChanceConstraint(expr=m.a * m.x + m.y * (m.a - 1) * (m.a + 1) <= 1, probability=0.5)
    m.pin = pyo.Constraint(expr=m.y == 0)
    m.obj = pyo.Objective(expr=-m.x)
    results = solve(m, "extensive", mip_solver=mip_solver)
    assert (status(results), m.x.value) == ("optimal", pytest.approx(1, abs=1e-9))


def test_a_model_with_nothing_random():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.c = pyo.Constraint(expr=m.x + 2 * m.n <= 5.5)
    m.obj = pyo.Objective(expr=m.x + 3 * m.n + 1, sense=pyo.maximize)
    assert solve(m, "extensive").report.objective == 8.5
    m.c.deactivate()
    assert status(solve(m, "extensive")) == "unbounded"


def test_at_a_time_limit_the_bounds_are_valid():
    m = assets.build(assets.sample_returns(400), 0.9)
    results = solve(m, "extensive", time_limit=1.5)
    assert status(results) == "maxTimeLimit"
    assert results.problem.upper_bound >= solve(m).report.objective


class TestTransformations:
    def test_extensive_leads_back_to_the_source(self):
        m = assets.build(assets.sample_returns(20, 3), 0.9)
        expected = solve(m, "extensive").report.objective
        EXTENSIVE.apply_to(m)
        block = m.chance_extensive
        assert EXTENSIVE.source(block.rows["safe", 7, 0]) is m.safe.rows[0]
        assert EXTENSIVE.source(block.budget["safe"]) is m.safe
        assert EXTENSIVE.source(next(iter(block.fails.values()))) is m.safe
        with pytest.raises(ModelError, match="'budget' was not made"):
            EXTENSIVE.source(m.budget)
        for solver in ("highs", "appsi_highs", "extensive"):
            pyo.SolverFactory(solver).solve(m)
            assert m.t.value == pytest.approx(expected, rel=1e-4)

    def test_extensive_keeps_rows_and_sides_without_data(self):
        m = cover(np.arange(10.0), 0.5)
        m.y = pyo.Var(bounds=(m.d / 9, None))
        m.mixed = ChanceConstraint(expr=[(6, m.x, 20 + m.d), m.y <= 3], probability=0.5)
        m.obj.set_value(m.x + m.y)
        plain = EXTENSIVE.create_using(m)
        pyo.SolverFactory("highs").solve(plain)
        assert (plain.x.value, plain.y.value) == pytest.approx((6, 1))
        assert m.mixed.active

    def test_extensive_writes_nonlinear_rows(self):
        m = joint_quadratic.build(joint_quadratic.sample(8, 2, 2), 0.75)
        expected = solve(m, "extensive").report.objective
        plain = EXTENSIVE.create_using(m)
        pyo.SolverFactory("scip_direct").solve(plain)
        assert pyo.value(plain.obj) == pytest.approx(expected, rel=1e-4)

    @pytest.mark.parametrize(
        "names", [["extensive"], ["scenario", "extensive"], ["bonferroni", "cvar"], ["mean"]]
    )
    def test_evaluate_still_judges_the_original_constraints(self, names):
        m = cover(np.arange(10.0), 0.5)
        for name in names:
            pyo.TransformationFactory(f"chance.{name}").apply_to(m)
        solve(m, "extensive")
        result = evaluate(m, {"d": [0, 100, 100, 100]})
        assert {name: c.reliability for name, c in result.constraints.items()} == {"enough": 0.25}

    def test_scenario_composes_with_solvers_and_with_extensive(self):
        m = cover(np.arange(10.0), 0.5)
        scenario = pyo.TransformationFactory("chance.scenario")
        scenario.apply_to(m)
        assert scenario.source(m.chance_scenario.rows["enough", 0]) is m.enough.rows[0]
        for solver in ("pnd", "extensive"):
            results = solve(m, solver)
            assert (status(results), m.x.value) == ("optimal", 9)
        EXTENSIVE.apply_to(m)
        m.x.value = None
        pyo.SolverFactory("highs").solve(m)
        assert m.x.value == 9
