"""The scaled program is the user's own, in other units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st

from pyomo_chance import ChanceConstraint, RandomParam, ScenarioBlock, cvar
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.program.curvature import Convexity
from pyomo_chance.reductions.scaling.program import estimated_sizes, scale

ATOMS = [
    lambda x, y, d: x * y + d * x**2,
    lambda x, y, d: (x - 2 * y + d) ** 2,
    lambda x, y, d: pyo.sqrt(x**2 + 3 * y**2) + y**1.5,
    lambda x, y, d: pyo.exp(d * x / 9) + pyo.log(1 + y) + pyo.sin(x * y),
    lambda x, y, d: y * pyo.exp(x / y) + x**2 / y,
    lambda x, y, d: abs(x - d) ** 3 + pyo.cos(abs(y)) + x**d,
    lambda x, y, d: pyo.exp(pyo.Expr_if(d >= 2, x, y) / 9) + 2 ** (x / 3),
]


def model(atom, units, factor=1.0):
    """Compile a model with an atom everywhere, whose variables have these units and rows this factor."""
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(2), bounds=lambda _, j: (units[j], 5 * units[j]))
    m.d = RandomParam(samples=[1.0, 2.0, 3.0])
    x = m.v[0] / units[0]
    y = m.v[1] / units[1]
    m.row = pyo.Constraint(expr=factor * atom(x, y, 2.0) <= factor * 50)
    m.safe = ChanceConstraint(expr=factor * atom(x, y, m.d) <= factor * 20 * m.d, probability=0.6)
    m.obj = pyo.Objective(expr=factor * (x + cvar(m.d * y, 0.5) + atom(x, y, 1.0) + 1e5))
    return compile_model(m).program


@given(atom=st.sampled_from(ATOMS), logs=st.lists(st.floats(-6, 6), min_size=3, max_size=3))
def test_every_function_keeps_its_values_and_gets_moderate_ones(atom, logs):
    *units, factor = (10.0 ** np.array(logs)).tolist()
    program = model(atom, units, factor)
    scaled = scale(program)
    x = np.where(program.is_risk, 3 * units[1], 0.7 * program.core.upper)
    z = x / scaled.units
    (before,) = program.chances
    (after,) = scaled.program.chances
    assert scaled.program.objective(scaled.program.core.cost(z)) == pytest.approx(program.core.cost(x))
    assert scaled.program.core.rows.values(z) == pytest.approx(
        scaled.row_factors * program.core.rows.values(x)
    )
    values = scaled.program.table(after.rows).values(z)
    assert values == pytest.approx(after.factors[:, None] * program.table(before.rows).values(x))
    assert 1e-2 < np.abs(values).max() < 1e5
    assert ((z > 1) & (z < 200))[~program.is_risk].all()


@pytest.mark.parametrize("atom", ATOMS[1:3])
def test_convexity_is_still_seen(atom):
    program = model(atom, [1e5, 1e-3])
    assert scale(program).program.core.convexity() == program.core.convexity() == Convexity.PROVEN


def test_sizes_follow_the_rows_and_not_big_m_rows_or_loose_bounds():
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(2), domain=pyo.Binary)
    m.flow = pyo.Var(bounds=(0, 1e9))
    m.later = ScenarioBlock()
    m.demand = RandomParam(samples=[30.0, 40.0, 50.0])
    m.later.grams = pyo.Var(bounds=(1e-9, None))
    m.big_m = pyo.Constraint(range(2), rule=lambda m, k: m.flow <= 1e7 * m.open[k])
    m.later.sent = pyo.Constraint(expr=m.later.grams <= 1e3 * m.flow)
    m.later.met = pyo.Constraint(expr=m.later.grams >= 1e3 * m.demand)
    m.obj = pyo.Objective(expr=m.flow + sum(m.open.values()))
    program = compile_model(m).program
    assert estimated_sizes(program) == pytest.approx([1, 1, 40, 4e4])
    assert scale(program, relax=True).program.core.upper.tolist() == [1, 1, np.inf]


def test_a_variable_of_the_cost_alone_gets_its_size_from_that():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.obj = pyo.Objective(expr=1e-12 * m.x**2 - 2e-6 * m.x)
    assert estimated_sizes(compile_model(m).program) == pytest.approx([2e6])
