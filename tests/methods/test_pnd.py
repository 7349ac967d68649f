"""`pnd` on few variables: the rules against independent optima, ties, and how far it discards."""

import _thread

import asset_allocation as assets
import joint_quadratic
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve, status, vector
from scipy.optimize import linprog, minimize

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    UnsupportedModelError,
    discard_budget,
    evaluate,
)
from pyomo_chance.methods.pnd.path import ReliabilityPath


def worst_case_portfolio(returns):
    """The all-scenario LP, by SciPy."""
    size, n = returns.shape
    rows = np.c_[-returns, np.ones(size)]
    bounds = [(0, 1)] * n + [(None, None)]
    result = linprog(-np.eye(n + 1)[n], rows, np.zeros(size), [[1] * n + [0]], [1], bounds)
    return -result.fun, np.flatnonzero(result.ineqlin.marginals < -1e-9)


def risky_returns(size, n=5, seed=0):
    return assets.sample_returns(size, n + 1, seed)[:, 1:]


def test_pooling_solves_the_all_scenario_problem():
    returns = risky_returns(8000, 15)
    report = solve(assets.build(returns), discard=0).report
    value, support = worst_case_portfolio(returns)
    assert report.objective == pytest.approx(value, abs=1e-9)
    assert np.array_equal(report.support["safe"], support)
    assert report.reliability == {"safe": 1.0}


@pytest.mark.parametrize("size", [150, 25_000])
def test_greedy_is_the_rule_of_the_thesis(size):
    returns = risky_returns(size, 4)
    near = np.flatnonzero(returns.min(axis=1) < np.sort(returns.max(axis=1))[300 if size > 300 else -1])
    near = near[np.argsort(returns[near] @ [0.6, 0.2, 0.1, 0.1])[:1500]]
    kept = near
    values = []
    for _ in range(5):
        trials = [np.delete(kept, s) for s in worst_case_portfolio(returns[kept])[1]]
        kept = max(trials, key=lambda rest: worst_case_portfolio(returns[rest])[0])
        values.append(worst_case_portfolio(returns[kept])[0])
    report = solve(assets.build(returns, 0.9), rule="greedy", discard=5).report
    assert [p.objective for p in report.path[1:]] == pytest.approx(values, abs=1e-9)
    assert np.array_equal(report.discarded["safe"], np.setdiff1d(near, kept))


@pytest.mark.parametrize(("size", "n", "probability"), [(400, 8, 0.95), (3000, 5, 0.95)])
@pytest.mark.sliced(2)
def test_the_default_rule_is_at_least_as_good_as_greedy_on_average(size, n, probability):
    def mean_objective(rule):
        models = (assets.build(risky_returns(size, n, seed), probability) for seed in range(4))
        return np.mean([solve(m, rule=rule).report.objective for m in models])

    assert mean_objective("fast") >= mean_objective("greedy")


@pytest.mark.parametrize("seed", range(3))
def test_thesis_assets(seed):
    returns = assets.sample_returns(100_000, seed=seed)
    m = assets.build(returns)
    report = solve(m).report
    assert assets.true_quantile(m) >= 1.0306
    # Discards that hold are taken back, so the whole budget is really used.
    failing = np.flatnonzero(returns @ vector(m.x) < m.t.value - 1e-9)
    assert len(failing) == 1000
    assert np.array_equal(report.discarded["safe"], failing)
    objectives = [point.objective for point in report.path]
    reliabilities = [point.reliability["safe"] for point in report.path]
    assert len(objectives) > 5
    assert np.all(np.diff(objectives) > 0)
    assert (reliabilities[0], reliabilities[-1], objectives[-1]) == pytest.approx((1, 0.99, m.t.value))


@pytest.mark.parametrize("linearize", [True, False])
@pytest.mark.sliced(2)
def test_thesis_joint_quadratic(linearize):
    xi = joint_quadratic.sample(10_000)
    m = joint_quadratic.build(xi)
    assert solve(m, linearize=linearize).report.objective == pytest.approx(-20.82, rel=0.005)
    assert ((xi**2 @ vector(m.x) ** 2).max(axis=1) <= 100 + 1e-6).sum() >= 9000


@pytest.mark.parametrize("linearize", [True, False])
def test_rows_that_do_not_separate(linearize):
    points = np.random.default_rng(0).normal(size=(3000, 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.radius = pyo.Var()
    m.p = RandomParam(range(2), samples=points)
    m.inside = ChanceConstraint(
        expr=pyo.sqrt(sum((m.x[i] - m.p[i]) ** 2 for i in range(2))) <= m.radius, probability=0.9
    )
    m.obj = pyo.Objective(expr=m.radius)
    circle = minimize(
        lambda c: np.linalg.norm(points - c, axis=1).max(), [0, 0], method="Nelder-Mead", tol=1e-10
    )
    assert solve(m, discard=0, linearize=linearize).report.objective == pytest.approx(circle.fun, rel=1e-6)
    centred = np.sort(np.linalg.norm(points, axis=1))[2699]
    assert 0.97 * centred < solve(m, linearize=linearize).report.objective <= centred


@pytest.mark.parametrize("rule", ["fast", "greedy"])
def test_ten_scenarios_at_ninety_percent_allow_one_failure(rule):
    assert solve(cover(np.arange(10.0), 0.9), rule=rule).report.objective == 8


def test_weighted_quantile_at_scale():
    rng = np.random.default_rng(0)
    demand = rng.normal(size=50_000)
    weights = rng.dirichlet(np.ones(50_000))
    order = np.argsort(demand)
    quantile = demand[order][np.searchsorted(np.cumsum(weights[order]), 0.9)]
    assert solve(cover(demand, 0.9, weights)).report.objective == pytest.approx(quantile, abs=1e-12)


def test_a_large_offset_does_not_loosen_the_tolerance():
    demand = 1e6 + np.arange(100.0) / 100
    assert solve(cover(demand, 0.9)).report.objective == pytest.approx(demand[89], abs=1e-6)


class TestTies:
    """Scenarios with equal values, of which discarding only some gains nothing."""

    @pytest.mark.parametrize("rule", ["fast", "greedy"])
    @pytest.mark.parametrize("size", [200, 200_000])
    def test_few_distinct_values(self, rule, size):
        demand = np.random.default_rng(0).poisson(4, size)
        expected = np.sort(demand)[int(0.9 * size) - 1]
        assert solve(cover(demand, 0.9), rule=rule).report.objective == expected

    @pytest.mark.parametrize("rule", ["fast", "greedy"])
    def test_copies_of_each_scenario_cost_little(self, rule):
        returns = risky_returns(300)
        once = solve(assets.build(returns, 0.95), rule=rule).report
        tenfold = solve(assets.build(np.tile(returns, (10, 1)), 0.95), rule=rule).report
        start = once.path[0].objective
        assert tenfold.objective - start >= 0.9 * (once.objective - start)

    @pytest.mark.parametrize("rule", ["fast", "greedy"])
    @pytest.mark.parametrize("size", [200, 3000])
    def test_a_row_that_is_tight_in_every_scenario(self, rule, size):
        """The cheap generator runs at its limit and takes no share of the imbalance."""
        imbalance = np.random.default_rng(0).normal(0, 10, size)
        m = pyo.ConcreteModel()
        m.p = pyo.Var(range(3), bounds=(0, None))
        m.share = pyo.Var(range(3), bounds=(0, 1))
        m.w = RandomParam(samples=imbalance)
        m.balance = pyo.Constraint(expr=sum(m.p.values()) == 200)
        m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)
        m.no_reserve = pyo.Constraint(expr=m.share[2] == 0)
        m.limits = ChanceConstraint(
            expr=[m.p[g] + m.share[g] * m.w <= 100 for g in range(3)], probability=0.95
        )
        m.obj = pyo.Objective(expr=m.p[0] + 5 * m.p[1] + 9 * m.p[2])
        report = solve(m, rule=rule).report
        assert report.objective == pytest.approx(600 + 4 * np.sort(imbalance)[int(0.95 * size) - 1])

    def test_escaping_the_riskless_asset(self):
        """With all scenarios the solution is cash, where the one row is tight in each of them."""
        rng = np.random.default_rng(0)
        risky = np.where(rng.random((4000, 1)) < 0.02, 0.5, rng.normal(1.1, 0.02, (4000, 2)))
        for size in (600, 4000):
            m = assets.build(np.c_[np.ones(size), risky[:size]], 0.95)
            report = solve(m).report
            assert report.path[0].objective == pytest.approx(1)
            assert report.objective >= np.sort(risky[:size].mean(axis=1))[size // 20] - 1e-3


def test_relaxations_may_be_unbounded():
    rng = np.random.default_rng(0)
    slopes = np.append(-rng.random(20_000), 1e-3 * (1 + np.arange(5)))
    m = cover(slopes, 0.9999)
    m.enough.deactivate()
    m.rare = ChanceConstraint(expr=-m.d * m.x <= 1, probability=0.9999)
    assert solve(m).report.objective == pytest.approx(-1 / 3e-3)
    m.rare.probability = 0.999
    assert status(solve(m)) == "unbounded"


def test_the_all_scenario_problem_may_be_infeasible():
    demand = np.random.default_rng(0).normal(size=50_000)
    m = cover(demand, 0.5)
    m.near = ChanceConstraint(expr=abs(m.x - m.d) <= 2, probability=0.9)
    m.enough.deactivate()
    ordered = np.sort(demand)
    fits = ordered[44_999:] - ordered[:5001] <= 4
    assert solve(m).report.objective == pytest.approx(ordered[44_999:][fits][0] - 2, abs=1e-9)


class TestHowFar:
    """The options that set the discard budget."""

    def test_discard(self):
        m = cover(np.arange(100.0), 0.9)
        assert solve(m, discard=4).report.objective == 95
        with pytest.raises(ModelError, match=r"discard=11.*'enough'.*at most 10"):
            solve(m, discard=11)

    def test_discard_counts_scenarios_when_they_are_weighted(self):
        m = cover(np.arange(5.0), 0.8, [0.6, 0.25, 0.05, 0.05, 0.05])
        assert [solve(m, discard=k).report.objective for k in (1, 2, 3)] == [3, 2, 1]

    def test_confidence(self):
        returns = risky_returns(20_000)
        m = assets.build(returns, 0.95)
        report = solve(m, confidence=0.999).report
        allowed = discard_budget(size=20_000, dimension=6, probability=0.95, confidence=0.999)
        assert (returns @ vector(m.x) < m.t.value - 1e-9).sum() == len(report.discarded["safe"]) == allowed

    def test_confidence_says_how_many_samples_it_needs(self):
        # One variable: the smallest S with 0.99^S <= 0.001.
        with pytest.raises(ModelError, match=r"'enough'.*at least 688 samples"):
            solve(cover(np.arange(500.0), 0.99), confidence=0.999)

    def test_confidence_refuses_where_the_theorem_does_not_apply(self):
        with pytest.raises(UnsupportedModelError, match="'x' is integer"):
            solve(cover(np.arange(500.0), 0.9, domain=pyo.Integers), confidence=0.9)
        with pytest.raises(UnsupportedModelError, match="unequal probabilities"):
            solve(cover([1, 2], 0.9, [0.3, 0.7]), confidence=0.9)

    @pytest.mark.parametrize("rule", ["fast", "greedy"])
    @pytest.mark.parametrize("shift", [-0.3, 0.3])
    def test_validation_returns_the_last_solution_that_holds(self, rule, shift):
        rng = np.random.default_rng(0)
        demand = rng.normal(size=2000)
        held_out = rng.normal(shift, size=5000)
        report = solve(cover(demand, 0.9), rule=rule, validation={"d": held_out}).report
        assert report.objective == demand[demand >= np.sort(held_out)[4499]].min()
        assert report.validation["enough"] == np.mean(held_out <= report.objective)
        assert any("misses the probability of 'enough'" in note for note in report.notes) == (shift < 0)

    def test_validation_of_a_portfolio(self):
        m = assets.build(risky_returns(5000, 20), 0.95)
        held_out = {"r": risky_returns(50_000, 20, 1)}
        solve(m, validation=held_out)
        assert 0.95 <= evaluate(m, held_out)["safe"].reliability < 0.951
        solve(m, validation=held_out, confidence=0.99)
        assert 0.95 <= evaluate(m, held_out, 0.98)["safe"].interval[0] < 0.952  # The test is one-sided.

    def test_validation_of_several_constraints(self):
        rng = np.random.default_rng(0)
        first = rng.normal(size=(2, 1000))
        second = rng.normal([[0.3], [-0.3]], size=(2, 1000))
        m = cover(first[0], 0.9)
        m.y = pyo.Var()
        m.e = RandomParam(samples=first[1])
        m.other = ChanceConstraint(expr=m.y >= m.e, probability=0.8)
        m.obj.set_value(m.x + m.y)
        solve(m, validation={"d": second[0], "e": second[1]})
        assert m.x.value == first[0][first[0] >= np.sort(second[0])[899]].min()
        assert m.y.value == first[1][first[1] >= np.sort(second[1])[799]].min()

    def test_validation_that_nothing_passes(self):
        m = cover(np.arange(10.0), 0.9)
        results = solve(m, validation={"d": np.arange(100.0)})
        assert (status(results), m.x.value) == ("noSolution", None)
        assert "more scenarios" in results.report.notes[0]


@pytest.mark.parametrize("how", ["time", "signal", "exception"])
def test_a_stop_returns_the_best_solution_so_far(monkeypatch, how):
    record = ReliabilityPath.record

    def stop_after_three(self, snapshot):
        record(self, snapshot)
        if len(self.steps) == 3:
            if how == "time":
                self._clock.limit = 0.0
            elif how == "signal":
                _thread.interrupt_main()
            else:
                raise KeyboardInterrupt

    monkeypatch.setattr(ReliabilityPath, "record", stop_after_three)
    m = cover(np.arange(100.0), 0.9)
    results = solve(m, rule="greedy", time_limit=1000)
    assert status(results) == ("maxTimeLimit" if how == "time" else "userInterrupt")
    assert m.x.value == 97


@pytest.mark.parametrize("seed", range(4))
def test_covering_with_zero_one_data(seed):
    """No single class of tied scenarios gains anything when it is discarded."""
    rng = np.random.default_rng(seed)
    available = rng.random((3000, 6)) < rng.uniform(0.6, 0.95, 6)
    cost = rng.uniform(1, 3, 6)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), domain=pyo.Binary)
    m.up = RandomParam(range(6), samples=available)
    m.served = ChanceConstraint(expr=sum(m.up[i] * m.x[i] for i in range(6)) >= 1, probability=0.85)
    m.obj = pyo.Objective(expr=sum(cost[i] * m.x[i] for i in range(6)))
    choices = np.array(list(np.ndindex(*[2] * 6)))
    feasible = (available @ choices.T >= 1).mean(axis=0) >= 0.85
    assert solve(m).report.objective == pytest.approx((choices @ cost)[feasible].min())


@pytest.mark.parametrize("size", [40, 1000])
def test_clustered_outliers_do_not_hide_the_feasible_region(size):
    rng = np.random.default_rng(1)
    a = rng.normal(size=(size, 3))
    planted = np.array([1.0, -2, 0.5])
    y = a @ planted + rng.uniform(-0.5, 0.5, size)
    y[: size // 4] = a[: size // 4] @ [-4, 4, 4] + 5
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-10, 10))
    m.a = RandomParam(range(3), samples=a)
    m.y = RandomParam(samples=y)
    m.fit = ChanceConstraint(expr=abs(sum(m.a[j] * m.x[j] for j in range(3)) - m.y) <= 0.6, probability=0.7)
    m.obj = pyo.Objective(expr=m.x[0])
    assert solve(m).report.objective <= planted[0]


def test_validation_when_the_sample_probability_is_out_of_reach():
    demand = np.arange(100.0)
    held_out = np.arange(100.0) - 20
    m = cover(demand, 0.9)
    m.x.setub(75)
    assert solve(m, validation={"d": held_out}).report.objective == 69
