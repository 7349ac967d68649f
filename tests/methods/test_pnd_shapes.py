"""`pnd` beyond one constraint on a few continuous variables: costs, bounds, shortcuts and warm starts."""

import itertools

import asset_allocation
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, vector
from service import COSTS, Service

from pyomo_chance import (
    ChanceConstraint,
    CVaRObjective,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    discard_budget,
    evaluate,
    expectation,
    scenario_values,
)
from pyomo_chance.methods.pnd import shortcuts


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("shape", ["joint", "coefficients", "mixed"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.sliced(5)
def test_costs_beside_chance_constraints_against_enumeration(shape, cost, seed):
    case = Service(seed, shape, cost, 5, weighted=seed == 1, integer=seed == 1, probability=0.6)
    report = solve(case.model()).report
    optimum = case.optimum()
    assert report.bound - 1e-6 <= optimum <= report.objective + 1e-6
    assert report.objective == pytest.approx(optimum, rel=1e-5 if report.status == "optimal" else 0.02)


def test_the_recourse_of_the_solution_is_kept():
    case = Service(0, "joint", "recourse", size=3000)
    m = case.model()
    solve(m)
    assert scenario_values(m.later.bought) == pytest.approx(
        np.maximum(case.demand - vector(m.x), 0), abs=1e-6
    )


def knapsack(items, size, seed):
    """Return a knapsack model with random weights, and its weights and values."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    weights = rng.uniform(2, 9, items) * rng.lognormal(0, 0.2, (size, items))
    values = rng.uniform(3, 9, items)
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    m.w = RandomParam(range(items), samples=weights)
    m.fits = ChanceConstraint(expr=sum(m.w[i] * m.take[i] for i in m.w) <= 2 * items, probability=0.9)
    m.obj = pyo.Objective(expr=sum(v * m.take[i] for i, v in enumerate(values)), sense=pyo.maximize)
    return m, weights, values


@pytest.mark.parametrize("seed", range(5))
def test_many_binaries_against_all_their_values(seed):
    m, weights, values = knapsack(12, 400, seed)
    points = np.array(list(itertools.product([0, 1], repeat=12)))
    optimum = (points @ values)[(points @ weights.T > 24).sum(axis=1) <= 40].max()
    report = solve(m).report
    assert 0.98 * optimum <= report.objective <= optimum + 1e-9
    assert optimum - 1e-6 <= report.bound <= 1.15 * optimum


def test_the_bound_on_sixty_binaries_is_within_five_percent():
    report = solve(knapsack(60, 500, 0)[0]).report
    assert report.status == "locallyOptimal"
    assert report.objective <= report.bound <= 1.05 * report.objective


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_the_proven_optimum(seed):
    m = asset_allocation.build(asset_allocation.sample_returns(50, 4, seed=seed), 0.9)
    assert solve(m, "extensive").report.objective - 1e-7 <= solve(m).report.bound < np.inf


def sites(hours, size, price):
    """Return a model with one chance constraint for each hour, and the output of its two sites."""
    output = np.random.default_rng(0).beta(2, 4, (size, hours, 2))
    m = pyo.ConcreteModel()
    every = range(hours)
    m.build = pyo.Var(range(2), bounds=(0, 100))
    m.gas = pyo.Var(every, bounds=(0, 100))
    m.w = RandomParam(every, range(2), samples=output)
    m.met = ChanceConstraint(
        every,
        rule=lambda m, t: sum(m.w[t, s] * m.build[s] for s in m.build) + m.gas[t] >= 10,
        probability=0.9,
    )
    m.obj = pyo.Objective(expr=price * hours * sum(m.build.values()) + sum(m.gas.values()))
    return m, output


@pytest.mark.parametrize("hours", [2, 12])
def test_many_constraints_against_a_grid(hours):
    """If all scenarios must hold, nothing is built, and then all of them tie."""
    m, output = sites(hours, 400, 0.13)
    grid = np.array(list(itertools.product(np.linspace(0, 60, 41), repeat=2)))
    gas = np.maximum(10 - np.sort(output @ grid.T, axis=0)[40], 0)
    best = (0.13 * hours * grid.sum(axis=1) + gas.sum(axis=0)).min()
    assert solve(m, discard=0).report.objective == pytest.approx(10 * hours)
    assert solve(m).report.objective <= 1.005 * best < 9 * hours


@pytest.mark.parametrize(
    ("solver", "options"),
    [("sl1qp", {}), ("cvar_reduction", {}), ("branch_cut", {}), ("pnd", {"rule": "greedy"})],
)
def test_past_its_limit_a_method_refuses_and_names_pnd(solver, options):
    with pytest.raises(UnsupportedModelError, match=r"limit is.*(SolverFactory\('pnd'\)|Leave rule= out)"):
        solve(sites(60, 5000, 0.13)[0], solver, **options)


def many_assets(measure, size=600):
    """Return a portfolio of 160 assets that minimises its "cvar", or else its value at risk."""
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    every = range(160)
    returns = rng.normal(0.001, rng.uniform(0.01, 0.03, 160), (size, 160)) + rng.normal(0, 0.005, (size, 1))
    m.x = pyo.Var(every, bounds=(0, 1))
    m.t = pyo.Var()
    m.r = RandomParam(every, samples=returns)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    loss = -sum(m.r[a] * m.x[a] for a in every)
    if measure == "cvar":
        m.obj = CVaRObjective(expr=loss, level=0.9)
    else:
        m.safe = ChanceConstraint(expr=loss <= m.t, probability=0.9)
        m.obj = pyo.Objective(expr=m.t)
    return m


def test_dense_columns_against_the_simplex_method():
    result = solve(many_assets("cvar"), "chance").report
    simplex = solve(many_assets("cvar"), "chance", lp_solver="highs").report
    assert (result.status, result.objective) == ("optimal", pytest.approx(simplex.objective, rel=1e-6))


@pytest.mark.long
def test_many_variables_descend_in_few_rounds_to_nearly_the_full_search(monkeypatch):
    result = solve(many_assets("var", 3000)).report
    monkeypatch.setattr(shortcuts, "MANY_DISCARDS_TIMES_VARIABLES", np.inf)
    searched = solve(many_assets("var", 3000)).report
    assert result.objective <= 1.05 * searched.objective
    assert result.master_solves < searched.master_solves


def test_a_changed_model_starts_warm_and_an_unchanged_one_repeats():
    returns = asset_allocation.sample_returns(5000, 10)
    m = asset_allocation.build(returns, 0.95)
    cold = solve(asset_allocation.build(returns, 0.96)).report
    first = solve(m).report
    assert solve(m).report.master_solves == first.master_solves
    m.safe.probability = 0.96
    warm = solve(m).report
    assert warm.master_solves < cold.master_solves / 2
    assert (warm.objective, warm.reliability) == (pytest.approx(cold.objective, rel=5e-4), {"safe": 0.96})
    assert solve(m).report.objective == warm.objective


def test_a_warm_start_does_not_hide_infeasibility():
    m = asset_allocation.build(asset_allocation.sample_returns(2000, 5), 0.95)
    m.most = pyo.Param(mutable=True, initialize=1.0)
    m.capped = pyo.Constraint(m.A, rule=lambda m, a: m.x[a] <= m.most)
    solve(m)
    m.most = 0.1
    assert solve(m).report.status == "infeasible"


def plant(demand):
    """Two machines together must be able to meet the demand."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(range(2), bounds=(0, 8))
    m.d = RandomParam(samples=demand)
    m.run = ScenarioBlock()
    m.run.made = pyo.Var(range(2), bounds=(0, 8))
    m.run.held = pyo.Constraint(range(2), rule=lambda s, j: s.made[j] <= m.size[j])
    m.run.met = pyo.Constraint(expr=sum(m.run.made.values()) >= m.d)
    m.able = ChanceConstraint(block=m.run, probability=0.8)
    m.obj = pyo.Objective(expr=m.size[0] + 1.1 * m.size[1])
    return m


def test_a_block_takes_discard_confidence_and_validation():
    rng = np.random.default_rng(0)
    demand = rng.normal(10, 1, 150)
    fresh = rng.normal(10, 1, 2000)
    m = plant(demand)
    ordered = np.sort(demand)[::-1]
    allowed = discard_budget(size=150, dimension=2, probability=0.8, confidence=0.9)
    for options, count in (({"discard": 5}, 5), ({"confidence": 0.9}, allowed)):
        solve(m, **options)
        assert vector(m.size).sum() == pytest.approx(ordered[count])
    report = solve(m, "chance", validation={"d": fresh}).report
    assert vector(m.size).sum() == pytest.approx(ordered[ordered >= np.sort(fresh)[1599]].min())
    assert report.validation["able"] == evaluate(m, {"d": fresh})["able"].reliability
    assert solve(m, validation={"d": fresh + 10}).report.status == "noSolution"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sliced(3)
def test_sl1qp_is_no_worse_than_pnd_on_discrete_data(seed):
    returns = 1 + np.random.default_rng(seed).choice([-0.5, 0.1], (2000, 6), p=[0.04, 0.96])
    m = asset_allocation.build(returns, 0.95)
    assert solve(m, "sl1qp").report.objective >= solve(m).report.objective - 1e-7
    assert solve(m, "chance", validation={"r": returns}).report.method == "pnd"


def test_branch_cut_switches_off_a_scenario_that_no_better_solution_can_satisfy():
    returns = asset_allocation.sample_returns(60, 6)
    returns[:2] = 0.5
    m = asset_allocation.build(returns, 0.9)
    report = solve(m, "branch_cut").report
    assert (report.status, report.objective) == (
        "optimal",
        pytest.approx(solve(m, "extensive").report.objective),
    )


def test_an_expensive_recovery_is_not_used_for_all_that_the_budget_allows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 50))
    m.d = RandomParam(samples=np.random.default_rng(0).normal(10, 1, 40))
    m.day = ScenarioBlock()
    m.other = ScenarioBlock()
    m.day.y = pyo.Var(bounds=(0, 2))
    m.day.met = pyo.Constraint(expr=m.x + m.day.y >= m.d)
    m.other.fine = pyo.Expression(expr=2 * m.d)
    m.able = ChanceConstraint(block=m.day, recovery=m.other, probability=0.7)
    m.obj = pyo.Objective(expr=m.x + expectation(0.1 * m.day.y + m.other.fine))
    assert solve(m).report.objective == pytest.approx(solve(m, "extensive").report.objective, rel=0.01)
