"""Labelled inputs are matched by label, rows as well as columns, or refused with the cause."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import solve
from scipy import stats

from pyomo_chance import ModelError, RandomParam, ScenarioBlock, evaluate, expectation, scenario_values

CROPS = ["oat", "rye", "hop"]
YEARS = ["dry", "mild", "wet"]
MEAN = pd.Series({"hop": 3.0, "other": 9.0, "rye": 2.0, "oat": 1.0})
TINY = 1e-9
DATES = pd.date_range("2031-01-01", periods=6)


def drawn(distribution, *sets):
    """Return one draw from a distribution, which is its mean if its scale is tiny."""
    m = pyo.ConcreteModel()
    m.r = RandomParam(*sets, distribution=distribution, size=1, seed=0)
    return m.r.samples[0].round(3).tolist()


def series(labels, values=(1.0, 2.0, 3.0)):
    return pd.Series(values, index=labels)


def model(a, b, **block):
    """Build a model whose optimum is the mean of `a * b`, and so shows how their rows were paired."""
    m = pyo.ConcreteModel()
    m.a = RandomParam(samples=a)
    m.b = RandomParam(samples=b)
    m.s = ScenarioBlock(**block)
    m.s.y = pyo.Var()
    m.s.cover = pyo.Constraint(expr=m.s.y >= m.a * m.b)
    m.obj = pyo.Objective(expr=expectation(m.s.y))
    return m


def optimum(m):
    return pytest.approx(solve(m, "extensive").report.objective)


def assert_only_warning(caplog, text):
    """Check that one message was logged and has this text or, if the text is None, that none was."""
    if text is None:
        assert not caplog.records
    else:
        assert len(caplog.records) == 1
        assert text in caplog.records[0].message


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(MEAN, TINY),
        stats.norm(scale=TINY, loc=MEAN.to_dict()),
        stats.norm(MEAN.rename(str.upper), TINY),
        stats.norm(MEAN.to_frame(), TINY),
        stats.norm(pd.Series([1.0, 2.0, 3.0]), TINY),
        stats.lognorm(TINY, scale=MEAN),
        stats.binom(MEAN.astype(int), 1.0),
        MEAN.map(lambda mean: stats.norm(mean, TINY)),
    ],
)
def test_parameters(distribution):
    assert drawn(distribution, CROPS) == [1, 2, 3]


def test_parameters_of_the_newer_classes_and_from_a_param():
    m = pyo.ConcreteModel()
    m.mean = pyo.Param(CROPS[::-1], initialize=MEAN[CROPS].to_dict())
    assert drawn(stats.norm(m.mean, TINY), CROPS) == [1, 2, 3]
    if hasattr(stats, "Normal"):
        assert drawn(stats.Normal(mu=MEAN, sigma=TINY), CROPS) == [1, 2, 3]
        assert drawn(stats.Uniform(a=MEAN, b=10.0), CROPS) == drawn(stats.Uniform(a=[1, 2, 3], b=10.0), CROPS)


def test_parameters_over_two_sets():
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), CROPS, YEARS).iloc[::-1, [1, 2, 0]]
    for mean in (table, table.T, table.stack(), table.stack().to_dict()):
        assert drawn(stats.norm(mean, TINY), CROPS, YEARS) == list(range(9))
    assert drawn(stats.norm(table, TINY), [("rye", "wet"), ("oat", "mild")]) == [5, 1]
    assert drawn(stats.norm(MEAN, TINY), CROPS, YEARS) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert drawn(stats.norm(MEAN, TINY), YEARS, CROPS) == [1, 2, 3] * 3


def test_parameters_for_a_set_that_only_counts_go_by_position(caplog):
    assert (
        drawn(stats.norm(MEAN, TINY), range(4)) == drawn(stats.norm(MEAN, TINY), [1, 2, 3, 4]) == [3, 9, 2, 1]
    )
    assert not caplog.text
    assert drawn(stats.norm(series([4, 7, 9]), TINY), CROPS) == [1, 2, 3]
    assert "by position" in caplog.text


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (MEAN.drop("rye"), "no label for index 'rye'"),
        (series(YEARS), "no label for index 'oat'"),
        (pd.concat([MEAN, MEAN[:1]]), "the label 'hop' 2 times"),
    ],
)
def test_parameters_that_do_not_match(mean, message):
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match=f"RandomParam 'r'.*'loc' with {message}"):
        m.r = RandomParam(CROPS, distribution=stats.norm(mean), size=2)
    assert m.component("r") is None


def test_labels_that_scipy_has_dropped(caplog):
    drawn(stats.multivariate_normal(np.array(MEAN[CROPS]), np.eye(3)), CROPS)
    assert not caplog.text
    if not np.asarray(MEAN).flags.writeable:
        drawn(stats.multivariate_normal(MEAN.drop("other")), CROPS)
        assert "order 'oat', 'rye', 'hop'" in caplog.text
        if hasattr(stats, "Normal"):
            drawn(stats.Normal(mu=MEAN.drop("other"), sigma=MEAN.drop("other")), CROPS)
            assert caplog.text.count("dropped their labels") == 2


def test_samples_whose_parts_have_labels():
    m = pyo.ConcreteModel()
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), YEARS, CROPS)
    m.columns = RandomParam(
        CROPS, samples={**table, "rye": table.rye[::-1], "hop": table.hop[::-1].to_dict()}
    )
    m.rows = RandomParam(CROPS, samples=[row[::-1] for _, row in table.iterrows()])
    assert m.columns.samples.tolist() == m.rows.samples.tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("seed", range(12))
def test_the_order_of_labelled_rows_does_not_matter(seed):
    """Samples, probabilities and nodes are each shuffled in their own way."""
    rng = np.random.default_rng(seed)
    index = [list("uvwxyz"), DATES, pd.MultiIndex.from_product([[1, 2], YEARS]), range(6)][seed % 4]
    a, b = rng.uniform(size=(2, 6))
    weights = rng.dirichlet(np.ones(6))
    nodes = np.arange(6) // 2
    mixed = [pd.Series(values, index).iloc[rng.permutation(6)] for values in (a, b, weights, nodes)]
    if seed % 3 == 0:
        mixed[2:] = [part.to_dict() for part in mixed[2:]]
    m = model(*mixed[:2], probabilities=mixed[2], nodes=mixed[3])
    expected = weights @ (a * b).reshape(3, 2).max(axis=1).repeat(2)
    assert optimum(m) == expected
    assert m.s.probabilities @ scenario_values(m.s.y) == pytest.approx(expected)
    assert np.array_equal(scenario_values(m.b), m.b.samples)
    assert np.shares_memory(m.a.samples, mixed[0].to_numpy())
    copy = pickle.loads(pickle.dumps(m)) if seed % 2 else m.clone()
    assert optimum(copy) == expected


LEVELS = pd.MultiIndex.from_arrays([[1, 2, 3], [3, 1, 2]], names=["week", "day"])


@pytest.mark.parametrize(
    ("first", "second", "total", "warning"),
    [
        (YEARS, ["WET ", "Mild", "dry"], 10, None),
        (DATES[:3], DATES[2::-1].astype(str), 10, None),
        (LEVELS, LEVELS.swaplevel()[::-1], 10, None),
        (None, [2, 1, 0], 10, "sorted or shuffled"),
        (None, None, 14, None),
        (None, YEARS, 14, None),
        (["dry", "dry", "wet"], ["dry", "dry", "wet"], 14, None),
        (DATES[:3], DATES[3:], 14, "by position"),
        (DATES[:3], DATES[1:4], 14, "by position"),
        (YEARS, CROPS, 14, "by position"),
    ],
)
def test_rows_that_are_matched_or_paired(first, second, total, warning, caplog):
    assert optimum(model(series(first), series(second))) == total / 3
    assert_only_warning(caplog, warning)


@pytest.mark.parametrize(
    ("first", "second", "block", "message"),
    [
        (YEARS, ["wet", "mild", "hot"], {}, "'a'.*'b'.*'wet', in different rows"),
        (["dry", "dry", "wet"], ["wet", "dry", "dry"], {}, "'a'.*'b'.*repeated"),
        (YEARS, YEARS[::-1], {"probabilities": [0.5, 0.25, 0.25]}, "which order goes with ScenarioBlock 's'"),
        (DATES[:3], YEARS, {"nodes": series(YEARS[::-1])}, "different orders"),
    ],
)
def test_rows_that_are_refused(first, second, block, message):
    with pytest.raises(ModelError, match=message):
        optimum(model(series(first), series(second), **block))


def test_labelled_weights_beside_arrays(caplog):
    a = [1, 2, 4]
    weights = {2: 0.5, 0: 0.25, 1: 0.25}
    assert optimum(model(a, np.ones(3), probabilities=weights)) == 2.75 and not caplog.text
    assert optimum(model(a, np.ones(3), probabilities=pd.Series(weights))) == 2
    assert "sort_index" in caplog.text


def test_samples_that_are_replaced(caplog):
    """An array that replaces a table is in the model's order, with a warning if that order then changes."""
    m = model(series(YEARS), series(YEARS))
    m.b.samples = series(YEARS[::-1])
    assert optimum(m) == 10 / 3
    m.a.samples = series(CROPS)
    m.b.samples = series(CROPS[::-1])
    twin = m.clone()
    m.b.samples = 3 * m.b.samples
    assert optimum(m) == 10 and not caplog.text
    twin.a.samples = 3 * twin.a.samples
    optimum(twin)
    assert "RandomParam 'a' got an array" in caplog.text


def test_other_samples():
    m = model([1, 2], [1, 1])
    optimum(m)
    other = {"a": series(YEARS), "b": series(YEARS[::-1])}
    assert evaluate(m, other).objective.mean == pytest.approx(10 / 3)
    with pytest.raises(ModelError, match=r"In samples=.*in different rows"):
        evaluate(m, {**other, "b": series(["wet", "hot", "cold"])})
    tree = model(series(YEARS), series(YEARS), nodes=[0, 0, 1])
    with pytest.raises(ModelError, match="do not fit the nodes="):
        evaluate(tree, dict.fromkeys("ab", other["b"]))


@pytest.mark.parametrize(
    ("later", "is_tree"),
    [
        ("aabbcd", True),
        ("xxxxxx", True),
        ("ppqqrr", True),
        (pd.DataFrame({"first": list("uuuuvv"), "second": list("xxyyxy")}), True),
        ("xxyyxy", False),
        ("abccab", False),
    ],
)
def test_nodes_that_form_no_tree(later, is_tree, caplog):
    m = model(np.arange(6), np.ones(6), nodes="uuuuvv")
    m.later = ScenarioBlock(nodes=later)
    optimum(m)
    warning = None if is_tree else "'s' and 'later' form no tree"
    assert_only_warning(caplog, warning)
