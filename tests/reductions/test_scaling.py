"""Models far from unit scale, each with a closed-form solution."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve, status

from pyomo_chance import ChanceConstraint, RandomParam, evaluate

DATA = np.arange(1.0, 21)
pytestmark = pytest.mark.parametrize("solver", ["pnd", "extensive"])


@pytest.mark.parametrize(
    ("row", "bounds", "sense", "expected"),
    [
        (lambda x, d: 1e12 * d / x**3 <= 1, (100, 1e6), 1, 20e12 ** (1 / 3)),
        (lambda x, d: d / x <= 1e-3, (1e-3, 1e6), 1, 20e3),
        (lambda x, d: d * x**4 <= 1e-10, (0, 1), -1, (1e-10 / 20) ** 0.25),
        (lambda x, d: pyo.exp(-1e-3 * d * x) <= 1e-9, (0, 1e6), 1, np.log(1e9) / 1e-3),
    ],
)
def test_tiny_atoms_do_not_loosen_their_row(solver, row, bounds, sense, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.d = RandomParam(samples=DATA)
    m.c = ChanceConstraint(expr=row(m.x, m.d), probability=0.99)
    m.obj = pyo.Objective(expr=sense * m.x)
    solve(m, solver)
    assert m.x.value == pytest.approx(expected, rel=1e-5)

    # A small step beyond the optimum must violate the worst scenario, however tiny the atom is.
    m.x.value *= 1 - sense * 1e-3
    assert evaluate(m)["c"].reliability == 0.95


def test_a_flat_objective_is_followed_to_its_bound(solver):
    m = cover(DATA, 1)
    m.obj.set_value(-pyo.log(m.x))
    m.x.setlb(1)
    assert status(solve(m, solver)) == "unbounded"
    m.x.setub(1e12)
    assert solve(m, solver).report.objective == pytest.approx(-np.log(1e12))


def test_large_data_are_not_taken_for_unbounded(solver):
    m = cover(-1e11 * DATA, 0.8)
    assert solve(m, solver).report.objective == -5e11


def test_coordinates_far_from_the_origin(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.area = pyo.Var()
    m.p = RandomParam(samples=5e6 + DATA)
    m.inside = pyo.Constraint(expr=(m.x - m.p) ** 2 <= m.area)
    m.obj = pyo.Objective(expr=m.area)
    assert solve(m, solver).report.objective == pytest.approx(9.5**2, rel=1e-4)
