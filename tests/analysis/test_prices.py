"""Multipliers against finite differences, and against those of the written-out model."""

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
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return m


def slope(m, solver, param, step=STEP):
    """A central difference of the optimum."""
    ends, at = [], param.value
    for param.value in (at + step, at - step):
        ends.append(solve(m, solver, load_solutions=False, rel_gap=1e-11).report.objective)
    param.value = at
    return (ends[0] - ends[1]) / (2 * step)


def planner(kind, sense, size=40, unit=1.0):
    """Each way to write a row and a bound binds once, with a Param in its bound."""
    rng, m = np.random.default_rng(3), pyo.ConcreteModel()
    m.b = pyo.Param(range(9), initialize=dict(enumerate([1, 2, 3, 1, 2, 1, 0.5, 0, 0])), mutable=True)
    m.x = x = pyo.Var(range(9), bounds=(0, 40))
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
        later = 3 * m.day.short + (m.day.short**2 if kind == "quadratic" else 0)
        cost += expectation(later) + (cvar(later, 0.8) if kind == "averse" else 0)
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
    m, step = planner(kind, sense, unit=unit), 1e-2 if kind in ("smooth", "quadratic") else STEP
    expected = [slope(m, "extensive", m.b[i], step) for i in range(9)]
    assert np.abs(expected).min() > 1e-9
    for solver in CASES[kind]:
        solve(m, solver)
        found = [*(m.dual[row] for row in m.rows.values()), m.rc[m.x[5]], m.rc[m.x[6]], m.dual[m.ratio]]
        assert found == pytest.approx(expected[:8], rel=2e-3), solver
        assert m.rc[m.x[8]] == pytest.approx(0, abs=1e-6)
        if kind in ("chance", "robust"):
            assert m.dual[m.met.rows[0] if kind == "chance" else m.met] == pytest.approx(
                -expected[8], rel=2e-3
            )
        elif m.component("day"):
            assert scenario_duals(m.day.met).mean() == pytest.approx(-expected[8], rel=2e-3)


@pytest.mark.parametrize("kind", ["recourse", "quadratic", "averse"])
def test_recourse_that_is_too_large_to_write_out_has_the_same_prices(kind, monkeypatch):
    m, found = planner(kind, -1, 400), []
    for is_large in (False, True):
        monkeypatch.setattr("pyomo_chance.algorithms.duals.multipliers.is_large", lambda _, a=is_large: a)
        solve(m, "gbd")
        found.append(([*m.dual.values(), *m.rc.values()], scenario_duals(m.day.met)))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-3, abs=1e-6)
    assert (np.abs(found[1][1] - found[0][1]) > 1e-2).sum() <= 3  # Those at a kink have several prices.


@pytest.mark.parametrize("seed", range(8))
def test_each_scenario_price_is_the_slope_in_that_scenario(seed):
    case = TwoStage(seed, "hTq", 6, sense=(-1) ** seed, cvar_weight=0.5 * (seed % 4 > 1), tree=seed > 3)
    m = case.model()
    solve(m, "chance")
    prices, expected = scenario_duals(m.s.rows), np.zeros((6, 3))
    for s, i in np.ndindex(6, 3):
        for step in (STEP, -STEP):
            case.h[s, i] += step
            expected[s, i] += case.optimum() / (2 * step * case.p[s])
            case.h[s, i] -= step
    assert prices == pytest.approx(expected, abs=1e-4)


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
    m.lots, m.day.vans = pyo.Var(bounds=(0, 2), domain=pyo.Integers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.whole, m.day.room = (
        pyo.Constraint(expr=m.order <= 12 * m.lots),
        pyo.Constraint(expr=m.day.short <= 10 * m.day.vans),
    )
    m.obj.expr += m.lots + expectation(m.day.vans)
    solve(m, "gbd")
    assert (m.order.value, m.dual[m.whole], m.rc[m.lots]) == pytest.approx((24, -0.5, 1 - 6))
    assert scenario_duals(m.day.met) == pytest.approx([0, 0, 3, 3])


def test_prices_in_a_block_that_is_switched():
    m = with_suffixes(newsvendor())
    m.served, m.cap = ChanceConstraint(block=m.day, probability=0.75), pyo.Constraint(expr=m.order <= 15)
    solve(m, "branch_cut")
    assert scenario_duals(m.day.met) == pytest.approx([0, 3, 3, 0])
    assert m.dual[m.cap] == pytest.approx(1 - 1.5)


def test_a_random_bound_and_a_kink():
    m = with_suffixes(pyo.ConcreteModel())
    m.d = RandomParam(samples=[1.0, 2.0])
    m.x, m.y, m.z = pyo.Var(bounds=(m.d, None)), pyo.Var(bounds=(1, 5)), pyo.Var()
    m.obj = pyo.Objective(expr=7 * m.x + 3 * abs(m.y - m.z) + 2 * m.z)
    solve(m, "extensive")
    assert [m.rc[v] for v in (m.x, m.y, m.z)] == pytest.approx([7, 2, 0])


@pytest.mark.parametrize("is_listed", [True, False])
def test_prices_of_many_stages(is_listed, monkeypatch):
    m = with_suffixes(Inventory(5, 3, "dc", sense=-1).model())
    m.most = pyo.Param(initialize=3.3, mutable=True)
    m.cap = pyo.Constraint(expr=m.capacity <= m.most)
    expected = slope(m, "extensive", m.most)
    if not is_listed:
        monkeypatch.setattr("pyomo_chance.compiler.timeline._MOST_PATHS", 1)
    solve(m, "sddp")
    assert m.dual[m.cap] == pytest.approx(expected, rel=1e-4) != 0
    if is_listed:  # A unit of capacity is worth what it earns in all stages.
        limits = np.array([scenario_duals(b.limit) for b in m.stage.values()])
        assert limits.sum(axis=0) @ compile_model(m).program.scenarios.weights == pytest.approx(expected + 1)


def test_prices_through_the_newer_interface_and_when_loaded_later():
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
    assert "no prices" in solve(m, "cvar_reduction").report.notes[-1]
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
    m, z = pyo.ConcreteModel(), stats.norm.ppf(0.95**0.5 if kind == "joint" else 0.95)
    m.x, m.t = pyo.Var(range(2), bounds=(0, 50)), pyo.Var()
    m.r = RandomParam(range(2), samples=np.random.default_rng(1).normal(size=(40_000, 2)))
    rows, goal, expected = {
        "quantile": (m.x[0] >= 9 + 2 * m.r[0], -3 * m.x[0], -6),
        "coefficients": ([m.t <= m.r[0] * m.x[0] + m.r[1] * m.x[1], m.x[0] + m.x[1] == 10], m.t, -(50**0.5)),
        "joint": ([m.x[0] >= 9 + m.r[0], m.x[1] >= 9 + 5 * m.r[1]], -5 * m.x[0] - m.x[1], -5 / 0.95**0.5),
    }[kind]
    m.safe, m.obj = (
        ChanceConstraint(expr=rows, probability=0.95),
        pyo.Objective(expr=goal, sense=pyo.maximize),
    )
    report = solve(m, solver).report
    assert report.marginal_costs["safe"] == pytest.approx(expected / stats.norm.pdf(z), rel=0.08)
    assert "0.001 more would change the objective by about -0.0" in repr(report)
