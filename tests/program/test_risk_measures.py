"""The risk measures, against Rockafellar and Uryasev's formula."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from pyomo_chance.program.risk import CVaR, Expectation
from pyomo_chance.program.scenarios import Scenarios


@given(seed=st.integers(0, 10**6), level=st.floats(0.05, 0.99), weighted=st.booleans())
def test_values_and_that_the_weights_of_one_loss_bound_any_other(seed, level, weighted):
    rng = np.random.default_rng(seed)
    p = rng.dirichlet(np.ones(12)) if weighted else np.full(12, 1 / 12)
    scenarios = Scenarios(12, (), p if weighted else None)
    losses, others = rng.integers(5, size=(2, 12)) * 1.0
    formula = min(t + p @ np.maximum(losses - t, 0) / (1 - level) for t in losses)
    assert CVaR(level).value(scenarios, losses) == pytest.approx(formula)
    assert Expectation().value(scenarios, losses) == pytest.approx(p @ losses)
    tail, weights = CVaR(level).weights(scenarios, losses)
    assert weights @ others[tail] <= CVaR(level).value(scenarios, others) + 1e-12
