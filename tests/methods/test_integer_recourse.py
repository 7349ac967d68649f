"""`gbd` with integer recourse, against an extensive form written for SciPy and against brute force."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import server_location
from helpers import solve, status
from hypothesis import given, strategies as st
from staged import TwoStage

from pyomo_chance import RandomParam, ScenarioBlock, evaluate, expectation, scenario_values, stochastic_value
from pyomo_chance.algorithms.benders.enumeration import Enumeration
from pyomo_chance.algorithms.hedging import search
from pyomo_chance.core import StopSolve


def check(case, **options):
    """Assert that `gbd` finds the optimum that SciPy finds, or the same infeasibility."""
    m = case.model()
    expected = case.optimum()
    report = solve(m, "gbd", **options).report
    assert report.status == ("infeasible" if expected is None else "optimal")
    if expected is not None:
        assert [report.objective, report.bound, evaluate(m).objective_value] == pytest.approx([expected] * 3)
    return report


@given(
    seed=st.integers(0, 10**6),
    random=st.sampled_from(["h", "hT", "hq", "hWu"]),
    complete=st.booleans(),
    sense=st.sampled_from([1, -1]),
    weights=st.sampled_from([(1.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 0.7)]),
    cuts=st.sampled_from([None, None, "single", "multi"]),
)
def test_binary_first_stages(seed, random, complete, sense, weights, cuts):
    case = TwoStage(seed, random, 10, complete, False, sense, *weights, integer_recourse=True, binary=True)
    check(case, cuts=cuts)


@pytest.mark.parametrize("weights", [(1.0, 0.0), (1.0, 0.7)])
@pytest.mark.parametrize(
    ("seed", "integer", "complete"), [(0, True, True), (1, False, True), (2, True, False)]
)
@pytest.mark.sliced(2)
def test_mixed_first_stages_in_bundles(seed, integer, complete, weights, monkeypatch):
    monkeypatch.setattr(search, "TERMS_PER_BUNDLE", 10)
    check(TwoStage(seed, "hq", 8, complete, integer, 1, *weights, integer_recourse=True))


def trucks(size=200):
    """Build a model in which trucks are bought first, and vans are hired for the load that is left.

    Returns:
        The model, each possible fleet, and the vans hired and the total cost for each fleet and scenario.
    """
    m = pyo.ConcreteModel()
    load = np.random.default_rng(0).uniform(0, 40, (size, 2)).round(1)
    m.own = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 6))
    m.cargo = RandomParam([0, 1], samples=load)
    m.garage = pyo.Constraint(expr=m.own[0] + m.own[1] <= 7)
    m.day = ScenarioBlock()
    m.day.hired = pyo.Var([0, 1], domain=pyo.NonNegativeIntegers)
    m.day.carried = pyo.Constraint([0, 1], rule=lambda s, i: 7 * m.own[i] + 3 * s.hired[i] >= m.cargo[i])
    m.cost = pyo.Objective(expr=5 + sum(m.own.values()) + expectation(2 * m.day.hired[0] + m.day.hired[1]))
    fleets = np.array([own for own in itertools.product(range(7), repeat=2) if sum(own) <= 7])
    hired = np.ceil(np.maximum(load - 7 * fleets[:, None], 0) / 3 - 1e-9)
    return m, fleets, hired, 5 + fleets.sum(axis=1)[:, None] + hired @ [2, 1]


def test_a_table_of_general_integers_and_the_analysis_of_its_solution():
    m, fleets, hired, costs = trucks()
    best = costs.mean(axis=1).argmin()
    report = solve(m, "gbd").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(costs[best].mean()))
    assert report.evaluations < len(fleets) / 2
    assert scenario_values(m.day.hired[0]) == pytest.approx(hired[best, :, 0])
    m.own.set_values(dict(enumerate(fleets[3].tolist())))
    assert scenario_values(m.day.hired[1]) == pytest.approx(hired[3, :, 1])
    assert evaluate(m).objective.values == pytest.approx(costs[3])


def test_stochastic_value():
    m, _, _, costs = trucks(20)
    value = stochastic_value(m)
    assert value.recourse_problem == pytest.approx(costs.mean(axis=1).min())
    assert value.wait_and_see == pytest.approx(costs.min(axis=0).mean())
    assert np.isclose(value.eev, costs.mean(axis=1)).any()


@pytest.mark.parametrize("steps", [1, 6, 12])
def test_the_table_has_a_valid_bound_whenever_it_is_stopped(steps, monkeypatch):
    step = Enumeration._solve_next_batch
    count = itertools.count()

    def stopping(*arguments):
        if next(count) == steps:
            raise StopSolve
        step(*arguments)

    monkeypatch.setattr(Enumeration, "_solve_next_batch", stopping)
    m, _, _, costs = trucks()
    report = solve(m, "gbd", time_limit=60).report
    assert report.status == "maxTimeLimit"
    assert report.bound <= costs.mean(axis=1).min() <= report.objective + 1e-9


def test_a_loose_gap_brackets_the_optimum():
    exact = solve(server_location.build(size=8), "gbd", rel_gap=1e-7).report
    loose = solve(server_location.build(size=8), "gbd", rel_gap=0.05).report
    assert exact.objective == pytest.approx(
        solve(server_location.build(size=8), "gbd", cuts=4).report.objective
    )
    assert 0.95 * loose.bound <= loose.objective <= exact.objective + 1e-9 <= loose.bound + 2e-9


@pytest.mark.parametrize("cuts", [None, "single"])
def test_a_relaxation_that_is_feasible_proves_nothing(cuts):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Binary)
    m.odd = RandomParam(samples=[1, 3, 5])
    m.later = ScenarioBlock()
    m.later.y = pyo.Var(domain=pyo.Integers, bounds=(-9, 9))
    m.later.even = pyo.Constraint(expr=2 * m.later.y == m.odd + 2 * m.x)
    m.cost = pyo.Objective(expr=m.x + expectation(m.later.y))
    assert status(solve(m, "gbd", cuts=cuts)) == "infeasible"
