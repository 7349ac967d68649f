"""Chance constraints on blocks, and `branch_cut`, against enumeration of the scenario subsets."""

import functools
import pickle

import hydro_scheduling
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status
from hypothesis import given, strategies as st
from switched import KINDS, Supply

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    evaluate,
    expectation,
    scenario_values,
)
from pyomo_chance.algorithms.scenario_cuts.cuts import CutFamily
from pyomo_chance.algorithms.scenario_cuts.master import ScenarioMaster
from pyomo_chance.algorithms.scenario_cuts.projected import ProjectedSubproblem
from pyomo_chance.algorithms.scenario_cuts.projection import Projection
from pyomo_chance.algorithms.scenario_cuts.root import Root
from pyomo_chance.algorithms.scenario_cuts.search import CutSearch
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.engines import Settings


@functools.cache
def optimum(kind):
    return Supply(**KINDS[kind]).optimum()


def checked(problem, solver, **options):
    m = problem.model()
    results = solve(m, solver, **options)
    assert pyo.value(m.obj) == pytest.approx(results.report.objective, rel=1e-9)
    on = scenario_values(m.served)
    assert problem.weights @ on == pytest.approx(results.report.reliability["served"])
    assert problem.weights @ on >= problem.probability - 1e-9
    assert not scenario_values(m.normal.y)[~on].any()
    assert not scenario_values(m.normal.cost)[~on].any()
    flows = scenario_values(m.normal.y)[on]
    kept = problem.share[on, 1] if problem.random == "loss" else 1
    assert 0.7 * kept * flows[:, 1] + flows[:, 3] == pytest.approx(problem.demand[on, 1])
    return results


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sliced(2)
def test_each_kind_agrees_with_enumeration(kind):
    problem, best = Supply(**KINDS[kind]), optimum(kind)
    for solver in ("branch_cut", "extensive"):
        results = checked(problem, solver)
        assert status(results) == "optimal"
        assert (results.report.objective, results.report.bound) == pytest.approx((best, best), rel=2e-6)
    results = checked(problem, "pnd")
    assert status(results) == "locallyOptimal"
    assert 1 - 1e-6 <= results.report.objective / best <= 1.1


@pytest.mark.parametrize("separate", ["all", "group", "first"])
@pytest.mark.parametrize("cuts", ["big_m", "lifted"])
def test_the_papers_choices(cuts, separate):
    for kind in ("linear", "random recourse matrix", "tree", "recovery"):
        report = checked(Supply(**KINDS[kind]), "branch_cut", cuts=cuts, separate=separate).report
        assert (report.status, report.objective) == ("optimal", pytest.approx(optimum(kind), rel=1e-6))
    # The last kind needs cuts of its subproblems, and has no bound on the objective that counts as lifted.
    assert (report.cuts > 0, report.lifted_cuts > 0) == (True, cuts == "lifted")


@pytest.fixture
def separations(monkeypatch):
    """Each call of a subproblem with recourse: its point's switches, its groups, and its cuts."""
    calls, separate = [], ProjectedSubproblem.separate

    def watched(self, point, groups, *how):
        calls.append((point[self.requirement.switches], groups, separate(self, point, groups, *how)))
        return calls[-1][-1]

    monkeypatch.setattr(ProjectedSubproblem, "separate", watched)
    return calls


def test_each_way_to_separate_cuts_for_as_many_scenarios_as_it_says(separations):
    most = {}
    for separate in ("all", "group", "first"):
        separations.clear()
        checked(Supply(**KINDS["tree"]), "branch_cut", cuts="big_m", separate=separate)
        assert not any(isinstance(item, CutFamily) for *_, found in separations for item in found)
        counts = [(sum(len(c.scenarios) for c in found), len(groups)) for _, groups, found in separations]
        assert separate == "all" or all(cuts <= groups for cuts, groups in counts)
        most[separate] = max(counts)[0]
    assert most["all"] > most["group"] > most["first"] == 1


@pytest.mark.parametrize("fractional", [False, True, 1, np.True_])
def test_fractional_points_are_separated_only_on_request(fractional, separations, monkeypatch):
    # Without cuts at the root, all separation is left to the tree.
    monkeypatch.setattr(Root, "run_cut_rounds", lambda self, *_, **__: self.solve_relaxation())
    problem = Supply(0, 20, 0.7, "loss")
    report = checked(problem, "branch_cut", fractional=fractional).report
    assert report.objective == pytest.approx(solve(problem.model(), "extensive").report.objective, rel=1e-6)
    assert any(np.abs(on - np.round(on)).max() > 0.01 for on, *_ in separations) == fractional


@pytest.mark.parametrize("fractional", [None, False, 0, np.False_])
def test_fractional_points_of_the_root_are_separated_only_by_default(fractional, separations):
    checked(Supply(0, 20, 0.7, "loss"), "branch_cut", fractional=fractional)
    has_fractional_point = any(np.abs(on - np.round(on)).max() > 0.01 for on, *_ in separations)
    assert has_fractional_point == (fractional is None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"cuts": "lifted", "fractional": True}])
@pytest.mark.sliced(5)
def test_with_the_euclidean_projection_every_cut_comes_from_it(kind, options, monkeypatch):
    projected, project = [], Projection.cuts
    monkeypatch.setattr(
        Projection, "cuts", lambda *a, **k: projected.extend(cuts := project(*a, **k)) or cuts
    )
    report = checked(Supply(**KINDS[kind]), "branch_cut", projection="euclidean", **options).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum(kind), rel=1e-6))
    assert report.cuts <= sum(len(cuts.scenarios) for cuts in projected)
    assert report.projections > 0 or report.candidates == 0  # Some kinds are proven without any cut.


def test_the_projection_runs_on_the_hydro_example_only_on_request():
    data = hydro_scheduling.valley(3, (5, 3, 2, 1))
    ours, papers = (
        solve(hydro_scheduling.build(data, 0.7), "branch_cut", projection=p, rel_gap=1e-6).report
        for p in ("linear", "euclidean")
    )
    assert (ours.projections, papers.projections > 0, papers.status) == (0, True, "optimal")
    assert papers.objective == pytest.approx(ours.objective, rel=2e-6)


@pytest.mark.parametrize("kind", ["integer", "recovery", "curved tree"])
def test_gurobi_searches_the_tree(optional, kind):
    optional("gurobipy")
    report = checked(Supply(**KINDS[kind]), "branch_cut", mip_solver="gurobi", lp_solver="gurobi").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum(kind), rel=1e-6))


@given(
    seed=st.integers(0, 10**6),
    random=st.sampled_from(["demand", "yield", "loss"]),
    flags=st.lists(st.booleans(), min_size=6, max_size=6),
)
def test_random_models_agree_with_the_extensive_form(seed, random, flags):
    problem = Supply(seed, 12, 0.7, random, None, *flags)
    report = checked(problem, "branch_cut").report
    assert report.status == "optimal"
    assert report.objective == pytest.approx(solve(problem.model(), "extensive").report.objective, rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "recovery", "tree", "nothing may fail"])
def test_the_written_out_model(kind):
    m = pyo.TransformationFactory("chance.extensive").create_using(Supply(**KINDS[kind]).model())
    results = pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    assert results.problem.upper_bound == pytest.approx(optimum(kind))
    assert pyo.value(m.obj) == pytest.approx(optimum(kind))
    assert solve(m, "extensive").report.objective == pytest.approx(optimum(kind))


def example_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 1))
    m.s = ScenarioBlock()
    m.s.y = y = pyo.Var()
    m.limit = RandomParam(samples=[0.5, 0.5])
    m.s.first = pyo.Constraint(expr=m.x**2 + m.x + y**2 - y <= m.limit)
    m.s.second = pyo.Constraint(expr=m.x**2 + m.x * y + y**2 <= 1)
    m.c = ChanceConstraint(block=m.s, probability=0.5)
    m.obj = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def test_example_one_of_the_paper():
    master = ScenarioMaster(compile_model(example_one()).program, Settings())
    master.scenario_bounds.lower[0] = -2
    master.scenario_bounds.upper[0] = 1
    (cut,) = Projection(master, master.requirements[0], np.ones(1), Settings(), True).cuts(
        np.ones(master.width), np.array([0])
    )
    assert (cut.rows.linear.toarray()[0, 0], cut.rows.constant[0]) == pytest.approx((1, -0.5))
    assert solve(example_one(), "branch_cut").report.objective == pytest.approx(0.5)


def stock(demand, probability, most=10.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.d = RandomParam(samples=demand)
    m.s = ScenarioBlock()
    m.s.sent = pyo.Var(bounds=(1, most))
    m.s.have = pyo.Constraint(expr=m.s.sent <= m.x)
    m.s.need = pyo.Constraint(expr=m.s.sent >= m.d)
    m.c = ChanceConstraint(block=m.s, probability=probability)
    m.obj = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("solver", ["branch_cut", "extensive", "pnd"])
class TestEverySolver:
    def test_a_hopeless_scenario_only_uses_up_budget(self, solver):
        m = stock([2, 3, 50, 5, 4], 0.6)
        assert solve(m, solver).report.objective == pytest.approx(4)
        assert scenario_values(m.c).tolist() == [True, True, False, False, True]
        m.c.probability = 0.9
        assert status(solve(m, solver)) == "infeasible"

    def test_an_unbounded_model(self, solver):
        m = stock([2, 3, 5, 4], 0.7)
        m.free = pyo.Var()
        m.obj.set_value(m.x - m.free)
        assert status(solve(m, solver)) == "unbounded"

    def test_variables_count_as_zero_in_other_rows(self, solver):
        m = stock([2, 3, 5, 4], 0.5)
        m.fallback = pyo.Constraint(expr=m.s.sent + 0.5 * m.x >= 2.25)  # where it is off, x >= 4.5
        assert solve(m, solver).report.objective == pytest.approx(4.5)

    def test_a_block_of_plain_rows(self, solver):
        m = cover([2, 3, 5, 4], 0.75)
        m.enough.deactivate()
        m.s = ScenarioBlock()
        m.s.enough = pyo.Constraint(expr=m.x >= m.d)
        m.c = ChanceConstraint(block=m.s, probability=0.5)
        assert solve(m, solver).report.objective == pytest.approx(3)
        assert evaluate(m)["c"].failing_rows == {"s.enough": 0.5}

    def test_indexed_constraints_with_their_own_blocks(self, solver):
        m = pyo.ConcreteModel()
        m.site = pyo.Block(
            [0, 1], rule=lambda b, i: b.transfer_attributes_from(stock([[2, 3, 5, 4], [7, 9, 6, 8]][i], 0.5))
        )
        for b in m.site.values():
            b.del_component(b.c), b.del_component(b.obj)
        m.c = ChanceConstraint([0, 1], block=lambda m, i: m.site[i].s, probability={0: 0.5, 1: 0.75})
        m.obj = pyo.Objective(expr=sum(b.x + expectation(0.1 * b.s.sent) for b in m.site.values()))
        for m2 in (m.clone(), m):
            assert solve(m2, solver).report.objective == pytest.approx(3 + 8 + 0.1 * (5 + 21) / 4)
        assert [evaluate(m)[c].reliability for c in m.c.values()] == [0.5, 0.75]


def test_evaluate_solves_each_mode_anew():
    m = stock([2, 3, 5, 4], 0.5)
    m.r = ScenarioBlock()
    m.r.bought = pyo.Var(bounds=(0, 3))
    m.r.need = pyo.Constraint(expr=m.x + m.r.bought >= m.d)
    m.del_component(m.c)
    m.c = ChanceConstraint(block=m.s, recovery=m.r, probability=0.5)
    m.obj.set_value(m.x + expectation(0.1 * m.s.sent + 2 * m.r.bought))
    m.x.value = 3
    fresh = evaluate(m, {"d": [0.5, 2.5, 4, 5.5]})
    assert (fresh["c"].reliability, fresh["recourse"].reliability) == (0.5, 1)
    assert fresh.objective.values == pytest.approx([3.1, 3.25, 5, 8])
    assert evaluate(m, {"d": [2, 7]})["recourse"].reliability == 0.5
    assert "s is on, or else r" in printed(m.c)
    twin = pickle.loads(pickle.dumps(m))
    assert twin.c.recovery is twin.r
    assert solve(
        pyo.TransformationFactory("chance.scenario").create_using(m), "branch_cut"
    ).report.objective == pytest.approx(5.35)
    assert solve(
        pyo.TransformationFactory("chance.mean").create_using(m), "extensive"
    ).report.objective == pytest.approx(3.85)


def test_a_variable_without_a_derivable_bound_is_named():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.a = RandomParam(samples=[1, 1, -1, -1])
    m.c = ChanceConstraint(expr=m.a * m.x >= m.y + 1, probability=0.5)
    m.obj = pyo.Objective(expr=m.y)
    with pytest.raises(UnsupportedModelError, match=r"variable 'x', which has no (lower|upper) bound"):
        solve(m, "branch_cut")


@pytest.mark.parametrize("engine", ["scip", "gurobi"])
def test_an_exception_in_a_callback_reaches_the_user(optional, monkeypatch, engine):
    optional({"scip": "pyscipopt", "gurobi": "gurobipy"}[engine])
    monkeypatch.setattr(CutSearch, "separate_candidate", lambda *_: 1 / 0)
    m = Supply(integer=True).model()
    with pytest.raises(ZeroDivisionError):
        solve(m, "branch_cut", mip_solver=engine)
    assert m.x[0].value is None


def test_at_a_time_limit_both_bounds_are_valid():
    returns = np.random.default_rng(0).normal(1.05, 0.1, (150, 8))
    m = pyo.ConcreteModel()
    m.x, m.t, m.r = pyo.Var(range(8), bounds=(0, 1)), pyo.Var(), RandomParam(range(8), samples=returns)
    m.all = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.c = ChanceConstraint(expr=m.t <= sum(m.r[a] * m.x[a] for a in m.x), probability=0.95)
    m.obj = pyo.Objective(expr=m.t, sense=pyo.maximize)
    whole = solve(m, "branch_cut").report
    assert whole.status == "optimal"
    for share in (0.05, 0.3, 0.7):
        problem = solve(m, "branch_cut", time_limit=share * whole.seconds).problem
        assert problem.lower_bound - 1e-7 <= whole.objective <= problem.upper_bound + 1e-7


@pytest.mark.long
def test_hydro_scheduling_agrees_with_the_extensive_form():
    data = hydro_scheduling.valley(2, (2, 1, 2, 2))
    exact = solve(hydro_scheduling.build(data, 0.7), "extensive", rel_gap=1e-6).report.objective
    m = hydro_scheduling.build(data, 0.7)
    assert solve(m, "branch_cut").report.objective == pytest.approx(exact, rel=2e-6)
    assert evaluate(m)["reliable"].reliability >= 0.75
    stepped = hydro_scheduling.build(data, 0.75, price="step")
    exact = solve(stepped, "extensive", rel_gap=1e-4).report.objective
    assert solve(stepped, "branch_cut", heuristic=True).report.objective == pytest.approx(exact, rel=5e-3)


class TestHeuristic:
    def test_integer_recourse(self):
        m = stock([2.5, 3.5, 5.5, 4.5], 0.75)
        m.s.sent.domain = pyo.Integers
        for solver in ("branch_cut", "pnd"):
            with pytest.raises(UnsupportedModelError, match=r"'s.sent' is integer.*heuristic=True"):
                solve(m, solver)
        report = solve(m, "branch_cut", heuristic=True).report
        assert (report.status, report.objective, report.bound) == ("feasible", pytest.approx(5), -np.inf)
        assert solve(m, "extensive").report.objective == pytest.approx(5)

    def test_nonconvex_recourse(self):
        m = stock([4, 9, 25, 16], 0.75)
        m.s.need.set_value(m.s.sent**2 >= m.d)
        with pytest.raises(UnsupportedModelError, match=r"'s.need' is not convex"):
            solve(m, "branch_cut")
        report = solve(m, "branch_cut", heuristic=True).report
        assert (report.status, report.objective) == ("feasible", pytest.approx(4))


def test_bad_declarations():
    m = stock([1, 2], 0.5)
    m.plain = pyo.Block()
    with pytest.raises(ModelError, match=r"'bad' needs a ScenarioBlock.*'plain'"):
        m.bad = ChanceConstraint(block=m.plain, probability=0.5)
    with pytest.raises(ModelError, match="recovery= needs block="):
        ChanceConstraint(expr=m.x >= m.d, recovery=m.s, probability=0.5)
    with pytest.raises(ModelError, match="mip_solver='highs' does not allow"):
        solve(m, "branch_cut", mip_solver="highs")
    with pytest.raises(UnsupportedModelError, match=r"chance.cvar cannot approximate.*branch_cut"):
        pyo.TransformationFactory("chance.cvar").apply_to(m)
    m.twice = ChanceConstraint(block=m.s, probability=0.5)
    with pytest.raises(ModelError, match=r"'twice' switches ScenarioBlock 's', which 'c' switches already"):
        solve(m, "branch_cut")
    m.del_component(m.twice)
    m.s.inner = ChanceConstraint(expr=m.x >= m.d, probability=0.5)
    with pytest.raises(ModelError, match=r"'s.inner' lies inside ScenarioBlock 's'"):
        solve(m, "branch_cut")
