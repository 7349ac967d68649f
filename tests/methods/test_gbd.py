"""Two-stage models, against an extensive form written for SciPy and against closed forms."""

import convex_recourse
import farmer
import numpy as np
import pyomo.environ as pyo
import pytest
import waste_transfer
from helpers import printed, solve, status, vector
from hypothesis import given, strategies as st
from staged import TwoStage

from pyomo_chance import (
    ChanceConstraint,
    CVaRObjective,
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
    scenario_values,
    stochastic_value,
)
from pyomo_chance.algorithms.benders.oracle import BendersOracle

OPTIONS = [
    {},
    {"cuts": "single"},
    {"cuts": "multi"},
    {"cuts": 3, "stabilize": False},
    {"warm_start": "ev"},
    {"warm_start": "ws"},
    {"warm_start": "none"},
    {"warm_start": "none", "stabilize": False},
]


def check(case, solver, **options):
    """Assert that a solver finds the optimum that SciPy finds, or the same infeasibility."""
    m = case.model()
    expected = case.optimum()
    results = solve(m, solver, **options)
    if expected is None:
        assert status(results) == "infeasible"
        return
    assert status(results) == "optimal"
    for objective in (
        results.problem.lower_bound,
        results.problem.upper_bound,
        pyo.value(m.obj),
        evaluate(m).objective_value,
    ):
        assert objective == pytest.approx(expected, rel=1e-6)


@given(
    seed=st.integers(0, 10**6),
    random=st.sampled_from(["h", "T", "q", "u", "hT", "hq", "W", "hTWqu"]),
    complete=st.booleans(),
    integer=st.booleans(),
    sense=st.sampled_from([1, -1]),
    weights=st.sampled_from([(1, 0), (1, 0), (0, 1), (1, 2)]),
    options=st.sampled_from(OPTIONS),
)
def test_random_linear_models(seed, random, complete, integer, sense, weights, options):
    case = TwoStage(seed, random, 12, complete, integer, sense, *weights)
    check(case, "gbd", **options)
    check(case, "extensive")
    check(case, "cvar_reduction")


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("sense", [1, -1])
def test_each_option_with_incomplete_recourse(options, sense):
    assert TwoStage(1, "hTq", complete=False).optimum() is not None
    check(TwoStage(1, "hTq", complete=False, sense=sense), "gbd", **options)


@pytest.mark.parametrize("random", ["hT", "q", "hqu"])
def test_bases_settle_most_scenarios(random):
    case = TwoStage(0, random, size=400)
    report = solve(case.model(), "gbd").report
    assert report.objective == pytest.approx(case.optimum(), rel=1e-6)
    assert report.engine_solves < 0.25 * 400 * report.evaluations


@pytest.mark.parametrize("options", [{"rule": "paper"}, {"b": 1.5, "delta_b": 1}])
@pytest.mark.parametrize(("complete", "mean_weight"), [(True, 0), (False, 0), (True, 1)])
def test_the_paper_rule_with_recourse(options, complete, mean_weight):
    check(
        TwoStage(1, "hq", 40, complete, mean_weight=mean_weight, cvar_weight=1), "cvar_reduction", **options
    )


@pytest.mark.parametrize(
    "options",
    [{"lp_solver": "gurobi"}, {"mip_solver": "gurobi"}, {"mip_solver": "highs"}, {"mip_solver": "scip"}],
)
def test_named_engines(options, optional, monkeypatch):
    optional("gurobipy" if "gurobi" in options.values() else "highspy")
    monkeypatch.setattr("pyomo_chance.algorithms.benders.search.MAX_ROUNDS_BEFORE_TREE", 0)
    check(TwoStage(1, "hq", complete=False, integer=True), "gbd", warm_start="none", **options)


@pytest.mark.parametrize("mip_solver", ["scip", "gurobi"])
def test_an_error_in_a_callback_reaches_the_user(mip_solver, optional, monkeypatch):
    optional("gurobipy" if mip_solver == "gurobi" else "pyscipopt")
    monkeypatch.setattr("pyomo_chance.algorithms.benders.search.MAX_ROUNDS_BEFORE_TREE", 0)
    evaluate_point = BendersOracle._evaluate

    def fail_in_the_tree(self, x, is_integral):
        if is_integral and x.any() and self.num_evaluations > 2:
            raise ZeroDivisionError
        return evaluate_point(self, x, is_integral)

    monkeypatch.setattr(BendersOracle, "_evaluate", fail_in_the_tree)
    with pytest.raises(ZeroDivisionError):
        solve(waste_transfer.build(15, 3, 2, 5), "gbd", warm_start="none", mip_solver=mip_solver)


def newsvendor(demand, price=3.0, nodes=None, domain=pyo.Reals):
    """Return a newsvendor model whose first stage is free, so the first master is unbounded."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.d = RandomParam(samples=demand)
    m.s = ScenarioBlock(nodes=nodes)
    m.s.sold = pyo.Var(domain=domain)
    m.s.stock = pyo.Constraint(expr=m.s.sold <= m.x)
    m.s.demand = pyo.Constraint(expr=m.s.sold <= m.d)
    m.obj = pyo.Objective(expr=expectation(price * m.s.sold) - m.x, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("options", OPTIONS)
def test_an_unbounded_first_master(options):
    demand = 1e4 + np.arange(10.0)
    m = newsvendor(demand)
    solve(m, "gbd", rel_gap=1e-10, **options)
    assert m.x.value == pytest.approx(demand[6])
    assert scenario_values(m.s.sold) == pytest.approx(np.minimum(demand, demand[6]))


@pytest.mark.parametrize(("solver", "options"), [("extensive", {}), *(("gbd", o) for o in OPTIONS)])
def test_infeasible_and_unbounded_models(solver, options):
    assert status(solve(newsvendor([1, 2], price=0.5), solver, **options)) == "unbounded"
    m = newsvendor([1, 2, 9])
    m.s.all = pyo.Constraint(expr=m.s.sold >= m.d)
    m.x.setub(5)
    assert status(solve(m, solver, **options)) == "infeasible"
    m = newsvendor([1, 2])
    m.s.stock.deactivate()
    m.s.demand.deactivate()
    m.x.setlb(0)
    assert status(solve(m, solver, **options)) == "unbounded"


def test_an_invalid_ev_cut_changes_nothing():
    """With random costs the mean scenario is pessimistic: here its value is 1, and the optimum 0."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.q = RandomParam(range(2), samples=[[0, 2], [2, 0]])
    m.s = ScenarioBlock()
    m.s.y = pyo.Var(range(2), bounds=(0, None))
    m.s.need = pyo.Constraint(expr=m.x + m.s.y[0] + m.s.y[1] >= 1)
    m.obj = pyo.Objective(expr=1.5 * m.x + expectation(m.q[0] * m.s.y[0] + m.q[1] * m.s.y[1]))
    report = solve(m, "gbd", warm_start="ev").report
    assert (report.objective, report.bound, report.warm_start_bound) == pytest.approx((0, 0, None))
    assert "EV cut was left out" in report.notes[0]


def test_an_unproven_ev_cut_is_tried_and_kept_where_it_holds():
    """In the thesis' Example 1 the data multiply the recourse, so Jensen's inequality does not apply."""
    data = convex_recourse.first_data(200)
    plain = solve(convex_recourse.first(*data), "gbd").report
    cut = solve(convex_recourse.first(*data), "gbd", warm_start="ev").report
    mean = solve(
        pyo.TransformationFactory("chance.mean").create_using(convex_recourse.first(*data)), "extensive"
    )
    assert (cut.status, cut.notes) == ("optimal", [])
    assert cut.objective == pytest.approx(plain.objective, rel=1e-6)
    assert cut.warm_start_bound == pytest.approx(mean.report.objective, rel=1e-6)


def test_a_cold_start_finds_a_first_point_inside_nonlinear_rows():
    data = convex_recourse.first_data(50)
    warm = solve(convex_recourse.first(*data), "gbd").report
    cold = solve(convex_recourse.first(*data), "gbd", warm_start="none").report
    assert (cold.status, cold.objective) == ("optimal", pytest.approx(warm.objective, rel=1e-6))


def test_a_recourse_var_has_no_value_but_its_risk_measures_do():
    m = farmer.build()
    solve(m, "gbd")
    variable = next(v for v in m.component_data_objects(pyo.Var) if v.parent_block() is not m)
    with pytest.raises(ValueError, match="No value"):
        pyo.value(variable)
    assert pyo.value(expectation(variable)) == pytest.approx(scenario_values(variable).mean())


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("stabilize", [False, True])
def test_an_ev_cut_that_hides_the_optimum_is_never_reported_as_a_bound(domain, stabilize):
    """At the mean price the best order is 10, for a cost of 10. In truth it is 0, for a cost of 5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), domain=domain)
    m.price = RandomParam(range(2), samples=[[0.5, 9], [9, 0.5]])
    m.s = ScenarioBlock()
    m.s.y = pyo.Var(range(2), bounds=(0, None))
    m.s.need = pyo.Constraint(expr=m.x + m.s.y[0] + m.s.y[1] >= 10)
    m.obj = pyo.Objective(expr=m.x + expectation(m.price[0] * m.s.y[0] + m.price[1] * m.s.y[1]))
    report = solve(m, "gbd", warm_start="ev", stabilize=stabilize).report
    assert (report.status, report.objective, report.warm_start_bound) == ("optimal", pytest.approx(5), None)
    assert max(step.bound for step in report.progress) <= 5 + 1e-9
    assert "EV cut was left out" in report.notes[0]


class TestFarmer:
    """The farmer's problem, whose values are known."""

    def test_values(self):
        m = farmer.build()
        before = printed(m)
        value = stochastic_value(m)
        assert printed(m) == before
        values = (
            value.recourse_problem,
            value.wait_and_see,
            value.expected_value,
            value.eev,
            value.evpi,
            value.vss,
        )
        assert values == pytest.approx((108390, 115405.56, 118600, 107240, 7015.56, 1150), abs=0.01)

    def test_warm_start_cuts(self):
        bounds = [solve(farmer.build(), "gbd", warm_start=w).report.warm_start_bound for w in ("ev", "ws")]
        assert bounds == pytest.approx([118600, 115405.56], abs=0.01)

    def test_recourse_values_follow_the_first_stage(self):
        m = farmer.build()
        solve(m, "gbd")
        twin = m.clone()
        assert scenario_values(twin.year.sell)[:, 0] == pytest.approx([310, 225, 140])
        m.acres.set_values({"wheat": 120, "corn": 80, "beets": 300})
        assert scenario_values(m.profit) == pytest.approx([148000, 118600, 55120])
        assert (pyo.value(m.profit), pyo.value(twin.profit)) == pytest.approx((107240, 108390))
        assert evaluate(m, {"yields": [farmer.MEAN_YIELD]}).objective_value == pytest.approx(118600)

    @pytest.mark.parametrize(("name", "expected"), [("extensive", 108390), ("mean", 118600)])
    def test_transformations(self, name, expected):
        m = pyo.TransformationFactory(f"chance.{name}").create_using(farmer.build())
        pyo.SolverFactory("highs").solve(m)
        assert pyo.value(m.profit) == pytest.approx(expected)
        assert solve(m, "extensive").report.objective == pytest.approx(expected)
        if name == "extensive":
            assert m.chance_extensive.recourse["year.sell[wheat]", 2].value == pytest.approx(140)
            assert evaluate(m).objective.mean == pytest.approx(expected)

    def test_many_scenarios_start_from_a_sample(self):
        m = farmer.build(farmer.sample_yields(5000))
        assert solve(m, "gbd").report.objective == pytest.approx(
            solve(m, "extensive").report.objective, rel=2e-7
        )


def test_nonconvex_recourse_is_refused():
    m = newsvendor([1, 2])
    m.s.bad = pyo.Constraint(expr=m.s.sold * m.x <= 3)
    with pytest.raises(UnsupportedModelError, match=r"'s.bad' is not convex.*extensive"):
        solve(m, "gbd")


def test_waste_transfer():
    m = waste_transfer.build(15, 3, 2, 8)
    assert solve(m, "gbd").report.objective == pytest.approx(solve(m, "extensive").report.objective, rel=1e-6)


def test_at_a_time_limit_both_bounds_are_valid(monkeypatch):
    evaluate_point = BendersOracle._evaluate

    def run_out(self, x, is_integral):
        if self.num_evaluations == 3:
            self._settings.clock.limit = 0.0
        return evaluate_point(self, x, is_integral)

    monkeypatch.setattr(BendersOracle, "_evaluate", run_out)
    m = farmer.build()
    results = solve(m, "gbd", time_limit=1000)
    assert status(results) == "maxTimeLimit"
    assert pyo.value(m.profit) == pytest.approx(results.problem.lower_bound)
    assert results.problem.lower_bound < 108390 < results.problem.upper_bound


class TestOnlyExtensive:
    """Models that a decomposition method refuses, and the methods that solve them."""

    def test_trees(self):
        m = newsvendor([1, 2, 5, 6], nodes=["low", "low", "high", "high"])
        with pytest.raises(UnsupportedModelError, match=r"ScenarioBlock 's'.*extensive"):
            solve(m, "gbd")
        assert solve(m, "extensive").report.objective == pytest.approx(3 * (1 + 5) / 2 - 5)
        assert scenario_values(m.s.sold) == pytest.approx([1, 1, 5, 5])
        m.x.value = 3
        assert evaluate(m).objective.values == pytest.approx([0, 0, 6, 6])
        with pytest.raises(ModelError, match="nodes="):
            evaluate(m, {"d": [1, 2]})
        with pytest.raises(ModelError, match=r"nodes=.* has 3"):
            solve(newsvendor([1, 2], nodes=[0, 0, 1]), "extensive")

    def test_three_stages(self):
        m = newsvendor([1, 2, 5, 6], nodes=[0, 0, 1, 1])
        m.last = ScenarioBlock()
        m.last.sold = pyo.Var(bounds=(0, None))
        m.last.stock = pyo.Constraint(expr=m.s.sold + m.last.sold <= m.x)
        m.last.demand = pyo.Constraint(expr=m.s.sold + m.last.sold <= m.d)
        m.obj.expr += expectation(2 * m.last.sold)
        assert solve(m, "extensive").report.objective == pytest.approx(4 + 2 / 4)
        plain = pyo.TransformationFactory("chance.extensive").create_using(m)
        assert len(plain.chance_extensive.recourse) == 2 + 4

    def test_integer_recourse(self):
        m = newsvendor([1.5, 2.5], domain=pyo.Integers)
        with pytest.raises(UnsupportedModelError, match=r"'s.sold' is integer.*extensive"):
            solve(m, "bfc")
        for solver in ("gbd", "ph", "extensive"):
            assert solve(m, solver).report.objective == pytest.approx(2.5)
        m.obj.deactivate()
        m.risk = CVaRObjective(expr=3 * m.s.sold - m.x, level=0.5, sense=pyo.maximize)
        assert solve(m, "cvar_reduction").report.objective == pytest.approx(2)

    def test_rows_that_tie_the_scenarios_together(self):
        m = newsvendor([1, 2, 5, 6])
        m.s.lost = pyo.Var()
        m.s.loss = pyo.Constraint(expr=m.s.lost >= m.d - m.s.sold)
        m.service = pyo.Constraint(expr=expectation(m.s.lost) <= 0.1)
        with pytest.raises(UnsupportedModelError, match=r"ties the scenarios together.*extensive"):
            solve(m, "gbd")
        solve(m, "extensive")
        assert m.x.value == pytest.approx(5.6)

    def test_a_chance_constraint_on_recourse(self):
        m = newsvendor([1, 2, 5, 6], price=1.2)
        m.x.bounds = (0, 10)
        m.s.sold.bounds = (0, 10)
        m.served = ChanceConstraint(expr=m.s.sold >= m.d, probability=0.75)
        for solver in ("gbd", "cvar_reduction", "bernstein"):
            with pytest.raises(UnsupportedModelError, match="branch_cut"):
                solve(m, solver)
        for solver in ("extensive", "branch_cut", "pnd"):
            assert solve(m, solver).report.reliability == {"served": 0.75}
            assert vector(m.x) == pytest.approx([5])
        assert evaluate(m, {"d": [1, 4, 7, 9]})["served"].reliability == 0.5


def test_bare_recourse_in_an_objective():
    m = newsvendor([1, 2])
    m.obj.set_value(m.s.sold)
    with pytest.raises(ModelError, match=r"'obj' depends on recourse.*expectation"):
        solve(m, "gbd")


def test_stochastic_value_when_the_mean_plan_has_no_recourse():
    m = newsvendor([1, 5])
    m.s.all = pyo.Constraint(expr=m.s.sold >= m.d)
    value = stochastic_value(m)
    assert (value.recourse_problem, value.wait_and_see, value.eev, value.vss) == pytest.approx(
        (4, 6, -np.inf, np.inf)
    )
    m.obj.set_value(-cvar(-m.s.sold, 0.5))
    with pytest.raises(UnsupportedModelError, match="cvar in Objective 'obj'"):
        stochastic_value(m)
