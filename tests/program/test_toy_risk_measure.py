"""A risk measure that is defined here, in one class, works throughout the library."""

import pickle
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    StageBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    optimality_gap,
)
from pyomo_chance.components.risk import risk_of
from pyomo_chance.program import Functions, RiskEpigraph, RiskMeasure


@dataclass(frozen=True)
class Maximum(RiskMeasure):
    """The largest loss."""

    name = "maximum"
    splits_by_stage = True

    def weights(self, scenarios, losses):
        worst = scenarios.possible[losses[scenarios.possible].argmax()]
        return np.array([worst]), np.ones(1)

    def epigraph(self, scenarios, losses, owners, first):
        ceiling = Functions.affine(np.append(np.zeros(first), 1.0))
        return RiskEpigraph(np.array([-np.inf]), losses.minus_columns(first), ceiling)

    def stage_weights(self, parents, probabilities, values):
        weights = np.zeros(len(parents))
        for parent in np.unique(parents):
            children = np.flatnonzero(parents == parent)
            weights[children[values[children].argmax()]] = 1.0
        return weights


class OneStageMaximum(Maximum):
    splits_by_stage = False


DEMAND = [3.0, 10.0, 4.0, 7.0, 2.0]


def midpoint():
    """The point nearest to all demands is 6, and no demand is further than 4 from it."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20))
    m.d = RandomParam(samples=DEMAND)
    m.obj = pyo.Objective(expr=risk_of(abs(m.x - m.d), Maximum()))
    return m


def newsvendor():
    """The worst cost is the larger of 3 (10 - x) and x - 2, which meet at x = 8 with the value 6."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20))
    m.d = RandomParam(samples=DEMAND)
    m.day = ScenarioBlock()
    m.day.short = pyo.Var(within=pyo.NonNegativeReals)
    m.day.left = pyo.Var(within=pyo.NonNegativeReals)
    m.day.balance = pyo.Constraint(expr=m.x + m.day.short - m.day.left == m.d)
    m.obj = pyo.Objective(expr=risk_of(3 * m.day.short + m.day.left, Maximum()))
    return m


def inventory(measure):
    """Stock gets more expensive, and at worst 5 units are needed in each of two later stages."""
    m = pyo.ConcreteModel()

    def stage(b, t):
        b.buy = pyo.Var(bounds=(0, 6))
        b.stock = pyo.Var(bounds=(0, 20))
        b.demand = RandomParam(samples=[1.0, 5.0, 2.0] if t else [0.0])
        before = b.parent_component()[t - 1].stock if t else 0
        b.balance = pyo.Constraint(expr=b.stock == before + b.buy - b.demand)
        b.cost = pyo.Expression(expr=(1 + t) * b.buy)

    m.stage = StageBlock(range(3), rule=stage)
    m.obj = pyo.Objective(expr=risk_of(sum(b.cost for b in m.stage.values()), measure))
    return m


@pytest.mark.parametrize("solver", ["chance", "extensive", "pnd", "gbd", "branch_cut"])
@pytest.mark.parametrize(("build", "decision", "optimum"), [(midpoint, 6, 4), (newsvendor, 8, 6)])
def test_methods_reach_the_closed_form(solver, build, decision, optimum):
    m = build()
    results = solve(m, solver)
    assert status(results) == "optimal"
    assert results.report.objective == pytest.approx(optimum)
    assert m.x.value == pytest.approx(decision, abs=1e-5)
    assert pyo.value(m.obj) == pytest.approx(optimum)
    assert evaluate(m).objective_value == pytest.approx(optimum)


@pytest.mark.parametrize("solver", ["chance", "extensive", "pnd", "branch_cut"])
def test_it_may_be_bounded_beside_a_cvar_and_a_chance_constraint(solver):
    m = midpoint()
    m.obj.expr = m.x + cvar(m.d - m.x, 0.8) / 2
    m.close = pyo.Constraint(expr=risk_of(m.d - m.x, Maximum()) <= 2.5)
    m.enough = ChanceConstraint(expr=m.x >= m.d, probability=0.6)
    assert solve(m, solver).report.objective == pytest.approx(7.5 + 2.5 / 2)


@pytest.mark.parametrize("solver", ["sddp", "extensive"])
def test_it_splits_by_stage(solver):
    results = solve(inventory(Maximum()), solver)
    assert status(results) == "optimal"
    assert results.report.objective == pytest.approx(6 * 1 + 4 * 2)


def test_the_written_out_model_gives_a_plain_solver_the_optimum():
    m = pyo.TransformationFactory("chance.extensive").create_using(newsvendor())
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(8)


def test_it_survives_cloning_and_pickling():
    m = pickle.loads(pickle.dumps(midpoint().clone()))
    assert "maximum(" in str(m.obj.expr)
    assert solve(m, "extensive").report.objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("solver", "build"),
    [("cvar_reduction", midpoint), ("sl1qp", midpoint), ("sddp", lambda: inventory(OneStageMaximum()))],
)
def test_a_method_that_needs_more_names_the_measure_and_a_method_that_fits(solver, build):
    with pytest.raises(UnsupportedModelError, match=r"maximum in Objective 'obj'.*'extensive'"):
        solve(build(), solver)


def test_it_cannot_be_maximised():
    m = midpoint()
    m.obj.sense = pyo.maximize
    with pytest.raises(ModelError, match=r"maximum in Objective 'obj' is used in the nonconvex direction"):
        solve(m, "extensive")


def test_optimality_gap_refuses_it_as_its_estimate_would_be_biased():
    m = midpoint()
    solve(m, "extensive")
    with pytest.raises(UnsupportedModelError, match="maximum in Objective 'obj'"):
        optimality_gap(m)
