"""What RandomParam, ChanceConstraint and ScenarioBlock accept, and how they behave as Pyomo components."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from asset_allocation import build, sample_returns
from helpers import cover, printed, solve

from pyomo_chance import ChanceConstraint, ModelError, RandomParam, ScenarioBlock, scenario_values

DEMAND = np.arange(1.0, 11)
TABLE = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    "samples",
    [
        TABLE,
        TABLE.tolist(),
        TABLE.astype(int),
        TABLE.astype(np.float32),
        np.asfortranarray(TABLE),
        pd.DataFrame(TABLE, columns=list("bca"))[list("abc")].assign(other="text"),
        {"a": TABLE[:, 2], "b": list(TABLE[:, 0]), "c": pd.Series(TABLE[:, 1])},
        lambda m: TABLE,
    ],
)
def test_arrays_go_by_position_and_tables_by_label(samples):
    m = pyo.ConcreteModel()
    m.r = RandomParam(["b", "c", "a"], samples=samples)
    assert np.array_equal(scenario_values(m.r["a"]), TABLE[:, 2])
    assert np.array_equal(m.r.samples, TABLE)


@pytest.mark.parametrize("shape", [(5, 2, 3), (5, 6)])
def test_several_sets_take_one_axis_each_or_one_flat_axis(shape):
    data = np.arange(30.0)
    m = pyo.ConcreteModel()
    m.r = RandomParam([1, 2], ["x", "y", "z"], samples=data.reshape(shape))
    assert np.array_equal(scenario_values(m.r[2, "x"]), data.reshape(5, 2, 3)[:, 1, 0])


def test_samples_are_shared_not_copied():
    returns = sample_returns(50)
    m = build(returns)
    assert np.shares_memory(m.clone().r.samples, returns)
    assert returns.flags.writeable


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.where(TABLE == 7, np.nan, TABLE), "NaN sample at index 1 in scenario 2"),
        (np.where(TABLE == 7, -np.inf, TABLE), "infinite sample at index 1 in scenario 2"),
        (np.ma.masked_equal(TABLE, 7), "NaN sample"),
        (TABLE.T, r"\(scenarios, 3\).*\(3, 4\).*transpose"),
        (np.ones(3), r"\(scenarios, 3\)"),
        (np.ones((0, 3)), "no scenarios"),
        (3.0, "shape"),
        ([[1, 2, 3], [1, 2]], "rectangular"),
        ([["a", "b", "c"]], "real numbers"),
        (TABLE * 1j, "real numbers"),
        (pd.DataFrame(TABLE, columns=list("abc")), "no column of samples for index 0, 1, 2"),
        ({0: [1, 2], 1: [1, 2], 2: [1]}, "one number per scenario"),
        (None, "Pass samples="),
    ],
)
def test_bad_samples_are_named_and_leave_the_model_alone(samples, message):
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match=f"RandomParam 'r'.*{message}"):
        m.r = RandomParam(range(3), samples=samples)
    assert m.component("r") is None


def test_huge_finite_samples_are_not_mistaken_for_infinite():
    m = pyo.ConcreteModel()
    m.r = RandomParam(range(3), samples=np.full((2, 3), 1e308))
    assert m.r.samples.max() == 1e308


def test_unequal_scenario_counts():
    m = cover(DEMAND, 0.8)
    m.other = RandomParam(samples=np.ones(9))
    with pytest.raises(ModelError, match=r"'d' has 10 scenarios but RandomParam 'other' has 9"):
        solve(m)
    with pytest.raises(ModelError, match=r"ScenarioBlock 'scenarios' has 4"):
        solve(cover(DEMAND, 0.8, np.full(4, 0.25)))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0.5, 0.7, -0.2], "negative probability"),
        ([1, 2, 3], "sum to 6"),
        ([0.5, np.nan, 0.5], "non-finite"),
        ([[0.5, 0.5]], "shape"),
    ],
)
def test_bad_weights(weights, message):
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match=f"ScenarioBlock 's'.*{message}"):
        m.s = ScenarioBlock(probabilities=weights)
    assert m.component("s") is None


@pytest.mark.parametrize("total", [1.0002, 0.999999])
def test_weights_that_are_off_by_rounding_are_rescaled(total):
    m = cover([1, 2, 3], 0.8, total * np.array([0.5, 0.3, 0.2]))
    assert m.scenarios.probabilities.sum() == pytest.approx(1, abs=1e-15)
    assert solve(m).report.objective == 2


def test_two_blocks_may_not_disagree_on_weights():
    m = cover([1, 2], 0.5, [0.4, 0.6])
    m.more = ScenarioBlock(probabilities=[0.6, 0.4])
    with pytest.raises(ModelError, match="different probabilities"):
        solve(m)


@pytest.mark.parametrize(
    ("probability", "message"),
    [
        (95, "write 0.95"),
        (0, "above 0"),
        (-0.1, "above 0"),
        (np.nan, "above 0"),
        ("0.9", "number"),
        (None, "no probability"),
    ],
)
def test_bad_probability(probability, message):
    m = cover(DEMAND, 0.8)
    before = printed(m)
    with pytest.raises(ModelError, match=f"ChanceConstraint 'bad'.*{message}"):
        m.bad = ChanceConstraint(expr=m.x <= m.d, probability=probability)
    assert printed(m) == before


def test_what_is_not_a_relation_is_refused():
    m = cover(DEMAND, 0.8)
    for expr, message in [
        (m.x + m.d, "needs relations"),
        ([m.x >= m.d, True], "just True"),
        (None, "no relations"),
    ]:
        with pytest.raises(ModelError, match=message):
            m.bad = ChanceConstraint(expr=expr, probability=0.9)


def test_indexed_constraints_by_rule_and_by_decorator():
    """The probabilities come from a dict, a rule and an indexed Param, and one index is skipped."""

    def model():
        m = pyo.ConcreteModel()
        m.I = pyo.Set(initialize=["a", "b", "c"])
        m.x = pyo.Var(m.I, bounds=(0, None))
        m.d = RandomParam(m.I, samples=np.outer(DEMAND, [1, 10, 100]))
        m.obj = pyo.Objective(expr=sum(m.x.values()))
        return m

    def enough(m, i):
        return pyo.Constraint.Skip if i == "c" else m.x[i] >= m.d[i]

    levels = {"a": 0.9, "b": 0.5}
    first = model()
    second = model()
    third = model()
    first.enough = ChanceConstraint(first.I, rule=enough, probability=levels)
    second.ChanceConstraint(second.I, probability=lambda m, i: levels[i])(enough)
    third.p = pyo.Param(third.I, initialize=levels, mutable=True)
    third.enough = ChanceConstraint(third.I, rule=enough, probability=third.p)
    for m in (first, second, third):
        assert list(m.enough) == ["a", "b"]
        assert solve(m).report.objective == 9 + 50
    first.enough["b"].deactivate()
    assert solve(first).report.reliability == {"enough[a]": 0.9}


@pytest.mark.parametrize("solver", ["pnd", "extensive"])
@pytest.mark.parametrize(
    "relation",
    [
        lambda m: (m.d - 3, m.x, m.d + 3),
        lambda m: pyo.inequality(-3, m.x - m.d, 3),
        lambda m: pyo.inequality(m.x - 3, m.d, m.x + 3),
        lambda m: abs(m.x - m.d) <= 3,
        lambda m: (m.x >= m.d - 3, m.x <= m.d + 3),
        lambda m: (row for row in [np.float64(3) >= m.x - m.d, np.int64(1) * m.d - m.x <= np.float32(3)]),
    ],
)
def test_ways_to_write_a_two_sided_row(relation, solver):
    m = cover(DEMAND, 0.8)
    m.enough.deactivate()
    m.near = ChanceConstraint(rule=relation, probability=0.6)
    assert solve(m, solver).report.objective == pytest.approx(3)


@pytest.mark.parametrize("solver", ["pnd", "extensive"])
def test_equality_rows(solver):
    m = cover([1, 4, 4, 4, 4, 4, 4, 4, 7, 9], 0.1)
    m.exact = ChanceConstraint(expr=m.x == m.d, probability=0.7)
    assert solve(m, solver).report.objective == pytest.approx(4)


@pytest.mark.parametrize(
    "copier", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_solve_on_their_own(copier):
    m = cover(DEMAND, 0.8, np.linspace(1, 3, 10) / 20)
    twin = copier(m)
    twin.enough.probability = 0.4
    assert solve(twin).report.objective == 6
    assert m.x.value is None
    assert solve(m).report.objective == 9


def test_printing():
    m = cover(DEMAND, 0.8, np.full(10, 0.1))
    text = printed(m)
    assert "Scenarios=10" in text
    assert "0.8 : d  <=  x" in text
    solve(m)
    stream = io.StringIO()
    m.display(ostream=stream)
    assert "d  <=  x" in stream.getvalue()


def test_abstract_model_gives_several_instances():
    """The samples and the probability come from the data of each instance."""
    a = pyo.AbstractModel()
    a.I = pyo.Set()
    a.p = pyo.Param()
    a.x = pyo.Var(a.I)
    a.d = RandomParam(a.I)
    a.shift = RandomParam(samples=np.ones(10))
    a.s = ScenarioBlock(probabilities=lambda m: np.full(10, 0.1))
    a.c = ChanceConstraint(a.I, rule=lambda m, i: m.x[i] >= m.d[i] + m.shift, probability=a.p)
    a.obj = pyo.Objective(rule=lambda m: sum(m.x.values()))
    for p, expected in ((0.8, 9 + 17), (0.5, 6 + 11)):
        data = {None: {"I": {None: ["u", "v"]}, "p": {None: p}, "d": {"u": DEMAND, "v": 2 * DEMAND}}}
        assert solve(a.create_instance(data)).report.objective == expected
    with pytest.raises(ModelError, match="create_instance"):
        solve(a)


def test_changes_between_solves_are_seen():
    """One solver object sees changed Params, fixed Vars, samples and active blocks."""
    m = cover(DEMAND, 0.8)
    m.enough.deactivate()
    m.scale = pyo.Param(initialize=1, mutable=True)
    m.level = pyo.Param(initialize=0.8, mutable=True)
    m.y = pyo.Var()
    m.y.fix(0)
    m.inner = pyo.Block()
    m.inner.need = ChanceConstraint(expr=m.x + m.y >= m.scale * m.d, probability=m.level)
    solver = pyo.SolverFactory("pnd")
    assert solver.solve(m).report.objective == 8
    m.scale = 2
    assert solver.solve(m).report.objective == 16
    m.y.fix(1)
    assert solver.solve(m).report.objective == 15
    m.level = 0.5
    assert solver.solve(m).report.objective == 9
    m.d.samples = DEMAND + 1
    assert solver.solve(m).report.objective == 11
    m.inner.deactivate()
    m.enough.activate()
    assert solver.solve(m).report.objective == 9


def test_a_random_param_has_no_single_value():
    m = cover(DEMAND, 0.8)
    with pytest.raises(ModelError, match="scenario_values"):
        pyo.value(m.d)
    with pytest.raises(ModelError, match=r"d\.samples"):
        m.d = 3


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("highs", "highspy"),
        ("appsi_highs", "highspy"),
        ("scip_direct", "pyscipopt"),
        ("gurobi_direct", "gurobipy"),
    ],
)
@pytest.mark.parametrize("model", [lambda: cover(DEMAND, 0.8), lambda: build(sample_returns(10, 3))])
def test_a_plain_solver_raises_and_does_not_skip_the_constraint(name, package, model, optional):
    optional(package)
    with pytest.raises((ValueError, NotImplementedError), match="RandomParam"):
        pyo.SolverFactory(name).solve(model())
