"""A chance constraint on one row with a random right-hand side is an ordinary row, for every exact solver."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve, vector
from hypothesis import given, strategies as st
from service import COSTS, Service

from pyomo_chance import ChanceConstraint, RandomParam, ScenarioBlock, evaluate, expectation

EXACT = ("chance", "pnd", "branch_cut", "gbd", "extensive")


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.sliced(3)
def test_individual_rows_beside_each_kind_of_cost(solver, cost, weighted):
    case = Service(3, "individual", cost, weighted=weighted, integer=weighted)
    report = solve(case.model(), solver).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(case.optimum()))
    assert len(report.reliability) == 2
    assert min(report.reliability.values()) >= 0.7


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3)), min_size=2, max_size=9), st.integers(1, 19))
def test_the_quantile_with_weights_and_ties(scenarios, twentieths):
    demand, counts = np.array([(0, 1), *scenarios], dtype=float).T
    enough = [d for d in demand if 20 * counts[demand <= d].sum() >= twentieths * counts.sum()]
    report = solve(cover(demand, twentieths / 20, counts / counts.sum())).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(min(enough)))


def hours(samples):
    m, every = pyo.ConcreteModel(), range(samples.shape[1])
    m.x, m.d = pyo.Var(every), RandomParam(every, samples=samples)
    m.met = ChanceConstraint(every, rule=lambda m, t: 2 * m.x[t] >= 3 * m.d[t] + 1, probability=0.9)
    m.obj = pyo.Objective(expr=sum(m.x.values()))
    return m


@pytest.mark.parametrize("solver", [*EXACT, "bfc", "sl1qp"])
def test_no_limit_of_size_applies_and_the_report_fits_a_screen(solver):
    samples = np.random.default_rng(0).normal(size=(30_000, 60))
    m = hours(samples)
    report = solve(m, solver).report
    assert vector(m.x) == pytest.approx(1.5 * np.sort(samples, axis=0)[26_999] + 0.5)
    assert len(report.reliability) == 60
    assert len(repr(report).splitlines()) <= 20
    assert "60 chance constraints hold with probability 0.9 to 0.9" in repr(report)


def test_pnd_reports_discards_support_and_path_for_quantile_rows():
    samples = np.random.default_rng(0).normal(size=(200, 2))
    report = solve(hours(samples)).report
    order = np.argsort(-samples[:, 1])
    assert set(report.discarded["met[1]"]) == set(order[:20])
    assert list(report.support["met[1]"]) == [order[20]]
    assert [point.discarded["met[0]"] for point in report.path] == [0, 1, 3, 6, 10, 15, 20]


def test_a_nonlinear_left_side():
    m = cover(np.arange(1.0, 101), 0.81)
    m.enough.deactivate()
    m.x.setlb(0)
    m.nonlinear = ChanceConstraint(expr=pyo.sqrt(m.x) >= m.d, probability=0.81)
    assert solve(m, "chance").report.objective == pytest.approx(81**2)


@pytest.mark.parametrize("warm_start", ["ev", "ws"])
def test_the_bounding_cuts_of_gbd_hold_beside_quantile_rows(warm_start):
    case = Service(1, "individual", "recourse")
    assert solve(case.model(), "gbd", warm_start=warm_start).report.objective == pytest.approx(case.optimum())


def test_validation_sets_the_level_beside_recourse():
    rng = np.random.default_rng(0)
    m, fresh = cover(rng.normal(10, 1, 2000), 0.9), {"d": rng.normal(10.5, 1, 5000)}
    m.later = ScenarioBlock()
    m.later.left = pyo.Var(bounds=(0, None))
    m.later.rest = pyo.Constraint(expr=m.later.left >= m.x - m.d)
    m.obj.expr = m.x + expectation(m.later.left)
    report = solve(m, validation=fresh).report
    assert report.status == "locallyOptimal"
    assert 0.9 <= report.validation["enough"] == evaluate(m, fresh)["enough"].reliability < 0.905
