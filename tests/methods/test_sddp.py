"""`sddp`, against trees written for SciPy, the extensive form and closed forms."""

import concurrent.futures
import itertools
import math

import hydro_thermal
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status
from hypothesis import given, strategies as st
from multistage import Inventory, random_inventory
from staged import TwoStage

from pyomo_chance import (
    RandomParam,
    ScenarioBlock,
    StageBlock,
    UnsupportedModelError,
    expectation,
    nested_cvar,
    simulate,
)
from pyomo_chance.algorithms.sddp import team
from pyomo_chance.compiler import timeline
from pyomo_chance.core import Status
from pyomo_chance.methods.sddp import method
from pyomo_chance.methods.sddp.stopping import (
    BoundStalled,
    GapClosed,
    IterationLimit,
    NoNewCut,
    StoppingRule,
    TimeLimit,
    TrainingProgress,
    first_rule_met,
    stopping_rules,
)


def sampled(monkeypatch):
    """Make every tree count as too large to list."""
    monkeypatch.setattr(timeline, "MAX_LISTED_PATHS", 0.5)


@given(seed=st.integers(0, 10**6))
def test_random_models(seed):
    case = random_inventory(np.random.default_rng(seed))
    optimum = case.optimum()
    report = solve(case.model(), "sddp").report
    extensive = solve(case.model(), "extensive").report
    if optimum is None:
        assert extensive.status == "infeasible"
        assert report.status == "infeasible" or (case.integer and report.status == "noSolution")
        return
    assert extensive.objective == pytest.approx(optimum, rel=1e-6)
    assert case.sense * report.bound <= case.sense * optimum + 1e-6
    if not case.integer or report.status == "optimal":
        assert (report.status, report.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
        assert report.interval == pytest.approx((optimum, optimum), rel=1e-6)
    elif report.objective is not None:
        assert case.sense * report.objective >= case.sense * optimum - 1e-6


@pytest.mark.parametrize(
    "shape",
    [{}, {"markov": True, "random": "dcku"}, {"complete": False, "lag": True}, {"weight": 0.4, "sense": -1}],
)
def test_sampled_paths_bring_the_bound_to_the_optimum(shape, monkeypatch):
    sampled(monkeypatch)
    case = Inventory(7, 4, **shape)
    report = solve(case.model(), "sddp", rel_gap=1e-9).report
    assert (report.status, report.stopping_rule) == ("feasible", "bound stalled")
    assert report.bound == pytest.approx(case.optimum(), rel=1e-3)
    assert case.sense * report.bound <= case.sense * case.optimum() + 1e-7
    assert case.weight or report.interval[0] <= case.optimum() <= report.interval[1]


def test_stored_duals_keep_the_bound_valid(monkeypatch):
    optimum = solve(hydro_thermal.build(2, 20), "extensive").report.objective
    sampled(monkeypatch)
    report = solve(hydro_thermal.build(2, 20), "sddp", rel_gap=1e-9).report
    assert optimum * (1 - 1e-3) <= report.bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("shape", [{"tree": True}, {"tree": True, "integer": True}, {"sense": -1}])
def test_trees_and_two_stages_by_nested_benders(shape):
    case = TwoStage(2, "hqT", 11, **shape)
    report = solve(case.model(), "sddp").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(case.optimum(), rel=1e-6))


def test_nested_risk_on_a_tree_in_closed_form():
    for solver, sense in itertools.product(("sddp", "extensive"), (1, -1)):
        m = pyo.ConcreteModel()
        m.need = RandomParam(samples=[0, 8, 2, 4])
        m.first = ScenarioBlock(nodes=[0, 0, 1, 1])
        m.last = ScenarioBlock()
        m.last.y = pyo.Var()
        m.met = pyo.Constraint(expr=m.last.y >= m.need)
        m.cost = pyo.Objective(expr=sense * nested_cvar(m.last.y, level=0.5, weight=0.5), sense=sense)
        # The nodes are worth 6 and 3.5, and the root weighs the worse one by three quarters.
        assert solve(m, solver).report.objective == pytest.approx(sense * (0.75 * 6 + 0.25 * 3.5))
        assert pyo.value(m.cost) == pytest.approx(sense * 5.375)


def stock(cost, stages=3, top=None, outcomes=(1.0, 2.0, 4.0)):
    """Return a model of one stock, in which `cost` gives a stage's cost and production has no bounds."""

    def stage(b, t):
        b.need = RandomParam(samples=outcomes)
        b.price = RandomParam(samples=np.array(outcomes[::-1]) + t)
        b.make = pyo.Var()
        b.held = pyo.Var(bounds=(0, top))
        b.before = pyo.Expression(expr=b.parent_component()[t - 1].held if t else 0)
        b.balance = pyo.Constraint(expr=b.held == b.before + b.make - b.need)

    m = pyo.ConcreteModel()
    m.day = StageBlock(range(stages), rule=stage)
    m.cost = pyo.Objective(expr=expectation(sum(map(cost, m.day.values()))))
    return m


@pytest.mark.parametrize(
    "cost",
    [
        lambda b: b.price * b.make**2 + 0.1 * b.held,
        lambda b: (b.held - b.before) ** 2 + (b.make - b.price) ** 2,
        lambda b: b.price * b.make + 6 * abs(b.make - 2),
    ],
)
@pytest.mark.sliced(2)
def test_quadratic_and_kinked_costs_without_any_bound(cost):
    report = solve(stock(cost), "sddp", rel_gap=1e-6).report
    extensive = solve(stock(cost), "extensive", rel_gap=1e-6).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(extensive.objective, rel=1e-5))


def test_an_unbounded_model(monkeypatch):
    assert status(solve(stock(lambda b: b.price * b.make), "sddp")) == "unbounded"
    sampled(monkeypatch)
    report = solve(stock(lambda b: b.price * b.make), "sddp").report
    assert report.status == "noSolution"
    assert "may be unbounded" in report.notes[0]


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda b: pyo.exp(b.make), "linear or quadratic cost"),
        (lambda b: b.make * b.before, "convex"),
        (lambda b: b.parent_component()[0].price * b.make, "data of an earlier stage"),
    ],
)
def test_refusals(cost, cause):
    with pytest.raises(UnsupportedModelError, match=rf"(?s)'sddp' needs.*{cause}.*extensive"):
        solve(stock(cost, top=9), "sddp")


def test_strengthened_cuts_beat_the_relaxation():
    case = Inventory(5, 2, integer=True)
    relaxed = Inventory(5, 2)
    report = solve(case.model(), "sddp").report
    assert relaxed.optimum() + 0.01 < report.bound <= case.optimum() + 1e-7 <= report.objective + 2e-7


def test_solving_again_goes_on_unless_the_model_has_changed():
    m = hydro_thermal.build(8, 5)
    first = solve(m, "sddp", iterations=3).report
    second = solve(m, "sddp", iterations=3).report
    assert (first.stopping_rule, first.notes) == ("iterations", [])
    assert "went on from" in second.notes[0]
    assert second.progress[0].bound >= first.bound * (1 - 1e-9) < second.bound
    m.month[7].inflow.samples = 2 * m.month[7].inflow.samples
    assert solve(m, "sddp", iterations=3).report.notes == []


@pytest.mark.parametrize("solver", ["sddp", "chance"])
def test_a_time_limit_keeps_the_policy(solver):
    m = hydro_thermal.build(60)
    report = solve(m, solver, time_limit=2, rel_gap=0).report
    assert (report.method, report.status, report.stopping_rule) == ("sddp", "maxTimeLimit", "time limit")
    assert report.bound < report.interval[1]
    assert simulate(m, 2).failures == 0


def test_ctrl_c_keeps_the_policy(monkeypatch):
    iterate = team.Team.forward_and_backward
    calls = itertools.count()

    def interrupted(*arguments):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return iterate(*arguments)

    monkeypatch.setattr(team.Team, "forward_and_backward", interrupted)
    m = hydro_thermal.build(8, 5)
    report = solve(m, "sddp").report
    assert (report.status, report.iterations) == ("userInterrupt", 5)
    assert report.bound < report.interval[1]
    assert simulate(m, 5).failures == 0


@pytest.mark.parametrize("way", ["threads", "executor"])
def test_several_passes_at_once(way, monkeypatch):
    case = Inventory(7, 4, markov=True)
    sampled(monkeypatch)
    monkeypatch.setattr(team, "MIN_TERMS_FOR_THREADS", 0)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        options = {"executor": executor} if way == "executor" else {}
        first = solve(case.model(), "sddp", seed=3, **options).report
        second = solve(case.model(), "sddp", seed=3, **options).report
    assert (first.bound, first.objective) == (second.bound, second.objective)
    assert first.bound == pytest.approx(case.optimum(), rel=1e-3)


def test_the_time_limit_rule():
    rule = TimeLimit()
    assert (rule.name, rule.is_limit) == ("time limit", True)
    assert not rule.is_met(TrainingProgress(iterations=10**6))
    progress = TrainingProgress(is_out_of_time=True)
    assert rule.is_met(progress)
    assert rule.status(progress) is Status.STOPPED


def test_the_iteration_limit_rule():
    rule = IterationLimit(max_iterations=5)
    assert (rule.name, rule.is_limit) == ("iterations", True)
    # A team of two members can step over the limit.
    assert [rule.is_met(TrainingProgress(iterations=n)) for n in (4, 5, 6)] == [False, True, True]
    assert rule.status(TrainingProgress(iterations=5)) is Status.FEASIBLE


@pytest.mark.parametrize(
    ("exact_cost", "lower_bound", "is_met"),
    [
        (100.0, 99.5, True),
        (-100.0, -100.5, True),
        (100.0, 98.0, False),
        (None, 100.0, False),
        (math.inf, 100.0, False),
        (-math.inf, -math.inf, False),
    ],
)
def test_the_gap_rule(exact_cost, lower_bound, is_met):
    rule = GapClosed(rel_gap=0.01)
    progress = TrainingProgress(exact_cost=exact_cost, lower_bound=lower_bound)
    assert (rule.name, rule.is_limit) == ("gap", False)
    assert rule.is_met(progress) == is_met
    assert rule.status(progress) is Status.OPTIMAL


@pytest.mark.parametrize(
    ("exact_cost", "expected"),
    [(100.00001, Status.OPTIMAL), (100.1, Status.FEASIBLE), (math.inf, Status.FEASIBLE)],
)
def test_the_rule_for_a_pass_without_a_new_cut(exact_cost, expected):
    rule = NoNewCut()
    progress = TrainingProgress(exact_cost=exact_cost, lower_bound=100.0)
    assert (rule.name, rule.is_limit) == ("bound stalled", False)
    assert not rule.is_met(progress)
    progress.is_out_of_cuts = True
    assert rule.is_met(progress)
    assert rule.status(progress) is expected


@pytest.mark.parametrize(
    ("history", "exact_cost", "is_met"),
    [
        ([0.0, 99.5, 99.9, 100.0], None, True),
        ([98.0, 100.0, 100.0], None, False),
        ([100.0, 100.0], None, False),
        ([-math.inf] * 3, None, False),
        ([100.0] * 3, 120.0, False),
    ],
)
def test_the_stalled_bound_rule(history, exact_cost, is_met):
    rule = BoundStalled(window=2, rel_gap=0.01)
    progress = TrainingProgress(lower_bound=history[-1], bound_history=history, exact_cost=exact_cost)
    assert (rule.name, rule.is_limit) == ("bound stalled", False)
    assert rule.is_met(progress) == is_met
    assert rule.status(progress) is Status.FEASIBLE


def test_the_first_rule_that_is_met_counts():
    rules = [TimeLimit(), GapClosed(rel_gap=0.01), IterationLimit(max_iterations=5)]
    assert first_rule_met(rules, TrainingProgress()) is None
    assert first_rule_met(rules, TrainingProgress(iterations=5, lower_bound=1.0, exact_cost=1.0)) is rules[1]


class BoundRoseTwice(StoppingRule):
    """A toy rule that the package does not know."""

    name = "bound rose twice"

    def is_met(self, progress):
        return len(set(progress.bound_history)) > 2

    def status(self, progress):
        return Status.FEASIBLE


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_new_stopping_rule_is_one_class(is_listed, monkeypatch):
    if not is_listed:
        sampled(monkeypatch)
    usual = solve(hydro_thermal.build(4, 3), "sddp").report
    monkeypatch.setattr(
        method, "stopping_rules", lambda task, graph: [*stopping_rules(task, graph), BoundRoseTwice()]
    )
    m = hydro_thermal.build(4, 3)
    report = solve(m, "sddp").report
    assert (report.status, report.stopping_rule) == ("feasible", "bound rose twice")
    assert 3 <= report.iterations < usual.iterations
    assert report.bound < usual.bound
    assert simulate(m, 5).failures == 0
