"""The compiled program against Pyomo's own evaluation, scenario by scenario."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, solve
from hypothesis import given, strategies as st
from pyomo.core.expr import MaxExpression, replace_expressions
from pyomo.gdp import Disjunction

from pyomo_chance import ChanceConstraint, ModelError, RandomParam, UnsupportedModelError, scenario_values
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.program import table
from pyomo_chance.program.bounds import Bounds
from pyomo_chance.program.forms import FormAlgebra
from pyomo_chance.program.quadratic import hessian

SIZE = 6
UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: 2.5 * a + 1,
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.sqrt(2 + pyo.cos(a)),
    lambda a: 2 ** pyo.tanh(a),
    abs,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1 + a**2) ** pyo.atan(b),
    lambda a, b: MaxExpression((a, b + 0.123)),
]
TREES = st.recursive(
    st.integers(0, 7),
    lambda trees: st.tuples(st.sampled_from(UNARY), trees) | st.tuples(st.sampled_from(BINARY), trees, trees),
    max_leaves=8,
)


def small_model():
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2), initialize=dict(enumerate([0.7, -1.2, 0.4])))
    m.r = RandomParam(range(2), samples=rng.normal(size=(SIZE, 2)))
    m.wide = RandomParam(range(9), samples=rng.normal(size=(SIZE, 9)))
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.e = pyo.Expression(expr=m.r[0] * m.x[0] + m.x[1])
    return m


def expression(m, tree):
    if isinstance(tree, int):
        return [*m.x.values(), *m.r.values(), m.wide[4], m.p, m.e][tree]
    return tree[0](*(expression(m, branch) for branch in tree[1:]))


def by_pyomo(m, body):
    def in_scenario(s):
        numbers = {id(p[j]): float(p.samples[s, j]) for p in (m.r, m.wide) for j in p}
        return pyo.value(replace_expressions(body, numbers))

    return np.array([in_scenario(s) for s in range(SIZE)])


def compiled_row(m, body):
    """Return the row `body + r[0] * sum(x)` in every scenario, and the compiled model."""
    m.c = ChanceConstraint(expr=body + m.r[0] * sum(m.x.values()) == 0, probability=0.5)
    compiled = compile_model(m)
    rows = compiled.program.table(compiled.program.chances[0].rows).all_functions(np.array([0]))
    return rows, compiled


@given(TREES)
def test_values_gradients_and_ranges_of_random_expressions(tree):
    m = small_model()
    body = expression(m, tree)
    assert scenario_values(body + 0 * m.r[0]) == pytest.approx(by_pyomo(m, body), rel=1e-9, abs=1e-9)
    rows, compiled = compiled_row(m, body)
    x = compiled.compiler.current_first_stage()
    assert rows.values(x) == pytest.approx(by_pyomo(m, m.c.rows[0].body), rel=1e-9, abs=1e-9)
    slopes = np.array([rows.values(x + d) - rows.values(x - d) for d in 1e-6 * np.eye(len(x))]).T / 2e-6
    assert rows.jacobian(x).toarray() == pytest.approx(slopes, rel=1e-4, abs=1e-5)
    low, high = Bounds(compiled.program.core).range(rows)
    for point in np.random.default_rng(0).uniform(-2, 2, (20, len(x))):
        assert np.all((low - 1e-9 <= rows.values(point)) & (rows.values(point) <= high + 1e-9))


def test_hessian_of_unexpanded_products():
    m = small_model()
    x, r = m.x, m.r
    rows, _ = compiled_row(
        m, (m.e + 1) ** 2 + (x[0] + x[2]) * (r[1] * x[1] - x[2]) + r[0] * x[0] * x[2] + x[1] ** 2
    )
    total = rows.weighted_sum(np.ones(SIZE))
    expected = [(total.jacobian(d) - total.jacobian(0 * d)).toarray()[0] for d in np.eye(3)]
    assert hessian(total).toarray() == pytest.approx(np.array(expected))


def test_separable_rows_need_no_fallback_and_no_copy():
    m = small_model()
    total = sum(m.wide.values())
    m.c = ChanceConstraint(
        expr=[(1 + m.r[0]) * m.x[0] / 2 <= m.r[1], total * (m.x[1] + m.x[2] ** 2) <= 1], probability=0.5
    )
    rows = compile_model(m).program.chances[0].rows
    assert (len(rows.mixed_atoms), len(rows.derived.roots), len(rows.row)) == (0, 0, 5)


@pytest.mark.parametrize("stored", [True, False])
def test_chunks_and_many_sparse_rows(monkeypatch, stored):
    monkeypatch.setattr(table, "CHUNK_SIZE", 1)
    monkeypatch.setattr(table, "MAX_STORED_BYTES", 1 << 30 if stored else 0)
    data = np.random.default_rng(0).normal(size=(5000, 200))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), initialize=2)
    m.d = RandomParam(range(200), samples=data)
    m.e = pyo.Expression(range(200), rule=lambda m, i: m.d[i] * m.x[i] + m.d[i] ** 2)
    assert np.allclose(scenario_values(m.e), 2 * data + data**2)


def test_conditions_on_data():
    m = small_model()
    r = m.r.samples[:, 0]
    body = pyo.Expr_if(m.r[0] >= 0, m.x[0] * m.r[0], m.x[1]) + pyo.floor(m.r[0])
    assert scenario_values(body) == pytest.approx(np.where(r >= 0, 0.7 * r, -1.2) + np.floor(r))


def test_deep_expressions():
    m = cover([1.0, 2.0], 0.5)
    m.x.value, level = 1.0, m.d
    for _ in range(3000):
        level = 0.5 * level + m.x
    assert scenario_values(level) == pytest.approx([2, 2])


@pytest.mark.parametrize("solver", ["pnd", "extensive"])
def test_ordinary_constraints_and_bounds_hold_in_every_scenario(solver):
    m = cover(np.arange(1.0, 11), 0.5)
    m.always = pyo.Constraint(expr=m.x >= m.d - 3)
    assert solve(m, solver).report.objective == pytest.approx(7)
    m.x.setlb(m.d - 1)
    assert solve(m, solver).report.objective == pytest.approx(9)


def add(name, component):
    return lambda m: m.add_component(name, component(m))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda m: m.obj.set_value(m.d * m.x),
            ModelError,
            "Objective 'obj' depends on random data.*expectation",
        ),
        (add("second", lambda m: pyo.Objective(expr=m.x)), ModelError, "'obj', 'second'"),
        (
            add("c", lambda m: pyo.Constraint(expr=m.x >= pyo.log(m.d))),
            ModelError,
            "c is undefined in scenario 1",
        ),
        (add("c", lambda m: pyo.Constraint(expr=m.x * float("nan") >= m.d)), ModelError, "'c'.*NaN"),
        (add("c", lambda m: pyo.Constraint(expr=pyo.floor(m.x) >= m.d)), UnsupportedModelError, "'c'.*floor"),
        (
            add("either", lambda m: Disjunction(expr=[[m.x <= 1], [m.x >= 5]])),
            UnsupportedModelError,
            "either",
        ),
        (lambda m: m.x.fix(None), ModelError, "fixed variable 'x', which has no value"),
        (
            lambda m: setattr(m.x, "domain", pyo.Set(initialize=[1, 2.5, 7])),
            UnsupportedModelError,
            "'x' has domain",
        ),
    ],
)
def test_what_cannot_be_compiled_is_named(change, error, message):
    m = cover([1.0, -2.0, 3.0], 0.5)
    change(m)
    with pytest.raises(error, match=message):
        solve(m)


@pytest.mark.parametrize("leftwards", [False, True])
def test_a_long_sum_of_params_is_translated_as_one(leftwards, monkeypatch):
    m, sizes = pyo.ConcreteModel(), []
    m.r = RandomParam(range(3000), samples=np.arange(6000.0).reshape(2, 3000))
    total = 0
    for k in m.r:
        total = k * m.r[k] + total if leftwards else total + k * m.r[k]
    add = FormAlgebra.add
    monkeypatch.setattr(FormAlgebra, "add", lambda *a: sizes.append(len((form := add(*a)).terms)) or form)
    assert scenario_values(total) == pytest.approx(m.r.samples @ np.arange(3000))
    assert sum(sizes) < 10_000
