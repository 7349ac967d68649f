"""What a StageBlock takes, and the errors that name the stage."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import solve
from multistage import Inventory

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    StageBlock,
    UnsupportedModelError,
    evaluate,
    expectation,
    nested_cvar,
    scenario_values,
    simulate,
)


def buying(stages=3, needs=(1.0, 3.0), **options):
    """Each stage buys what it needs, so the cost is the sum of the mean needs."""

    def stage(b, t):
        b.need = RandomParam(samples=needs)
        b.bought = pyo.Var(bounds=(0, None))
        b.met = pyo.Constraint(expr=b.bought >= b.need)

    m = pyo.ConcreteModel()
    m.day = StageBlock(range(stages), rule=stage, **options)
    m.cost = pyo.Objective(expr=expectation(sum(b.bought for b in m.day.values())))
    return m


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": {1: np.eye(3)}}, r"Stage 1 of StageBlock 'day'.*shape \(3, 3\)"),
        (
            {"transitions": {2: [[0.5, 0.5], [0.5, 0.6]]}},
            r"Stage 2 of StageBlock 'day', in row 1.*sum to 1.1",
        ),
        ({"transitions": {2: [[1.5, -0.5], [0.5, 0.5]]}}, r"Stage 2 .*negative"),
        ({"transitions": {0: np.eye(2)}}, r"Stage 0 .*no stage comes before"),
        ({"transitions": {1: np.eye(2)}, "probabilities": {1: [0.5, 0.5]}}, r"Stage 1 .*also probabilities="),
        ({"transitions": np.eye(2)}, r"'day' takes transitions= by stage"),
        ({"probabilities": {7: [0.5, 0.5]}}, r"'day' has probabilities= for 7"),
        ({"probabilities": {1: [0.2, 0.3, 0.5]}}, r"Stage 1 .*2 outcomes but 3 probabilities"),
    ],
)
def test_bad_probabilities(options, message):
    with pytest.raises(ModelError, match=message):
        buying(**options)


def test_a_block_that_fails_leaves_the_model_as_it_was():
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match="without an order"):
        m.day = StageBlock(pyo.Set(initialize=[1, 2], ordered=False))
    assert not list(m.component_objects(pyo.Block))


@pytest.mark.parametrize("solver", ["sddp", "extensive"])
@pytest.mark.parametrize("name", ["bought", "need"])
def test_a_row_may_not_look_ahead(name, solver):
    m = buying()
    m.day[0].early = pyo.Constraint(expr=m.day[0].bought >= m.day[2].component(name))
    with pytest.raises(
        ModelError, match=rf"'day\[0\].early', in stage 0 .*'day\[2\].{name}' of the later stage 2"
    ):
        solve(m, solver)


def test_what_does_not_go_with_stages():
    """Each component or call that does not fit a StageBlock is named in the error."""
    m = buying()
    m.price = RandomParam(samples=[1, 2])
    m.cost.expr = expectation(m.price * m.day[1].bought)
    with pytest.raises(ModelError, match=r"'price' lies outside StageBlock 'day'"):
        solve(m, "sddp")
    m = buying()
    m.day[1].other = RandomParam(samples=[1, 2, 3])
    with pytest.raises(ModelError, match=r"Stage 1 .*2 outcomes in .*need.* but 3 in .*other"):
        solve(m, "sddp")
    m = buying()
    with pytest.raises(UnsupportedModelError, match=r"chance.mean .*'day'"):
        pyo.TransformationFactory("chance.mean").apply_to(m)
    with pytest.raises(UnsupportedModelError, match="simulate"):
        evaluate(m, {"need": [1, 2]})
    with pytest.raises(ModelError, match=r"weight of nested_cvar"):
        nested_cvar(m.day[0].bought, level=0.9, weight=2)
    m.later = ScenarioBlock()
    with pytest.raises(UnsupportedModelError, match=r"'later' beside StageBlock 'day'"):
        solve(m, "sddp")


def test_outcomes_are_matched_by_label():
    weights = pd.Series({"high": 0.9, "low": 0.1})
    matrix = pd.DataFrame([[1.0, 0.0], [0.5, 0.5]], index=["high", "low"], columns=["high", "low"])
    m = buying(2, pd.Series({"low": 1.0, "high": 3.0}), probabilities={0: weights}, transitions={1: matrix})
    assert solve(m, "sddp").report.objective == pytest.approx(2.8 + 0.9 * 3 + 0.1 * 2)


@pytest.mark.parametrize("solver", ["extensive", "ph", "gbd", "pnd"])
def test_a_large_tree_is_refused_at_once(solver):
    with pytest.raises(UnsupportedModelError, match=r"'day'.*about 1e30 paths.*SolverFactory\('sddp'\)"):
        solve(buying(100), solver)


def test_a_large_tree_has_no_value_for_each_path():
    m = buying(100)
    report = solve(m, "chance").report
    assert (report.method, report.bound) == ("sddp", pytest.approx(200))
    with pytest.raises(UnsupportedModelError, match="simulate"):
        scenario_values(m.day[3].bought)


def test_a_small_tree_is_an_ordinary_model():
    case = Inventory(1, random="dc", markov=True)
    m = case.model()
    solve(m, "extensive")
    assert [pyo.value(m.obj), evaluate(m).objective_value] == pytest.approx([case.optimum()] * 2)
    assert scenario_values(m.stage[2].held).shape == (np.prod(case.counts), 2)
    plain = pyo.TransformationFactory("chance.extensive").create_using(m)
    assert pyo.SolverFactory("highs").solve(plain).problem.upper_bound == pytest.approx(case.optimum())
    with pytest.raises((ModelError, ValueError)):
        pyo.SolverFactory("highs").solve(case.model())


def _fill(b, t):
    b.need = RandomParam(samples=[1.0, 3.0])
    b.bought = pyo.Var(bounds=(0, None))
    b.met = pyo.Constraint(expr=b.bought >= b.need)


def test_an_abstract_model_and_copies_that_keep_the_policy():
    abstract = pyo.AbstractModel()
    abstract.T = pyo.RangeSet(1, 20)
    abstract.day = StageBlock(abstract.T, rule=_fill)
    m = abstract.create_instance()
    m.cost = pyo.Objective(expr=expectation(sum(b.bought for b in m.day.values())))
    solve(m, "sddp")
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert simulate(copy, 5, seed=0).objective.mean == simulate(m, 5, seed=0).objective.mean


def reserving(same_stage=False, **options):
    """Build two stages with a chance constraint on the second one's need, which is 1 to 5."""
    m = buying(2, np.arange(1.0, 6), **options)
    m.day[1].met.deactivate()
    m.day[0].kept = pyo.Var(bounds=(0, None))
    supply = m.day[1].bought if same_stage else m.day[0].kept
    m.day[1].safe = ChanceConstraint(expr=supply >= m.day[1].need, probability=0.8)
    m.cost.expr = expectation(supply)
    return m


@pytest.mark.parametrize("solver", ["sddp", "extensive", "ph"])
def test_a_chance_constraint_holds_given_the_past(solver):
    assert solve(reserving(), solver).report.objective == pytest.approx(4)
    matrix = 0.8 * np.eye(5) + 0.2 * np.eye(5)[[4] * 5]
    m = reserving(transitions={1: matrix})
    report = solve(m, solver).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(3))
    assert report.reliability == {"day[1].safe": pytest.approx(0.8)}
    assert scenario_values(m.day[0].kept) == pytest.approx(scenario_values(m.day[0].need))


def test_a_stage_that_sees_the_data_first_gets_a_safe_answer():
    report = solve(reserving(same_stage=True), "sddp").report
    assert (report.status, report.objective, report.bound) == ("feasible", pytest.approx(14 / 5), -np.inf)


def test_other_chance_constraints_are_refused():
    for relations, cause in (
        (lambda m: m.day[1].need * m.day[0].bought >= 1, "random coefficient"),
        (lambda m: [m.day[0].bought >= m.day[1].need, m.day[1].bought >= m.day[1].need], "more than one"),
        (lambda m: m.day[0].bought >= m.day[0].need, "earlier stage"),
    ):
        m = buying()
        m.day[1].safe = ChanceConstraint(expr=relations(m), probability=0.5)
        with pytest.raises(UnsupportedModelError, match=rf"'day\[1\].safe' .*{cause}"):
            solve(m, "sddp")
