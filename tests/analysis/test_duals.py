"""Duals against finite differences, and against those of the written-out model."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve
from multistage import Inventory
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from scipy import stats
from staged import TwoStage

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    cvar,
    expectation,
    scenario_duals,
)
from pyomo_chance.compiler.model import compile_model

STEP = 1e-4


def with_suffixes(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return m


def slope(m, solver, param, step=STEP):
    """Return the derivative of the optimum in a Param, by a central difference."""
    optima = []
    original = param.value
    for value in (original + step, original - step):
        param.value = value
        optima.append(solve(m, solver, load_solutions=False, rel_gap=1e-11).report.objective)
    param.value = original
    return (optima[0] - optima[1]) / (2 * step)


def planner(kind, sense, size=40, unit=1.0):
    """Return a model in which each form of a constraint or a bound is active once, with a Param as limit."""
    rng = np.random.default_rng(3)
    m = pyo.ConcreteModel()
    m.b = pyo.Param(range(9), initialize=dict(enumerate([1, 2, 3, 1, 2, 1, 0.5, 0, 0])), mutable=True)
    m.x = pyo.Var(range(9), bounds=(0, 40))
    x = m.x
    m.a = RandomParam(range(9), samples=rng.uniform(0.8, 1.2, (size, 9)))
    m.d = RandomParam(samples=rng.uniform(30, 40, size))
    rows = [x[0] <= m.b[0], m.b[1] <= x[1], x[2] == m.b[2], (m.b[3], x[3], 9), (-1, x[4], m.b[4])]
    m.rows = pyo.Constraint(range(5), rule=lambda _, i: rows[i])
    x[5].setub(m.b[5])
    x[6].setlb(m.b[6])
    m.ratio = pyo.Constraint(expr=unit * x[7] <= unit * 0.25 * x[8] + m.b[7])
    lack = m.d + m.b[8] - sum(m.a[i] * x[i] for i in x)
    cost = sum(c * x[i] for i, c in enumerate([0.2, 5, 3, 4, 0.3, 0.1, 6, 0.5, 1.5]))
    if kind == "chance":
        m.met = ChanceConstraint(expr=lack <= 0, probability=0.95)
    elif kind == "robust":
        m.met = pyo.Constraint(expr=lack <= 0)
    elif kind == "cvar":
        cost += cvar(4 * abs(lack), 0.8)
    elif kind == "smooth":
        cost += expectation(pyo.exp(lack / 4))
    else:
        m.day = ScenarioBlock()
        m.day.short = pyo.Var(bounds=(0, None))
        m.day.met = pyo.Constraint(expr=m.day.short >= lack)
        later = 3 * m.day.short
        if kind == "quadratic":
            later += m.day.short**2
        cost += expectation(later)
        if kind == "averse":
            cost += cvar(later, 0.8)
    m.obj = pyo.Objective(expr=sense * cost / unit, sense=sense)
    return with_suffixes(m)


CASES = {
    "chance": ["branch_cut", "extensive", "pnd", "chance"],
    "robust": ["pnd", "extensive", "sl1qp"],
    "cvar": ["cvar_reduction", "pnd", "extensive"],
    "smooth": ["extensive", "pnd", "sl1qp"],
    "recourse": ["gbd", "extensive", "ph", "sddp", "bfc", "cvar_reduction", "pnd"],
    "quadratic": ["gbd", "bfc"],
    "averse": ["gbd", "cvar_reduction"],
}


@pytest.mark.parametrize(("sense", "unit"), [(1, 1.0), (-1, 1e3)])
@pytest.mark.parametrize("kind", CASES)
@pytest.mark.sliced(3)
def test_suffixes_are_the_slopes_of_the_optimum(kind, sense, unit):
    m = planner(kind, sense, unit=unit)
    step = 1e-2 if kind in ("smooth", "quadratic") else STEP
    expected = [slope(m, "extensive", m.b[i], step) for i in range(9)]
    assert np.abs(expected).min() > 1e-9
    for solver in CASES[kind]:
        solve(m, solver)
        duals = [*(m.dual[row] for row in m.rows.values()), m.rc[m.x[5]], m.rc[m.x[6]], m.dual[m.ratio]]
        assert duals == pytest.approx(expected[:8], rel=2e-3), solver
        assert m.rc[m.x[8]] == pytest.approx(0, abs=1e-6)
        if kind in ("chance", "robust"):
            constraint = m.met.rows[0] if kind == "chance" else m.met
            assert m.dual[constraint] == pytest.approx(-expected[8], rel=2e-3)
        elif m.component("day"):
            assert scenario_duals(m.day.met).mean() == pytest.approx(-expected[8], rel=2e-3)


@pytest.mark.parametrize("kind", ["recourse", "quadratic", "averse"])
def test_recourse_that_is_too_large_to_write_out_has_the_same_prices(kind, monkeypatch):
    m = planner(kind, -1, 400)
    suffixes = {}
    by_scenario = {}
    for is_large in (False, True):
        monkeypatch.setattr(
            "pyomo_chance.algorithms.duals.multipliers.is_too_large_to_write_out", lambda _, a=is_large: a
        )
        solve(m, "gbd")
        suffixes[is_large] = [*m.dual.values(), *m.rc.values()]
        by_scenario[is_large] = scenario_duals(m.day.met)
    assert suffixes[True] == pytest.approx(suffixes[False], rel=1e-3, abs=1e-6)
    # A scenario at a kink has several optimal duals.
    assert (np.abs(by_scenario[True] - by_scenario[False]) > 1e-2).sum() <= 3


@pytest.mark.parametrize("seed", range(8))
def test_each_scenario_price_is_the_slope_in_that_scenario(seed):
    case = TwoStage(seed, "hTq", 6, sense=(-1) ** seed, cvar_weight=0.5 * (seed % 4 > 1), tree=seed > 3)
    m = case.model()
    solve(m, "chance")
    duals = scenario_duals(m.s.rows)
    expected = np.zeros((6, 3))
    for s, i in np.ndindex(6, 3):
        for step in (STEP, -STEP):
            case.h[s, i] += step
            expected[s, i] += case.optimum() / (2 * step * case.p[s])
            case.h[s, i] -= step
    assert duals == pytest.approx(expected, abs=1e-4)


def test_the_scenario_at_the_margin_pays_for_the_first_stage():
    m = newsvendor(pd.Series([10, 20, 30, 40], list("abcd")))
    solve(m, "gbd")
    assert scenario_duals(m.day.met, frame=True)["day.met"].to_dict() == pytest.approx(
        {"a": 0, "b": 0, "c": 1, "d": 3}
    )
    m.order.value = 15
    assert scenario_duals(m.day.met) == pytest.approx([0, 3, 3, 3])
    assert scenario_duals(m.day.met, {"d": [5, 25, 99]}) == pytest.approx([0, 3, np.nan], nan_ok=True)


def test_integers_count_as_fixed():
    m = with_suffixes(newsvendor([10, 20, 33, 47]))
    m.lots = pyo.Var(bounds=(0, 2), domain=pyo.Integers)
    m.day.vans = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.in_lots = pyo.Constraint(expr=m.order <= 12 * m.lots)
    m.day.capacity = pyo.Constraint(expr=m.day.short <= 10 * m.day.vans)
    m.obj.expr += m.lots + expectation(m.day.vans)
    solve(m, "gbd")
    assert (m.order.value, m.dual[m.in_lots], m.rc[m.lots]) == pytest.approx((24, -0.5, 1 - 6))
    assert scenario_duals(m.day.met) == pytest.approx([0, 0, 3, 3])


def test_duals_in_a_block_that_is_switched():
    m = with_suffixes(newsvendor())
    m.served = ChanceConstraint(block=m.day, probability=0.75)
    m.cap = pyo.Constraint(expr=m.order <= 15)
    solve(m, "branch_cut")
    assert scenario_duals(m.day.met) == pytest.approx([0, 3, 3, 0])
    assert m.dual[m.cap] == pytest.approx(1 - 1.5)


def test_a_random_bound_and_a_kink():
    m = with_suffixes(pyo.ConcreteModel())
    m.d = RandomParam(samples=[1.0, 2.0])
    m.x = pyo.Var(bounds=(m.d, None))
    m.y = pyo.Var(bounds=(1, 5))
    m.z = pyo.Var()
    m.obj = pyo.Objective(expr=7 * m.x + 3 * abs(m.y - m.z) + 2 * m.z)
    solve(m, "extensive")
    assert [m.rc[v] for v in (m.x, m.y, m.z)] == pytest.approx([7, 2, 0])


@pytest.mark.parametrize("is_listed", [True, False])
def test_duals_of_many_stages(is_listed, monkeypatch):
    m = with_suffixes(Inventory(5, 3, "dc", sense=-1).model())
    m.most = pyo.Param(initialize=3.3, mutable=True)
    m.cap = pyo.Constraint(expr=m.capacity <= m.most)
    expected = slope(m, "extensive", m.most)
    if not is_listed:
        monkeypatch.setattr("pyomo_chance.compiler.timeline.MAX_LISTED_PATHS", 1)
    solve(m, "sddp")
    assert m.dual[m.cap] == pytest.approx(expected, rel=1e-4) != 0
    if is_listed:  # A unit of capacity is worth what it earns in all stages.
        limits = np.array([scenario_duals(b.limit) for b in m.stage.values()])
        assert limits.sum(axis=0) @ compile_model(m).program.scenarios.weights == pytest.approx(expected + 1)


def test_duals_through_the_newer_interface_and_when_loaded_later():
    m = newsvendor()
    m.cap = pyo.Constraint(expr=m.order <= 15)
    loader = ModernFactory("gbd").solve(m).solution_loader
    assert (loader.get_duals()[m.cap], loader.get_reduced_costs([m.order])[m.order]) == pytest.approx(
        (-1.25, 0)
    )
    results = solve(with_suffixes(m), "gbd", load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert m.dual[m.cap] == pytest.approx(-1.25)


def test_an_approximation_has_no_prices_and_says_so():
    m = with_suffixes(cover(np.arange(10.0), 0.8))
    solve(m)
    assert m.dual[m.enough.rows[0]] == 1
    assert "no duals" in solve(m, "cvar_reduction").report.notes[-1]
    assert not m.dual


def test_what_has_no_price_by_scenario():
    m = newsvendor()
    m.cap = pyo.Constraint(expr=m.order <= 15)
    with pytest.raises(ModelError, match="'order' has no value"):
        scenario_duals(m.day.met)
    with pytest.raises(ModelError, match=r"'cap'.*Suffix"):
        scenario_duals(m.cap)
    with pytest.raises(ModelError, match="takes a Constraint"):
        scenario_duals(m.order)


@pytest.mark.parametrize("solver", ["pnd", "sl1qp"])
@pytest.mark.parametrize("kind", ["quantile", "coefficients", "joint"])
def test_the_marginal_cost_of_reliability_against_closed_forms(kind, solver):
    m = pyo.ConcreteModel()
    z = stats.norm.ppf(0.95**0.5 if kind == "joint" else 0.95)
    m.x = pyo.Var(range(2), bounds=(0, 50))
    m.t = pyo.Var()
    m.r = RandomParam(range(2), samples=np.random.default_rng(1).normal(size=(40_000, 2)))
    rows, goal, expected = {
        "quantile": (m.x[0] >= 9 + 2 * m.r[0], -3 * m.x[0], -6),
        "coefficients": ([m.t <= m.r[0] * m.x[0] + m.r[1] * m.x[1], m.x[0] + m.x[1] == 10], m.t, -(50**0.5)),
        "joint": ([m.x[0] >= 9 + m.r[0], m.x[1] >= 9 + 5 * m.r[1]], -5 * m.x[0] - m.x[1], -5 / 0.95**0.5),
    }[kind]
    m.safe = ChanceConstraint(expr=rows, probability=0.95)
    m.obj = pyo.Objective(expr=goal, sense=pyo.maximize)
    report = solve(m, solver).report
    assert report.marginal_costs["safe"] == pytest.approx(expected / stats.norm.pdf(z), rel=0.08)
    assert "0.001 more would change the objective by about -0.0" in repr(report)
