"""Convexity is proven, assumed or refuted correctly, and each solver acts on the result."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status

from pyomo_chance import ChanceConstraint, RandomParam, UnsupportedModelError
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.program.curvature import Convexity


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3))
    m.y = pyo.Var(bounds=(-3, 3))
    m.positive = pyo.Var(bounds=(0.1, 3))
    m.r = RandomParam(samples=np.linspace(-1, 2, 20))
    m.obj = pyo.Objective(expr=m.x + m.y + m.positive)
    return m


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y, p: x**2 - 2 * x * y + y**2, "PROVEN"),
        (lambda x, y, p: (x - y) ** 2 + (x + 1) * (x + 2), "PROVEN"),
        (lambda x, y, p: pyo.exp(x + y**2) - pyo.log(p) + 1 / p, "PROVEN"),
        (lambda x, y, p: pyo.sqrt(x**2 + (y - p) ** 2 + 1), "PROVEN"),
        (lambda x, y, p: pyo.sqrt(x**2 + x * y + y**2), "PROVEN"),
        (lambda x, y, p: pyo.log(pyo.exp(x) + 2 * pyo.exp(y)), "PROVEN"),
        (lambda x, y, p: p**3 - pyo.sqrt(p) + abs(x) + x**4, "PROVEN"),
        (lambda x, y, p: x**2 / p + p * pyo.exp((x - 1) / p), "PROVEN"),
        (lambda x, y, p: p * pyo.log(p), "ASSUMED"),
        (lambda x, y, p: x * y, "REFUTED"),
        (lambda x, y, p: 1e8 * x**2 - 1e-3 * y**2, "REFUTED"),
        (lambda x, y, p: x**2 + 2.01 * x * y + y**2, "REFUTED"),
        (lambda x, y, p: x**3, "REFUTED"),
        (lambda x, y, p: pyo.sin(x), "REFUTED"),
        (lambda x, y, p: pyo.sqrt(p), "REFUTED"),
        (lambda x, y, p: -abs(x), "REFUTED"),
        (lambda x, y, p: pyo.exp(-(x**2)), "REFUTED"),
        (lambda x, y, p: p * pyo.exp(x), "REFUTED"),
    ],
)
def test_convexity_of_an_objective(function, expected):
    m = model()
    m.obj.set_value(function(m.x, m.y, m.positive))
    assert compile_model(m).program.core.convexity() is Convexity[expected]


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x * m.y <= m.r,
        lambda m: m.r * m.x**2 <= 1,
        lambda m: m.x**2 >= m.r,
        lambda m: m.x**2 + m.y**2 == 4,
        lambda m: pyo.sin(m.r * m.x) <= 0.5,
    ],
)
def test_pnd_refuses_nonconvex_rows(row):
    m = model()
    m.bad = ChanceConstraint(expr=row(m), probability=0.9)
    with pytest.raises(UnsupportedModelError, match=r"'bad.rows\[0\]' is not convex.*extensive"):
        solve(m)
    assert m.x.value is None


def test_pnd_refuses_to_maximise_a_convex_objective():
    m = model()
    m.obj.set_value(m.x**2)
    m.obj.sense = pyo.maximize
    with pytest.raises(UnsupportedModelError, match="Objective 'obj' is not concave"):
        solve(m)


def test_bounds_that_rows_imply_count():
    m = model()
    m.sign = pyo.Constraint(expr=m.x >= 0)
    m.obj.set_value(m.x**3 - 3 * m.x)
    results = solve(m)
    assert (status(results), m.x.value) == ("optimal", pytest.approx(1, abs=1e-6))


@pytest.mark.parametrize("solver", ["pnd", "extensive"])
def test_assumed_convexity_is_no_proof(solver):
    m = model()
    m.obj.set_value(m.positive * pyo.log(m.positive))
    results = solve(m, solver)
    assert (status(results), m.positive.value) == ("locallyOptimal", pytest.approx(1 / np.e, abs=1e-6))
    assert results.problem.lower_bound == -np.inf


def test_extensive_solves_nonconvex_models_globally():
    m = model()
    m.outside = ChanceConstraint(expr=m.x**2 >= m.r + 1, probability=0.9)
    m.obj.set_value((m.x + 0.1) ** 2)
    assert status(solve(m, "extensive")) == "optimal"
    assert m.x.value == pytest.approx(-np.sqrt(m.r.samples[17] + 1), abs=1e-6)
