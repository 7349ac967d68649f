"""What an outcome carries through the reductions and back."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover

from pyomo_chance import RandomParam, expectation
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.core.status import Status
from pyomo_chance.engines import Settings
from pyomo_chance.methods.base import Task
from pyomo_chance.reductions.cvar_approximation import approximate_chances
from pyomo_chance.reductions.expectations import write_expectations
from pyomo_chance.reductions.scaling.program import scale
from pyomo_chance.strategy.attempts import solve_certified
from pyomo_chance.strategy.pipeline import run_method
from pyomo_chance.strategy.registry import METHODS


def outcome_of(model, reduction=None):
    program, method = compile_model(model).program, METHODS["extensive"]
    reduced = reduction and reduction(program)
    assert reduced is None or reduced.program is not program
    outcome = run_method(method, Task(reduced.program if reduced else program, method.options(), Settings()))
    return reduced.invert(outcome) if reduced else outcome


def curved(least):
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(), RandomParam(samples=[1.0, 2.0])
    m.least = pyo.Constraint(expr=m.x >= least)
    m.obj = pyo.Objective(expr=1e3 * m.x**2 + expectation(pyo.exp(m.d * m.x)))
    return m


@pytest.mark.parametrize("reduction", [None, write_expectations, scale])
def test_an_outcome_comes_back_through_a_reduction(reduction):
    m = curved(0.5)
    if reduction is scale:
        m.obj.expr = 1e3 * m.x**2
    outcome = outcome_of(m, reduction)
    assert outcome.bound == pytest.approx(250 + (reduction is not scale) * (np.exp(0.5) + np.exp(1.0)) / 2)
    assert outcome.bound == pytest.approx(compile_model(m).program.core.cost(outcome.x), rel=1e-6)


@pytest.mark.parametrize("name", ["extensive", "pnd", "cvar_reduction", "branch_cut"])
def test_an_unbounded_outcome_has_a_ray_in_the_models_own_units(name):
    m = cover(1e6 * np.arange(1.0, 6.0), 0.8)
    m.y = pyo.Var(domain=pyo.Integers)
    m.link = pyo.Constraint(expr=m.x == 3 * m.y)
    m.obj.sense = pyo.maximize
    outcome = solve_certified(METHODS[name], compile_model(m).program, METHODS[name].options(), Settings())
    assert (outcome.status, len(outcome.ray)) == (Status.UNBOUNDED, 2)
    assert outcome.ray[0] == pytest.approx(3 * outcome.ray[1])
    assert outcome.ray[0] > 0


def test_an_approximation_takes_back_every_proof():
    outcome = outcome_of(cover(np.arange(10.0), 0.8), approximate_chances)
    assert (outcome.status, outcome.bound) == (Status.FEASIBLE, -np.inf)
    assert outcome.x == pytest.approx([8.5])
