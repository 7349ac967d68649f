"""Branch-and-fix coordination, against enumeration of the binaries."""

import functools

import day_ahead
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status
from problems import case
from quadratic_cases import KINDS, quadratic_case

from pyomo_chance import ModelError, RandomParam, ScenarioBlock, UnsupportedModelError, cvar, expectation
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core.clock import Clock
from pyomo_chance.engines import Settings
from pyomo_chance.methods.bfc import nodes
from pyomo_chance.methods.bfc.relaxations import QuadraticRelaxation
from pyomo_chance.methods.bfc.structure import Structure


@functools.cache
def optimum(kind, seed):
    return quadratic_case(kind, seed).optimum()


@pytest.fixture
def by_benders(monkeypatch):
    """Treat even a tiny model as too large to solve in one piece."""
    monkeypatch.setattr(nodes, "MAX_EXTENSIVE_TERMS", 0)


def check(kind, seed, solver="bfc", **options):
    """Assert that a solver proves the optimum that enumeration finds, and return its report."""
    m = quadratic_case(kind, seed).model()
    results = solve(m, solver, **options)
    assert status(results) == "optimal"
    assert pyo.value(m.obj) == pytest.approx(optimum(kind, seed), rel=1e-6)
    assert results.report.bound == pytest.approx(optimum(kind, seed), rel=2e-6)
    return results.report


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clusters", [1, 2, 5])
@pytest.mark.parametrize("bound", ["qp", "outer", "perspective"])
@pytest.mark.sliced(5)
def test_each_bound_agrees_with_enumeration(kind, clusters, bound):
    if (kind, bound) == ("linear", "perspective"):
        with pytest.raises(ModelError, match=r"semicontinuous.*'outer'"):
            check(kind, 0, bound=bound)
    else:
        report = check(kind, clusters, clusters=clusters, bound=bound)
        assert (report.clusters, report.relaxation) == (clusters, bound)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"bound": "outer", "clusters": 2}])
@pytest.mark.sliced(3)
def test_coupling_by_benders_agrees_with_enumeration(kind, options, by_benders):
    check(kind, 3, **options)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "cross" not in kind and kind != "singular"])
def test_gbd_with_perspective_cuts_agrees_with_enumeration(kind):
    check(kind, 4, "gbd")


def test_some_choices_really_are_infeasible():
    costs = np.array(list(quadratic_case("some choices infeasible", 1).costs()))
    assert 2 <= np.isinf(costs).sum() < len(costs)


def test_the_cost_may_be_convex_on_average_only():
    m = pyo.ConcreteModel()
    m.d = pyo.Var(domain=pyo.Binary)
    m.x = pyo.Var(bounds=(-4, 4))
    m.r = RandomParam(samples=[0.0, 0.0, 0.0, 3.0])
    m.later = ScenarioBlock()
    m.later.y = pyo.Var()
    y = m.later.y
    m.gate = pyo.Constraint(expr=m.x <= 4 * m.d)
    m.obj = pyo.Objective(expr=0.1 * m.d + m.x**2 - m.x + expectation(m.r * m.x * y + y**2))
    # y = -r x / 2 leaves 7/16 x^2 - x.
    assert solve(m, "bfc").report.objective == pytest.approx(0.1 - 4 / 7)
    m.r.samples = [0.0, 0.0, 0.0, 5.0]
    with pytest.raises(UnsupportedModelError, match=r"'obj' is not convex.*'extensive'"):
        solve(m, "bfc")


def test_perspective_cuts_raise_the_root_bound_and_clusters_are_used(monkeypatch):
    root_bounds = []
    solve_relaxed = nodes.NodeProblems.solve_relaxed

    def recording(problems, lower, upper, is_root):
        solution, penalties = solve_relaxed(problems, lower, upper, is_root)
        if is_root:
            root_bounds.append(solution.bound)
        return solution, penalties

    monkeypatch.setattr(nodes.NodeProblems, "solve_relaxed", recording)
    m = day_ahead.build(day_ahead.sample_prices(6, hours=3))
    strong = solve(m, "bfc", bound="perspective", clusters=2).report
    weak = solve(m, "bfc", bound="outer", clusters=2).report
    assert strong.objective == pytest.approx(weak.objective, rel=1e-6)
    assert strong.objective == pytest.approx(solve(m, "extensive").report.objective, rel=1e-6)
    strong_bound, weak_bound = root_bounds
    assert strong_bound > weak_bound + 0.01 * abs(weak_bound)
    assert strong.pairs == len(m.on)
    assert weak.cluster_solves > 0


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "linear"])
def test_no_penalty_exceeds_the_rise_that_fixing_its_binary_brings(kind):
    program = compile_model(quadratic_case(kind, 1).model()).program
    problem = Structure(program).cluster_problem(np.arange(program.scenarios.size))
    relaxation = QuadraticRelaxation(problem, Settings())
    lower = problem.linear.lower
    upper = problem.linear.upper
    root = relaxation.solve(lower, upper)
    binaries = np.flatnonzero(problem.linear.integer & (upper == 1))
    penalties = relaxation.penalties(root)
    assert penalties.max() > 1e-3
    for values in np.ndindex(*[2] * len(binaries)):
        low = lower.copy()
        high = upper.copy()
        low[binaries] = values
        high[binaries] = values
        assert relaxation.solve(low, high).cost >= root.cost + penalties[values, binaries].sum() - 1e-7


def test_penalties_spare_nodes(monkeypatch):
    m = day_ahead.build(day_ahead.sample_prices(6, hours=4))
    with_penalties = solve(m, "bfc", bound="qp").report
    monkeypatch.setattr(QuadraticRelaxation, "penalties", lambda _, solution: np.zeros((2, len(solution.x))))
    without = solve(m, "bfc", bound="qp").report
    assert with_penalties.objective == pytest.approx(without.objective, rel=1e-6)
    assert with_penalties.nodes < without.nodes


def test_both_bounds_are_valid_whenever_it_is_stopped(monkeypatch):
    best = optimum("diagonal", 2)
    seen = set()
    for calls in range(0, 90, 6):
        left = iter(range(calls, 0, -1))
        monkeypatch.setattr(Clock, "remaining", property(lambda _, left=left: 100.0 * bool(next(left, 0))))
        results = solve(quadratic_case("diagonal", 2).model(), "bfc", bound="outer")
        assert results.problem.lower_bound - 1e-6 <= best <= results.problem.upper_bound + 1e-6
        seen.add((status(results), results.report.objective is None))
    assert {("maxTimeLimit", True), ("maxTimeLimit", False)} <= seen


@pytest.mark.parametrize("large", [False, True])
def test_infeasible_and_unbounded(large, request):
    if large:
        request.getfixturevalue("by_benders")
    m = quadratic_case("diagonal").model()
    m.later.too_much = pyo.Constraint(expr=sum(m.later.y.values()) >= 100)
    assert status(solve(m, "bfc")) == "infeasible"
    m.later.too_much.deactivate()
    m.free = pyo.Var()
    m.obj.expr += m.free
    assert status(solve(m, "bfc")) == "unbounded"


def test_refusals_name_a_method_that_fits():
    def refused(change, message):
        m = quadratic_case("diagonal").model()
        change(m)
        with pytest.raises(UnsupportedModelError, match=message):
            solve(m, "bfc")

    refused(
        lambda m: setattr(m.later.y[0], "domain", pyo.Integers), r"'later.y\[0\]' is integer.*'extensive'"
    )
    refused(lambda m: m.obj.set_value(expectation(-(m.later.y[0] ** 2))), r"not convex.*'extensive'")
    refused(lambda m: m.obj.set_value(m.x[0] * m.x[1] + expectation(m.later.y[0])), r"not convex")
    refused(lambda m: m.obj.set_value(expectation(pyo.exp(m.later.y[0]))), r"not quadratic.*'gbd'")
    refused(lambda m: m.obj.set_value(cvar(m.later.y[0], 0.5)), r"cvar.*'gbd'")
    refused(lambda m: m.later.rows.add(m.later.y[0] ** 2 <= 9), r"'later.rows\[9\]' is not linear")
    with pytest.raises(UnsupportedModelError, match=r"ChanceConstraint.*'pnd'"):
        solve(case("joint rows").model(), "bfc")


@pytest.mark.parametrize("options", [{"clusters": 0}, {"clusters": 1.5}, {"bound": "best"}])
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        solve(quadratic_case("diagonal").model(), "bfc", **options)
