"""`optimality_gap` against models whose true optimum is known."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve
from scipy import stats

from pyomo_chance import (
    ChanceConstraint,
    CVaRObjective,
    ModelError,
    RandomParam,
    UnsupportedModelError,
    cvar,
    expectation,
    optimality_gap,
)


def uniform_newsvendor(order, sense=1):
    """Build a newsvendor whose cost is `order + 3 (40 - order)^2 / 80`, with its minimum at 80 / 3."""
    m = newsvendor()
    m.del_component(m.obj)
    m.day.del_component(m.day.met)
    m.del_component(m.d)
    m.d = RandomParam(distribution=stats.uniform(0, 40), size=50, seed=0)
    m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.d)
    m.obj = pyo.Objective(expr=sense * expectation(m.order + 3 * m.day.short), sense=sense)
    m.order.value = order
    return m


@pytest.mark.parametrize("sense", [1, -1])
def test_the_gap_of_a_poor_order_is_found_and_the_model_is_left_alone(sense):
    m = uniform_newsvendor(15, sense)
    result = optimality_gap(m, size=2000, seed=0)
    true_gap = 3 * (80 / 3 - 15) ** 2 / 80
    assert result.estimate == pytest.approx(true_gap, rel=0.04) and true_gap < result.upper < 1.08 * true_gap
    assert (m.order.value, len(m.d.samples), len(result.gaps), result.notes) == (15, 50, 20, ())
    assert "at confidence 0.95" in str(result)


def test_the_upper_end_covers_the_true_gap():
    m = uniform_newsvendor(22)
    true_gap = 3 * (80 / 3 - 22) ** 2 / 80
    uppers = np.array([optimality_gap(m, batches=5, confidence=0.8, seed=seed).upper for seed in range(20)])
    assert (uppers >= true_gap).sum() >= 15 and np.median(uppers) < 2.5 * true_gap


def test_scenarios_stand_in_for_a_distribution_with_their_weights():
    m = newsvendor(probabilities=[0.7, 0.1, 0.1, 0.1])
    m.order.value = 30
    result = optimality_gap(m, size=3000, seed=0)
    assert result.estimate == pytest.approx(33 - 28, rel=0.04) and "stood in" in result.notes[0]
    solve(m, "gbd")
    assert optimality_gap(m, size=3000, seed=0).upper == pytest.approx(0, abs=1e-5)


def test_a_rare_scenario_is_drawn_by_default_and_otherwise_named():
    m = newsvendor((0, 40), probabilities=[0.99, 0.01])
    m.obj.expr = m.order + expectation(1000 * m.day.short)
    m.order.value = 0
    assert all(optimality_gap(m, seed=seed).upper > 200 for seed in range(3))
    assert "0.01 of the probability" in optimality_gap(m, size=2, seed=0).notes[-1]
    m.order.set_value(55, skip_validation=True)
    with pytest.raises(ModelError, match="'order' is 55, which its bounds"):
        optimality_gap(m)


def test_a_cvar_is_not_underestimated_by_small_batches():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=1)
    m.z = RandomParam(distribution=stats.norm(), size=10, seed=0)
    m.obj = CVaRObjective(expr=m.x * m.z, level=0.95, radius=1)
    true_gap = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert optimality_gap(m, batches=150, size=10, seed=0).upper > true_gap
    assert optimality_gap(m, size=5000, seed=0).estimate == pytest.approx(true_gap, rel=0.02)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.sliced(2)
def test_order_statistics_bound_the_gap_under_chance_constraints(count):
    """The true optimum of each variable is the normal quantile at 0.9."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), initialize=1.8)
    m.d = RandomParam(range(count), distribution=stats.norm(), size=1000, seed=0)
    m.enough = ChanceConstraint(range(count), rule=lambda m, i: m.x[i] >= m.d[i], probability=0.9)
    m.obj = pyo.Objective(expr=sum(m.x.values()))
    true_gap = count * (1.8 - stats.norm.ppf(0.9))
    results = [optimality_gap(m, seed=seed) for seed in range(8)]
    assert sum(gap.upper >= true_gap for gap in results) >= 7
    assert all(0.9 * true_gap < gap.estimate <= gap.upper < 1.25 * true_gap for gap in results)
    with pytest.raises(ModelError, match=r"batches=2 is too few .* at least [45] are needed"):
        optimality_gap(m, batches=2)
    m.x[0].value = -5
    assert "may miss a probability" in optimality_gap(m, seed=0).notes[0]


def test_a_chance_constraint_beside_recourse():
    m = uniform_newsvendor(38)
    m.enough = ChanceConstraint(expr=m.order >= m.d, probability=0.8)
    result = optimality_gap(m, size=1000, seed=0)
    true_gap = 6 + 3 * (4 - 64) / 80
    assert true_gap < result.upper < 1.2 * true_gap


def test_a_decision_without_recourse_in_some_scenario_is_infinitely_bad():
    m = uniform_newsvendor(10)
    m.day.short.setub(20)
    result = optimality_gap(m, batches=3, seed=0)
    assert result.upper == result.estimate == math.inf and "infeasible" in result.notes[0]


def test_workers_give_the_same_gaps():
    m = uniform_newsvendor(15)
    alone = optimality_gap(m, batches=9, seed=3, workers=1)
    shared = optimality_gap(m, batches=9, seed=3, workers=2)
    assert shared.gaps == pytest.approx(alone.gaps)


def test_what_does_not_fit_is_refused():
    """Missing values, trees, bad arguments and a cvar in a constraint each have their own error."""
    with pytest.raises(ModelError, match="'order' has no value"):
        optimality_gap(newsvendor())
    m = newsvendor(nodes=[0, 0, 1, 1])
    m.order.value = 1
    with pytest.raises(UnsupportedModelError, match="break the tree"):
        optimality_gap(m)
    m = cover([1, 2], 0.5)
    m.x.value = 2
    for bad, message in (
        ({"batches": 1}, "batches"),
        ({"size": 0}, "size"),
        ({"solver": "x"}, "solver"),
        ({"validation": 0.5}, "validation"),
    ):
        with pytest.raises(ModelError, match=message):
            optimality_gap(m, **bad)
    with pytest.raises(UnsupportedModelError, match="SolverFactory"):
        optimality_gap(cover_with_joint_rows(), solver="gbd")
    m.limit = pyo.Constraint(expr=cvar(m.d - m.x, 0.5) <= 0)
    with pytest.raises(UnsupportedModelError, match="cvar in Constraint 'limit'"):
        optimality_gap(m)


def cover_with_joint_rows():
    m = cover(np.arange(10.0), 0.5)
    m.joint = ChanceConstraint(expr=[m.x >= m.d, m.x >= 9 - m.d], probability=0.5)
    m.x.value = 9
    return m
