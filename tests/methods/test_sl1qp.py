"""The smooth quantile method, against finite differences, closed forms and a grid search."""

import asset_allocation
import joint_quadratic
import numpy as np
import optimal_power_flow as opf
import pyomo.environ as pyo
import pytest
from helpers import cover, solve, status, vector
from problems import Case, packing
from scipy.optimize import brentq
from scipy.stats import norm

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    cvar,
    evaluate,
    expectation,
)
from pyomo_chance.algorithms.smoothing.smooth_tail import smooth_cvar, smooth_quantile
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core import Clock
from pyomo_chance.methods.sl1qp.model import QuadraticModel
from pyomo_chance.methods.sl1qp.penalty import PenaltyMethod
from pyomo_chance.methods.sl1qp.tuning import Tuner
from pyomo_chance.program.scenarios import Scenarios


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("function", [smooth_quantile, smooth_cvar])
@pytest.mark.parametrize("weighted", [False, True])
def test_derivatives_agree_with_finite_differences(function, weighted):
    slopes, offsets = normal(300, 3), normal(300, seed=1)
    weights = np.random.default_rng(2).dirichlet(np.full(300, 2.0)) if weighted else None
    scenarios = Scenarios(300, (), weights)

    def at(x):
        found = function(offsets + slopes @ x, scenarios, 0.9, 0.4)
        used = slopes[found.scenarios]
        centred = used - found.centre @ used
        return found.value, found.slopes @ used, (centred.T * found.curvatures) @ centred

    x = np.array([0.3, -0.2, 0.5])
    _, gradient, hessian = at(x)
    for j, step in enumerate(1e-5 * np.eye(3)):
        above, below = at(x + step), at(x - step)
        assert (above[0] - below[0]) / 2e-5 == pytest.approx(gradient[j], abs=1e-7)
        assert (above[1] - below[1]) / 2e-5 == pytest.approx(hessian[j], abs=1e-5)


def test_only_scenarios_within_the_width_carry_weight():
    values = normal(10_000)
    found = smooth_quantile(values, Scenarios(10_000, ()), 0.95, 0.05)
    assert found.value == pytest.approx(np.quantile(values, 0.95), abs=0.01)
    assert set(found.scenarios) == set(np.flatnonzero(np.abs(values - found.value) < 0.05))


def test_assets():
    m = asset_allocation.build(asset_allocation.sample_returns(20_000))
    results = solve(m, "sl1qp")
    assert status(results) == "locallyOptimal"
    assert results.report.converged
    assert asset_allocation.true_quantile(m) == pytest.approx(1.0309, rel=5e-4)


def test_section_4_6():
    report = solve(joint_quadratic.build(joint_quadratic.sample(10_000)), "sl1qp").report
    assert report.objective == pytest.approx(joint_quadratic.optimum(), rel=5e-3)


def test_a_nonconvex_row_against_a_grid_search():
    a, b = normal(2, 4000)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var()
    m.a, m.b = RandomParam(samples=a), RandomParam(samples=b)

    def height(x, a, b):
        return x**4 / 4 - x**3 / 3 - x**2 + 0.2 * x + 1.5 * a * x + 3 * b

    m.above = ChanceConstraint(expr=height(m.x, m.a, m.b) <= m.y, probability=0.95)
    m.obj = pyo.Objective(expr=m.y)
    grid = np.linspace(-3, 3, 1201)
    quantiles = np.sort(height(grid[:, None], a, b), axis=1)[:, 3799]
    report = solve(m, "sl1qp").report
    assert report.status == "locallyOptimal"
    assert report.iterations < 400
    assert m.y.value == pytest.approx(quantiles.min(), abs=0.06)
    assert m.x.value == pytest.approx(grid[quantiles.argmin()], abs=0.15)
    m.x.value, m.y.value = -1.0, 7.0
    solve(m, "sl1qp", start="values")
    assert m.x.value < 0


def test_weights_move_the_quantile():
    demand = normal(4000)
    weights = np.exp(demand) / np.exp(demand).sum()
    order = np.argsort(demand)
    exact = demand[order][np.searchsorted(np.cumsum(weights[order]), 0.8)]
    assert exact <= solve(cover(demand, 0.8, weights), "sl1qp").report.objective + 1e-6 <= exact + 0.01


def test_several_constraints_are_each_just_met():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.d = RandomParam([0, 1], samples=normal(5000, 2) * [1, 1000])
    m.first = ChanceConstraint(expr=m.x[0] >= m.d[0], probability=0.9)
    m.second = ChanceConstraint(expr=m.x[1] >= m.d[1], probability=0.7)
    m.obj = pyo.Objective(expr=m.x[0] + m.x[1] / 1000)
    assert solve(m, "sl1qp").report.reliability == pytest.approx(
        {"first": 0.901, "second": 0.701}, abs=0.0011
    )


def test_a_row_that_is_tight_in_every_scenario_does_not_flatten_the_quantile():
    m = pyo.ConcreteModel()
    m.cheap, m.expensive, m.share = pyo.Var(bounds=(0, 5)), pyo.Var(), pyo.Var(bounds=(0, 0))
    m.d = RandomParam(samples=10 + normal(3000))
    m.ok = ChanceConstraint(
        expr=[m.cheap + m.share * m.d <= 5, m.cheap + m.expensive >= m.d], probability=0.9
    )
    m.obj = pyo.Objective(expr=m.cheap + 2 * m.expensive)
    solve(m, "sl1qp")
    assert m.cheap.value == pytest.approx(5)
    assert m.expensive.value == pytest.approx(np.quantile(m.d.samples, 0.9) - 5, abs=0.01)


def test_validation_samples_decide_the_shift():
    m = cover(normal(200), 0.9)
    report = solve(m, "sl1qp", validation={"d": 1 + normal(50_000, seed=1)}).report
    assert 0.9 <= report.validation["enough"] <= 0.902
    assert m.x.value == pytest.approx(1 + norm.ppf(0.9), abs=0.03)


def test_width_and_shift_by_hand():
    m = cover(normal(20_000), 0.9)
    report = solve(m, "sl1qp", width=0.1, shift=0.5).report
    assert (report.widths, report.shifts) == ({"enough": 0.1}, {"enough": 0.5})
    assert m.x.value == pytest.approx(norm.ppf(0.9) + 0.5, abs=0.04)
    report = solve(m, "sl1qp", shift=-1).report
    assert (report.status, report.reliability) == ("feasible", {"enough": 1.0})
    assert "misses the probability" in report.notes[0]


@pytest.mark.parametrize("start", ["scenario", "cvar", "pnd"])
def test_it_is_never_worse_than_its_start(start):
    def model():
        return asset_allocation.build(asset_allocation.sample_returns(300, 8), 0.95)

    other = {
        "scenario": ("pnd", {"discard": 0}),
        "cvar": ("cvar_reduction", {}),
        "pnd": ("pnd", {"discard": 0}),
    }
    solver, options = other[start]
    assert (
        solve(model(), "sl1qp", start=start).report.objective
        >= solve(model(), solver, **options).report.objective
    )


def test_a_cvar_objective_beside_a_chance_constraint():
    def model():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(0, 1))
        m.r = RandomParam(range(3), samples=[0.01, 0.03, 0.06] + [0.02, 0.05, 0.1] * normal(3000, 3))
        gain = sum(m.r[i] * m.x[i] for i in m.x)
        m.all = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.safe = ChanceConstraint(expr=gain >= -1, probability=0.9)
        m.obj = pyo.Objective(expr=cvar(-gain, 0.9) - expectation(gain))
        return m

    exact = model()
    exact.safe.deactivate()
    assert solve(model(), "sl1qp").report.objective == pytest.approx(
        solve(exact, "cvar_reduction").report.objective, abs=1e-5
    )


def two_rows():
    """Each row is the largest in some scenarios."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    m.a = RandomParam(range(2), range(3), samples=1 + 0.3 * normal(400, 2, 3))
    m.fits = ChanceConstraint(
        expr=[sum(m.a[i, j] * m.x[j] for j in m.x) <= 1 for i in range(2)], probability=0.9
    )
    m.obj = pyo.Objective(expr=m.x[0] + 1.1 * m.x[1] + 1.05 * m.x[2], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("hessian", ["largest", "multipliers"])
def test_the_kkt_test_ends_where_no_nearby_point_is_better(hessian, monkeypatch):
    solvers = []
    run = PenaltyMethod.run

    def recording_run(self, **limits):
        solvers.append(self)
        return run(self, **limits)

    monkeypatch.setattr(PenaltyMethod, "run", recording_run)
    report = solve(two_rows(), "sl1qp", stop="kkt", hessian=hessian, width=0.5, shift=0.2).report
    assert (report.status, report.kkt_error <= 1e-5) == ("locallyOptimal", True)
    (constraint,) = solvers[-1].constraints
    x = solvers[-1].x
    gains = np.array([1, 1.1, 1.05])
    for direction in np.random.default_rng(0).normal(size=(40, 3)):
        nearby = x + 1e-3 * direction
        stretch = brentq(lambda t, z=nearby: constraint.evaluate(t * z).smooth_value, 0.5, 2, xtol=1e-14)
        assert gains @ (stretch * nearby) <= gains @ x * (1 + 1e-7)


def mirrored_rows():
    """The two rows tie in every scenario at the optimum, where x[0] equals x[1]."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    m.a = RandomParam(range(3), samples=1 + 0.3 * normal(400, 3))
    rows = [m.a[0] * m.x[i] + m.a[1] * m.x[1 - i] + m.a[2] * m.x[2] <= 1 for i in range(2)]
    m.fits = ChanceConstraint(expr=rows, probability=0.9)
    m.obj = pyo.Objective(expr=m.x[0] + 1.02 * m.x[1] + m.x[2], sense=pyo.maximize)
    return m


def test_the_weighted_hessian_mixes_the_rows_that_tie_and_ends_as_well(monkeypatch):
    seen = []
    build = QuadraticModel.__init__

    def recording_build(self, **arguments):
        seen.extend(arguments["multipliers"].row_weights.values())
        build(self, **arguments)

    monkeypatch.setattr(QuadraticModel, "__init__", recording_build)
    ours = solve(mirrored_rows(), "sl1qp").report
    assert not seen
    papers = solve(mirrored_rows(), "sl1qp", stop="kkt", hessian="multipliers").report
    assert (papers.status, papers.objective) == ("locallyOptimal", pytest.approx(ours.objective, rel=2e-3))
    for scenarios, _, shares in seen:
        assert np.bincount(scenarios, shares)[scenarios] == pytest.approx(1, abs=1e-4)
    assert any(((shares > 0.05) & (shares < 0.95)).any() for *_, shares in seen)


def test_failure_to_converge_is_reported():
    m = asset_allocation.build(asset_allocation.sample_returns(2000))
    report = solve(m, "sl1qp", max_iterations=1).report
    assert (report.status, report.converged) == ("feasible", False)
    assert "did not converge" in report.notes[0]


def test_refusals_name_a_method_that_fits():
    with pytest.raises(UnsupportedModelError, match=r"'x' is integer.*'pnd'"):
        solve(cover(normal(50), 0.9, domain=pyo.Integers), "sl1qp")
    m = cover(normal(50), 0.9)
    m.later = ScenarioBlock()
    m.later.y = pyo.Var(bounds=(0, 1))
    m.later.row = pyo.Constraint(expr=m.later.y + m.x >= m.d)
    with pytest.raises(UnsupportedModelError, match=r"'later.y'.*'branch_cut'"):
        solve(m, "sl1qp")


@pytest.mark.parametrize(
    "options", [{"width": 0}, {"shift": "auto"}, {"start": "best"}, {"max_iterations": 0}]
)
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        solve(cover(normal(50), 0.9), "sl1qp", **options)


def pglib(folder, name):
    return opf.read(folder / "pglib" / f"pglib_opf_{name}.m")


@pytest.mark.parametrize(
    ("name", "cost"),
    [("case14_ieee", 2051.5), ("case24_ieee_rts", 61001), ("case57_ieee", 34773), ("case118_ieee", 93101)],
)
@pytest.mark.parametrize("solver", ["sl1qp", "pnd"])
@pytest.mark.sliced(5)
def test_published_dc_costs(shared_data, name, cost, solver):
    grid = pglib(shared_data, name)
    m = opf.build(grid, opf.load_errors(grid, 0.0, 40, 0))
    assert solve(m, solver).report.objective == pytest.approx(cost, rel=3e-5)


@pytest.mark.parametrize(("name", "share"), [("case57_ieee", 0.1), ("case118_ieee", 0.05)])
@pytest.mark.sliced(2)
def test_power_flow_is_reliable_and_cheaper_than_the_safe_approximations(shared_data, name, share):
    grid = pglib(shared_data, name)
    errors, held_out, fresh = (opf.load_errors(grid, share, n, n) for n in (1000, 30_000, 100_000))
    m = opf.build(grid, errors)
    safe = solve(m, "cvar_reduction").report.objective
    assert solve(m, "sl1qp", validation={"error": held_out}).report.objective < safe
    assert 0.945 <= evaluate(m, {"error": fresh})["secure"].reliability <= 0.955
    assert vector(m.share).sum() == pytest.approx(1)
    assert len(solve(m, "pnd").report.discarded["secure"]) >= 48


@pytest.mark.parametrize("seed", range(3))
def test_where_few_scenarios_may_fail_it_is_no_worse_than_discarding(seed):
    rng = np.random.default_rng(seed)
    joint = packing(rng, size=6, rows=1, probability=0.7)
    joint.a -= 1
    model = Case(rng.normal(size=3), [joint], (-5, 5)).model()
    report = solve(model, "sl1qp").report
    assert report.status == "locallyOptimal"
    assert report.objective <= solve(model, "pnd").report.objective + 1e-9


def test_the_window_for_a_quantile_widens_up_to_the_spacing_of_the_scenarios():
    program = compile_model(cover(np.arange(100.0), 0.9)).program
    tuner = Tuner(program, None, Clock())
    widths = [tuner._windows(program.chances, count)[0] for count in range(20)]
    assert widths == sorted(widths)
    assert (widths[0], widths[-1]) == pytest.approx((0.004, 1 / 11))
