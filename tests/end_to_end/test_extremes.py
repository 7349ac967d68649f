"""Models with huge or tiny numbers, loose or missing bounds, and unbounded parts."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status

from pyomo_chance import (
    ChanceConstraint,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
)


def two_stages(write, **first):
    """`write` takes x, d, y, z and the data 1, 2, 3, 4, and gives the rows and the cost."""
    m = pyo.ConcreteModel()
    m.r, m.x, m.d = RandomParam(samples=[1, 2, 3, 4]), pyo.Var(**first), pyo.Var(domain=pyo.Binary)
    m.later = ScenarioBlock()
    m.later.y, m.later.z = pyo.Var(), pyo.Var()
    rows, cost = write(m.x, m.d, m.later.y, m.later.z, m.r)
    m.rows, m.obj = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i]), pyo.Objective(expr=cost)
    return m


SOLVED = {
    "a huge penalty": (
        lambda x, d, y, z, r: ([y + z >= r - x, z >= 0], x + d + expectation(y**2 + 1e9 * z)),
        3.125,
    ),
    "a big-M on recourse": (lambda x, d, y, z, r: ([y <= 1e7 * d, y >= r], 5 * d + expectation(y**2)), 12.5),
    "a huge big-M": (
        lambda x, d, y, z, r: (
            [y <= 1e8 * d, y >= 0, z >= r - y, z >= 0],
            5 * d + expectation(y**2 + 10 * z),
        ),
        12.5,
    ),
    "an answer far out": (
        lambda x, d, y, z, r: ([y == 1e4 * r - x], x + d + expectation(y**2)),
        125024999.75,
    ),
}


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.parametrize(
    ("solver", "options"), [("bfc", {}), ("gbd", {}), ("cvar_reduction", {"rule": "paper"})]
)
def test_two_stage_optima(name, solver, options):
    write, optimum = SOLVED[name]
    report = solve(two_stages(write), solver, time_limit=60, **options).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))


@pytest.mark.parametrize("solver", ["bfc", "gbd"])
def test_unbounded_only_if_feasible(solver):
    for domain in (pyo.Reals, pyo.Integers):
        m = two_stages(lambda x, d, y, z, r: ([y >= r - x], d - x + expectation(y**2)), domain=domain)
        assert status(solve(m, solver, time_limit=60)) == "unbounded"
    m = two_stages(lambda x, d, y, z, r: ([y >= r, 2 * d == 1], expectation(-y)))
    assert status(solve(m, solver)) == "infeasible"


@pytest.mark.parametrize("solver", ["gbd", "cvar_reduction"])
def test_recourse_that_is_unbounded_where_the_model_is_not(solver):
    m = two_stages(lambda x, d, y, z, r: ([y <= r - x, cvar(y, 0.5) <= 0.5], x + d), bounds=(1, 9))
    with pytest.raises(UnsupportedModelError, match=r"cost is unbounded in scenario 0.*'extensive'"):
        solve(m, solver)
    assert solve(m, "chance").report.objective == pytest.approx(1)
    with pytest.raises(UnsupportedModelError, match="cost is unbounded"):
        evaluate(m)


def test_an_integer_quadratic_without_bounds():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(), pyo.Var(domain=pyo.Integers)
    m.obj = pyo.Objective(expr=(m.n - 2.4) ** 2 + (m.x - m.n) ** 2)
    report = solve(m, "extensive", time_limit=60).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(0.16))


def capacity(seed, unit, room, kind):
    rng, m, sites = np.random.default_rng(seed), pyo.ConcreteModel(), range(3)
    m.x = pyo.Var(
        sites, bounds=(0, room and room * unit), domain=pyo.Integers if kind == "integer" else pyo.Reals
    )
    m.need = RandomParam(sites, samples=unit * rng.integers(1, 9, (10, 3)))
    m.later = b = ScenarioBlock()
    b.y, kept = pyo.Var(sites, sites, bounds=(0, None)), rng.uniform(0.4, 1, (3, 3))
    b.room = pyo.Constraint(sites, rule=lambda b, i: sum(b.y[i, :]) <= (1 + 0.3 * i) * m.x[i])
    b.met = pyo.Constraint(sites, rule=lambda b, j: sum(kept[i, j] * b.y[i, j] for i in sites) == m.need[j])
    m.served = ChanceConstraint(block=b, probability=0.8)
    cost = sum((2 + 0.5 * i) * m.x[i] for i in sites)
    if kind != "integer":
        cost += expectation(sum(rng.random() * y for y in b.y.values()))
    if kind == "fixed charges":
        m.open = pyo.Var(sites, domain=pyo.Binary)
        m.opened = pyo.Constraint(sites, rule=lambda m, i: m.x[i] <= 15 * unit * m.open[i])
        cost += 3 * unit * sum(m.open.values())
    m.obj = pyo.Objective(expr=cost)
    return m


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("unit", "room", "kind"),
    [
        (1, None, "integer"),
        (1, None, "fixed charges"),
        (1e3, 2e4, "fixed charges"),
        (1e5, 2e4, "costs"),
        (1e7, 20, "costs"),
    ],
)
@pytest.mark.sliced(3)
def test_branch_cut_in_any_units_and_with_any_bounds(seed, unit, room, kind):
    report = solve(capacity(seed, unit, room, kind), "branch_cut", time_limit=60).report
    optimum = unit * solve(capacity(seed, 1, 100, kind), "extensive").report.objective
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))


@pytest.mark.parametrize(("unit", "upper"), [(1, 10), (1, 1e6), (1e3, None), (1e-3, None)])
def test_sl1qp_in_any_units_and_with_any_bounds(unit, upper):
    m, need = pyo.ConcreteModel(), np.random.default_rng(0).normal(10, 1, 2000)
    m.x, m.y, m.need = pyo.Var(bounds=(0, upper)), pyo.Var(bounds=(0, upper)), RandomParam(samples=need)
    m.fits = ChanceConstraint(expr=m.need * unit**2 / (m.x * m.y) <= 1, probability=0.95)
    m.obj = pyo.Objective(expr=(m.x + 2 * m.y) / unit)
    report = solve(m, "sl1qp").report
    assert (report.status, report.objective) == (
        "locallyOptimal",
        pytest.approx((8 * np.quantile(need, 0.95)) ** 0.5, rel=1e-3),
    )


@pytest.mark.parametrize("weight", [1e-4, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_branch_cut_with_one_variable_in_other_units(seed, weight):
    def model(unit, weight):
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        m.v, m.n = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.NonNegativeIntegers)
        m.r = RandomParam(range(3), samples=rng.uniform([0.5, 1, 1], [1.5, 9, 9], (8, 3)))
        x = m.v / unit
        m.met = ChanceConstraint(
            expr=[m.r[0] * x + 0.3 * m.n >= m.r[1], m.n + 0.3 * x >= m.r[2]], probability=0.7
        )
        m.obj = pyo.Objective(expr=weight * (2 * x + m.n + 0.2 * (x**2 + m.n**2) + 1e4))
        return m

    report = solve(model(1e5, weight), "branch_cut", time_limit=60).report
    optimum = weight * solve(model(1, 1), "extensive").report.objective
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
