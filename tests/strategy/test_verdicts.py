"""What becomes of a method's false claims, and true ones in awkward units."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve

from pyomo_chance import CVaRObjective, RandomParam, ScenarioBlock, cvar, expectation
from pyomo_chance.core import EngineError, Report, Status
from pyomo_chance.program import Outcome

DEMAND = np.arange(1.0, 11)


def misled(model, lie, times=99, **options):
    """Solve with a method whose outcome is falsified in its first runs."""
    solver, runs = pyo.SolverFactory("extensive"), iter(range(99))
    run = solver.method.run
    solver.method = replace(
        solver.method, run=lambda task: lie(run(task)) if next(runs) < times else run(task)
    )
    return solver.solve(model, **options).report


def breaks_down(found):
    raise EngineError("HiGHS is on strike.")


LIES = {
    "a gap": (lambda found: replace(found, bound=0.99 * found.bound), "feasible", "relative gap of 0.01"),
    "no bound": (lambda found: replace(found, bound=-np.inf), "feasible", "The proof stops"),
    "a bound beyond": (lambda found: replace(found, bound=1.01 * found.bound), "feasible", "withdrawn"),
    "a broken row": (lambda found: replace(found, x=0.99 * found.x), "error", "failed the recheck"),
    "unbounded": (lambda found: Outcome(Status.UNBOUNDED, Report()), "feasible", "no ray"),
    "a breakdown": (breaks_down, "noSolution", "on strike"),
}


@pytest.mark.parametrize("name", LIES)
def test_a_claim_that_always_fails_is_weakened_with_a_note(name):
    lie, status, note = LIES[name]
    report = misled(cover(DEMAND, 0.8), lie)
    assert report.status == status
    assert note in " ".join(report.notes)
    assert report.bound <= 8


@pytest.mark.parametrize(
    "lie", [*(lie for lie, *_ in LIES.values()), lambda _: Outcome(Status.INFEASIBLE, Report())]
)
def test_a_claim_that_fails_once_is_mended_by_another_attempt(lie):
    report = misled(cover(DEMAND, 0.8), lie, times=1)
    assert (report.status, report.objective, report.bound, report.notes) == (
        "optimal",
        8,
        pytest.approx(8),
        [],
    )


def test_an_infeasibility_that_no_second_solve_confirms_is_not_reported():
    claims = iter([Status.INFEASIBLE])
    report = misled(cover(DEMAND, 0.8), lambda _: Outcome(next(claims, Status.FAILED), Report()))
    assert report.status == "noSolution"
    assert "no second one" in report.notes[0]


def test_the_variables_own_values_can_refute_a_bound():
    def dearer(found):
        return replace(found, x=1.25 * found.x, bound=1.25 * found.bound)

    m = cover(DEMAND, 0.8)
    m.x.value = 9.0
    report = misled(m, dearer)
    assert (report.status, report.bound) == ("feasible", -np.inf)


def newsvendor(factor=1.0, constant=0.0, upper=None):
    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(bounds=(0, upper)), RandomParam(samples=np.arange(1.0, 101))
    m.day = ScenarioBlock()
    m.day.short = pyo.Var(bounds=(0, upper))
    m.day.met = pyo.Constraint(expr=m.order + m.day.short >= m.demand)
    m.obj = CVaRObjective(expr=factor * (m.order + 1.6 * m.day.short + constant), level=0.5)
    demands = np.arange(51.0, 101)
    return m, min(x + 1.6 * np.maximum(demands - x, 0).mean() for x in demands)


@pytest.mark.parametrize("solver", ["gbd", "cvar_reduction", "extensive", "branch_cut"])
@pytest.mark.parametrize(("factor", "constant", "upper"), [(1e-12, 0, 200), (1e9, 0, 1e9), (1e-9, 1e7, None)])
def test_a_cvar_in_any_units(solver, factor, constant, upper):
    m, optimum = newsvendor(factor, constant, upper)
    report = solve(m, solver).report
    assert (report.status, report.objective / factor - constant) == ("optimal", pytest.approx(optimum))


def test_a_constant_does_not_loosen_the_gap():
    answers = [solve(newsvendor(constant=c)[0], "gbd", rel_gap=1e-3).report.objective - c for c in (0, 1e6)]
    assert answers == pytest.approx([newsvendor()[1]] * 2, rel=1e-3)


def test_a_constant_that_cancels_the_cost_leaves_the_gap_relative_to_what_is_left():
    m, optimum = newsvendor(constant=-80)
    report = solve(m, "gbd", rel_gap=0.05).report
    assert report.status == "optimal"
    assert (
        report.bound
        <= optimum - 80 + 1e-9
        <= report.objective + 2e-9
        <= report.bound + 0.05 * abs(report.objective) + 3e-9
    )


@pytest.mark.parametrize("solver", ["pnd", "extensive", "gbd"])
def test_a_large_bound_that_binds_is_kept(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(bounds=(0, 1e9)), pyo.Var(bounds=(0, 1e9)), RandomParam(samples=DEMAND)
    m.row, m.obj = pyo.Constraint(expr=m.x + m.y >= m.d), pyo.Objective(expr=m.x - m.y)
    assert (solve(m, solver).report.status, m.x.value, m.y.value) == ("optimal", 0, 1e9)


@pytest.mark.parametrize("solver", ["pnd", "branch_cut", "extensive", "sl1qp"])
def test_variables_far_below_any_absolute_tolerance(solver):
    report = solve(cover(1e-11 * DEMAND, 0.8), solver).report
    assert (report.objective * 1e11, report.reliability) == (pytest.approx(8, rel=0.01), {"enough": 0.8})


def test_a_cvar_of_huge_amounts_may_be_bounded_by_zero():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(), RandomParam(samples=DEMAND / 7)
    m.row, m.obj = pyo.Constraint(expr=cvar(3e9 * (m.d - m.x), 0.7) <= 0), pyo.Objective(expr=m.x)
    assert solve(m, "extensive").report.objective == pytest.approx(9 / 7)


def test_a_small_quadratic_recourse_cost_is_proven():
    m, gains = pyo.ConcreteModel(), np.array([-0.02, -0.01, 0.01, 0.03])
    m.x, m.gain = pyo.Var(bounds=(0.5, 1)), RandomParam(samples=gains)
    m.later = ScenarioBlock()
    m.later.loss = pyo.Var(bounds=(0, None))
    m.later.row = pyo.Constraint(expr=m.later.loss >= -m.gain * m.x)
    m.obj = pyo.Objective(expr=expectation(m.later.loss**2))
    report = solve(m, "gbd").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(0.25 * 5e-4 / 4))


def of_two(cost, *rows, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(), pyo.Var(domain=domain), RandomParam(samples=[1.0, 2.0, 3.0, 4.0])
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i](m.x, m.y, m.d))
    m.obj = pyo.Objective(expr=cost(m.x, m.y, m.d))
    return m


@pytest.mark.parametrize("solver", ["extensive", "cvar_reduction", "pnd"])
@pytest.mark.parametrize(
    "model",
    [
        of_two(lambda x, y, d: x**2 - y, lambda x, y, d: x + y >= d),
        of_two(lambda x, y, d: (x - y) ** 2 - y),
        of_two(lambda x, y, d: -x, lambda x, y, d: x <= d * y, domain=pyo.Integers),
    ],
)
def test_rays_are_found_beside_curves_along_valleys_and_with_integers(solver, model):
    assert solve(model, solver).report.status == "unbounded"


@pytest.mark.parametrize("solver", ["extensive", "pnd", "gbd", "branch_cut"])
@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (of_two(lambda x, y, d: x - 4 * pyo.sqrt(x - 30)), 26),
        (of_two(lambda x, y, d: -x - pyo.log(-x - 30)), 31),
        (of_two(lambda x, y, d: x, lambda x, y, d: (x - 10 * d) ** 1.5 <= 1000), 40),
        (of_two(lambda x, y, d: x, lambda x, y, d: pyo.sqrt(x - 10 * d) >= 1), 41),
        (of_two(lambda x, y, d: x**2, lambda x, y, d: 1e25 * x >= 1e25 * d, lambda x, y, d: x <= 1e25), 16),
        (of_two(lambda x, y, d: -x / 1e5, lambda x, y, d: 1e-4 * pyo.exp(x / 1e5) <= 3e-4 * d), -np.log(3)),
    ],
)
def test_roots_logarithms_and_extreme_numbers(solver, model, optimum):
    report = solve(model.clone(), solver).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum))


def test_a_root_of_what_must_be_negative_is_infeasible():
    m = of_two(lambda x, y, d: -(x**0.5))
    m.x.setub(-1)
    assert solve(m, "extensive").report.status == "infeasible"


def test_what_rounding_leaves_of_a_zero_cost_does_not_make_a_model_unbounded():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(1, 2))
    m.obj = pyo.Objective(expr=0.1 * m.x + 0.2 * m.x - 0.3 * m.x + m.y)
    report = solve(m, "extensive").report
    assert (report.status, report.objective) == ("optimal", 1)
