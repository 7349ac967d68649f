"""Progressive hedging, against an extensive form written for SciPy and against a grid."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve
from staged import TwoStage

from pyomo_chance import (
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
    scenario_values,
)

SHAPES = {
    "two stages": {},
    "maximised, incomplete": {"sense": -1, "complete": False},
    "CVaR": {"cvar_weight": 0.7},
    "tree": {"tree": True},
    "binary": {"binary": True, "integer_recourse": True},
    "mixed": {"integer": True, "integer_recourse": True},
    "integer tree": {"binary": True, "integer_recourse": True, "tree": True},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_proves_the_optimum_where_bundles_may_merge(shape):
    case = TwoStage(3, "hq", 9, **SHAPES[shape])
    report = solve(case.model(), "ph").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(case.optimum(), rel=1e-6))


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "CVaR"])
@pytest.mark.sliced(2)
def test_single_scenarios_give_a_feasible_solution_and_a_bound_that_the_multipliers_raise(shape):
    case = TwoStage(3, "hq", 6, **SHAPES[shape])
    m = case.model()
    optimum = case.sense * case.optimum()
    first = solve(m, "ph", bundle=1, iterations=1, rel_gap=1e-4).report
    last = solve(m, "ph", bundle=1, iterations=40, rel_gap=1e-4).report
    assert last.bundles == 6
    assert case.sense * last.bound <= optimum + 1e-6 <= case.sense * last.objective + 2e-6
    assert last.objective == pytest.approx(case.optimum(), rel=0.02)
    assert optimum - case.sense * last.bound <= 0.5 * (optimum - case.sense * first.bound) + 1e-4 * optimum
    assert case.sense * evaluate(m).objective_value <= case.sense * last.objective + 1e-6
    if case.tree:
        assert np.ptp(scenario_values(m.node.y).reshape(-1, 3), axis=1).max() == 0


def test_each_bundle_has_its_own_part_of_an_uneven_tree():
    m = pyo.ConcreteModel()
    m.need = RandomParam(samples=[1, 2, 3, 9])
    m.node = ScenarioBlock(nodes=[0, 0, 1, 2])
    m.node.y = pyo.Var()
    m.enough = pyo.Constraint(expr=m.node.y >= m.need)
    m.cost = pyo.Objective(expr=expectation(m.node.y))
    report = solve(m, "ph", bundle=2).report
    assert (report.status, report.objective) == ("optimal", pytest.approx((2 + 2 + 3 + 9) / 4))


def test_the_penalty_follows_the_units_of_the_cost():
    m = TwoStage(3, "hq", 6).model()
    reports = []
    for factor in (1, 2**20):
        m.obj.expr = factor * m.obj.expr
        reports.append(solve(m, "ph", bundle=1, iterations=8).report)
    assert reports[1].bound == pytest.approx(2**20 * reports[0].bound)
    assert "used its 8 iterations" in reports[0].notes[0]


def test_nonconvex_recourse_gets_a_local_optimum():
    m = pyo.ConcreteModel()
    need = np.array([2.0, 3, 5, 8])
    m.x = pyo.Var(bounds=(0.5, 5))
    m.need = RandomParam(samples=need)
    m.later = ScenarioBlock()
    m.later.y = pyo.Var(bounds=(0.1, 20))
    m.later.made = pyo.Constraint(expr=m.x * m.later.y == m.need)
    m.cost = pyo.Objective(expr=m.x + expectation(m.later.y**2))
    report = solve(m, "ph").report
    x = (2 * np.mean(need**2)) ** (1 / 3)
    assert (report.status, report.objective) == ("locallyOptimal", pytest.approx(1.5 * x, rel=1e-6))
    assert scenario_values(m.later.y) == pytest.approx(need / x, rel=1e-3)


def test_an_integer_model_goes_on_if_a_bundle_has_no_solution_in_the_first_round():
    """The model is infeasible, as atan stays below 2, but no engine proves that."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.need = RandomParam(samples=[3, 6, 9, 12])
    m.later = ScenarioBlock()
    m.later.y = pyo.Var(bounds=(0, None))
    m.later.enough = pyo.Constraint(expr=m.x + pyo.atan(m.later.y) >= m.need)
    m.cost = pyo.Objective(expr=m.x + expectation(m.later.y))
    report = solve(m, "ph").report
    assert (report.status, report.bundles) == ("noSolution", 1)


def test_a_risk_limit_is_refused():
    m = TwoStage(0).model()
    m.limit = pyo.Constraint(expr=cvar(sum(m.q[j] * m.s.y[j] for j in range(4)), 0.8) <= 100)
    with pytest.raises(UnsupportedModelError, match=r"not a plain term.*extensive"):
        solve(m, "ph")


@pytest.mark.parametrize("options", [{"penalty": 0}, {"iterations": 0}, {"bundle": 1.5}])
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        solve(TwoStage(0).model(), "ph", **options)
