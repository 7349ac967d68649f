"""The sample-size guarantees, `evaluate` and `scenario_values`."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed
from hypothesis import given, strategies as st
from scipy.stats import binomtest

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    discard_budget,
    evaluate,
    sample_size,
    scenario_values,
    violation_bound,
)


def exact_bound(size, dimension, discarded, risk):
    """Compute inequality (4.2.5) of Kudela's thesis in rational arithmetic."""
    max_failures = discarded + dimension - 1
    tail = sum(math.comb(size, i) * risk**i * (1 - risk) ** (size - i) for i in range(max_failures + 1))
    return math.comb(max_failures, discarded) * tail


def test_the_sample_size_of_the_thesis():
    assert sample_size(dimension=31, probability=0.99, confidence=1 - 1e-10) == 8021


@given(
    dimension=st.integers(1, 8),
    discarded=st.integers(0, 12),
    percent=st.integers(5, 40),
    digits=st.integers(1, 6),
)
def test_guarantees_against_exact_arithmetic(dimension, discarded, percent, digits):
    """The sample size is the smallest that is enough, and the other two functions invert it."""
    risk = Fraction(percent, 100)
    beta = Fraction(3, 10**digits)
    common = {"dimension": dimension, "confidence": float(1 - beta)}
    size = sample_size(probability=float(1 - risk), discarded=discarded, **common)
    assert (
        exact_bound(size, dimension, discarded, risk)
        <= beta
        < exact_bound(size - 1, dimension, discarded, risk)
    )
    assert discard_budget(size=size, probability=float(1 - risk), **common) == discarded
    eps = violation_bound(size=size, discarded=discarded, **common)
    assert exact_bound(size, dimension, discarded, eps) == pytest.approx(float(beta), rel=1e-6)


def test_guarantees_where_the_factors_overflow():
    common = {"size": 10**7, "dimension": 500, "confidence": 0.999}
    budget = discard_budget(probability=0.95, **common)
    assert (
        violation_bound(discarded=budget, **common) <= 0.05 < violation_bound(discarded=budget + 1, **common)
    )
    assert 400_000 < budget < 500_000


def test_guarantees_refuse_bad_input():
    with pytest.raises(ModelError, match=r"probability.*write 0.95"):
        sample_size(dimension=3, probability=95, confidence=0.9)
    with pytest.raises(ModelError, match="dimension"):
        violation_bound(size=10, dimension=0, confidence=0.9)
    with pytest.raises(ModelError, match="at least 22 samples"):
        discard_budget(size=10, dimension=1, probability=0.9, confidence=0.9)
    assert violation_bound(size=3, dimension=5, confidence=0.9) == 1


@pytest.fixture
def m():
    m = cover(np.arange(20.0), 0.8)
    m.e = RandomParam(["a", "b"], samples=np.c_[np.arange(20.0) % 5, np.ones(20)])
    m.joint = ChanceConstraint(expr=[m.d <= m.x + 3, 4 * m.e["a"] <= m.x], probability=0.7)
    m.x.value = 15
    return m


def test_evaluate_on_own_scenarios(m):
    """The model is not changed, and the interval is SciPy's exact one."""
    before = printed(m)
    result = evaluate(m, confidence=0.9)
    assert printed(m) == before
    assert result["enough"].reliability == 0.8
    assert result[m.joint].reliability == 0.8
    assert result["joint"].failures == 4
    assert result["enough"].interval == pytest.approx(tuple(binomtest(16, 20).proportion_ci(0.9)))
    assert list(result["joint"].failing_rows.items()) == [("joint.rows[1]", 0.2), ("joint.rows[0]", 0.05)]
    assert (result.objective.mean, result.objective.std, result.objective.quantile(0.9)) == (15, 0, 15)
    assert "joint: reliability 0.8" in str(result)


def test_evaluate_on_other_samples(m):
    result = evaluate(m, {"d": [0, 100], "e": {"b": [9, 9], "a": [0, 0]}})
    assert (result.scenarios, result["joint"].reliability) == (2, 0.5)
    with pytest.raises(ModelError, match="no samples for RandomParam 'e'"):
        evaluate(m, {"d": [0, 100]})
    with pytest.raises(ModelError, match="2 scenarios but RandomParam 'e' has 1"):
        evaluate(m, {"d": [0, 100], "e": [[0, 0]]})


def test_evaluate_uses_weights_and_shows_violated_ordinary_rows():
    m = cover([1, 2, 3], 0.5, [0.5, 0.3, 0.2])
    with pytest.raises(ModelError, match="'x' has no value"):
        evaluate(m)
    m.x.value = 2
    m.fine = pyo.Constraint(expr=m.x >= 0)
    m.broken = pyo.Constraint(expr=m.x <= 1)
    m.always = pyo.Constraint(expr=m.x >= 2 * m.d)
    reliabilities = {name: c.reliability for name, c in evaluate(m).constraints.items()}
    assert reliabilities == pytest.approx({"enough": 0.8, "broken": 0, "always": 0.5})


def test_scenario_values_of_each_kind(m):
    """Expressions, constraint bodies, Vars and data give numbers, and relations give booleans."""
    d = np.arange(20.0)
    m.short = pyo.Expression(expr=m.d - m.x)
    m.row = pyo.Constraint(expr=m.x * m.d <= 7)
    assert np.array_equal(scenario_values(m.short), d - 15)
    assert np.array_equal(scenario_values(m.row), 15 * d)
    assert np.array_equal(scenario_values(m.x), np.full(20, 15))
    assert np.array_equal(scenario_values(m.e), m.e.samples)
    assert np.array_equal(scenario_values(m.enough), d <= 15)
    assert np.array_equal(scenario_values(m.d >= 3), d >= 3)
    with pytest.raises(ModelError, match="component or expression"):
        scenario_values("d")
