"""The parts that methods share, each on a problem with a known answer."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from pyomo_chance.algorithms.benders.loop import BendersLoop, Refinement
from pyomo_chance.algorithms.benders.stabilisation import InOut, TrustRegion
from pyomo_chance.algorithms.bounds.big_m import row_maximum
from pyomo_chance.algorithms.cutting_planes.cut_pool import CutPool
from pyomo_chance.algorithms.cutting_planes.outer_approximation import safe_tangents
from pyomo_chance.algorithms.cutting_planes.search_box import SearchBox
from pyomo_chance.algorithms.smoothing.smooth_tail import (
    ranked_cvar,
    ranked_quantile,
    smooth_cvar,
    smooth_quantile,
)
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core.clock import Clock
from pyomo_chance.core.status import Status
from pyomo_chance.engines import Settings, open_linear, set_first_bounds
from pyomo_chance.engines.scaling import Scaling
from pyomo_chance.program.functions import Functions
from pyomo_chance.program.outcome import Incumbent
from pyomo_chance.program.problem import Problem
from pyomo_chance.program.scenarios import Scenarios


def free(costs):
    return Problem.box(np.full(len(costs), -np.inf), np.full(len(costs), np.inf)).with_costs(np.array(costs))


def at_least(values):
    return Functions.affine(-np.ones((len(values), 1)), np.array(values, dtype=float))


def test_a_pool_drops_slack_rows_but_neither_binding_nor_lasting_ones():
    session = open_linear(free([1.0]), Settings())
    pool = CutPool(session, 0, patience=2)
    pool.add(at_least([-5]), keys=100, lasting=True)
    pool.add(at_least(range(40)), keys=np.arange(40))
    for _ in range(3):
        assert not len(pool.purge())
        pool.age_by_duals(session.solve())
    assert len(pool.purge()) == 39
    assert pool.keys.tolist() == [100, 39]
    assert pool.missing(np.array([39, 7, 100])).tolist() == [1]
    assert (session.solve().cost, len(session.solve().duals)) == (39, 2)


@pytest.mark.parametrize(("optimum", "status"), [(-3e7, Status.OPTIMAL), (-np.inf, Status.UNBOUNDED)])
def test_the_box_grows_until_a_cut_is_found_and_leaves_the_bounds_as_they_were(optimum, status):
    session = open_linear(free([1.0]), Settings())
    box = SearchBox(np.arange(1))

    def separate(solution):
        violated = solution.x[0] < optimum
        if violated:
            session.add_rows(at_least([optimum]))
        return violated

    solution = box.refine(lambda: box.solve(session), separate)
    assert (solution.status, solution.bound, session.lower[0]) == (status, optimum, -np.inf)


def test_tangents_are_finite_valid_and_in_order_where_some_functions_are_undefined():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.rows = pyo.ConstraintList()
    for function in (-pyo.log(m.x), m.x**2 + m.x, -pyo.sqrt(m.x)):
        m.rows.add(function <= 0)
    rows = compile_model(m).program.core.rows
    cuts = safe_tangents(rows, np.zeros(1), np.ones(1))
    assert cuts.take(np.array([1])).gradient(np.zeros(1)) == 1
    assert cuts.values(np.zeros(1))[0] > 10
    for x in np.geomspace(1e-14, 2, 30)[:, None]:
        assert (cuts.values(x) <= rows.values(x) + 1e-9).all()


class Parabola:
    """Minimises `(x - 300)**2` by its tangents, in the columns x and the cost."""

    def __init__(self):
        self.session = open_linear(free([0.0, 1.0]), Settings())
        self.best = Incumbent()

    def solve(self, within, box):
        set_first_bounds(self.session, within.lower, within.upper)
        return box.solve(self.session)

    def refine(self, point, within):
        x = point[0]
        cost = (x - 300) ** 2 + 1
        self.session.add_rows(Functions.affine(np.array([2 * (x - 300), -1.0]), cost - 2 * (x - 300) * x))
        self.best.offer(cost, point)
        return Refinement(cost > point[1] + 1e-9, np.array([x, cost]), cost)

    def describe(self):
        return ""


@pytest.mark.parametrize("stabilised", [None, "box", "in-out"])
def test_the_benders_loop_proves_a_minimum_from_an_unbounded_start(stabilised):
    parabola = Parabola()
    within = free([0.0, 1.0])
    clock = Clock()
    loop = BendersLoop(parabola, parabola.best, clock, 1e-6, (np.arange(2),))
    region = {"box": TrustRegion(within, np.array([True, False]), 0.5), "in-out": InOut()}.get(stabilised)
    assert loop.converge(within, 1e-6, np.zeros(2), region).status is Status.OPTIMAL
    assert (parabola.best.cost, parabola.best.bound) == pytest.approx((1, 1), abs=2e-6)
    assert all(step.bound <= 1 + 1e-9 <= step.objective + 1e-9 for step in clock.history)


@pytest.mark.parametrize("seed", range(5))
def test_a_row_maximum_and_a_scaled_solve_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.1, 1, (4, 3)) * 10.0 ** rng.integers(-4, 5, (4, 1))
    b = a.sum(axis=1) * rng.uniform(1, 2, 4)
    row = rng.uniform(0.1, 1, 3)
    problem = Problem.box(np.zeros(3), np.full(3, 9.0)).with_rows(Functions.affine(a, -b))
    expected = linprog(-row, a, b, bounds=(0, 9))
    limit = row_maximum(open_linear(problem, Settings()), Functions.affine(row, 2.0), 0)
    assert 0 <= limit - (2 - expected.fun) < 1e-7
    problem = problem.with_costs(-row * 1e-6)
    scaling = Scaling.of(problem)
    solution = scaling.solve(problem, lambda scaled: open_linear(scaled, Settings()).solve())
    assert solution.x == pytest.approx(expected.x)
    assert solution.duals * 1e6 == pytest.approx(-expected.ineqlin.marginals)
    assert solution.values == pytest.approx(a @ expected.x - b, abs=1e-6)


@pytest.mark.parametrize("by_rank", [False, True])
@pytest.mark.parametrize("is_cvar", [False, True])
def test_smoothed_tails_of_a_normal_loss_match_its_closed_form(by_rank, is_cvar):
    """The loss `x @ xi` has the tail `k * |x|`, whose Hessian at a unit vector is k across that vector."""
    size = 400_000
    z = norm.ppf(0.9)
    xi = np.random.default_rng(0).normal(size=(size, 2))
    scenarios = Scenarios(size, ())
    if by_rank:
        tail = (ranked_cvar if is_cvar else ranked_quantile)(xi[:, 0], scenarios, 0.1 * size, 2)
    else:
        tail = (smooth_cvar if is_cvar else smooth_quantile)(xi[:, 0], scenarios, 0.9, 0.3)
    k = norm.pdf(z) / 0.1 if is_cvar else z
    gradients = Functions.affine(xi[tail.scenarios]).linear
    assert tail.value == pytest.approx(k, abs=0.02)
    assert tail.slopes @ gradients == pytest.approx([k, 0], abs=0.03)
    # A ranked quantile takes the hazard rate for its curvature, which is that of the CVaR.
    curvature = norm.pdf(z) / 0.1 if by_rank else k
    assert tail.hessian(gradients)[1][1, 1] == pytest.approx(curvature, rel=0.15)
