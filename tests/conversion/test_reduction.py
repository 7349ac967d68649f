"""`reduce_scenarios`: what it keeps, the distance that it reports, and the decisions that follow."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve
from hypothesis import given, strategies as st
from scipy.stats import wasserstein_distance

from pyomo_chance import (
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    expectation,
    reduce_scenarios,
    scenario_values,
)


def stocks(demand):
    """Each product costs 1 now or 5 later, so the best stock is its 0.8 quantile."""
    m = pyo.ConcreteModel()
    products = range(demand.shape[1])
    m.x = pyo.Var(products, bounds=(0, None))
    m.d = RandomParam(products, samples=demand)
    m.day = ScenarioBlock()
    m.day.short = pyo.Var(products, bounds=(0, None))
    m.day.met = pyo.Constraint(products, rule=lambda b, i: m.x[i] + b.short[i] >= m.d[i])
    m.obj = pyo.Objective(expr=sum(m.x.values()) + expectation(5 * sum(m.day.short.values())))
    return m


@pytest.mark.parametrize("products", [1, 3, 20])
def test_its_decisions_beat_those_of_a_random_subsample(products):
    """The regret is the cost on the full sample, less that of the best decision there."""
    rng = np.random.default_rng(0)
    demand = np.exp(0.3 * rng.normal(size=(5000, products)) + 0.2 * rng.normal(size=(5000, 1)))

    def cost(x):
        return x.sum() + 5 * np.maximum(demand - x, 0).mean(axis=0).sum()

    def regret(model):
        solve(model, "extensive")
        return cost(np.array([v.value for v in model.x.values()])) - cost(np.quantile(demand, 0.8, axis=0))

    ours = np.mean([regret(reduce_scenarios(stocks(demand), 40, seed)) for seed in range(3)])
    assert ours < 0.4 * np.mean([regret(stocks(rng.permutation(demand)[:40])) for _ in range(8)])


@given(st.integers(0, 10**6), st.integers(1, 30), st.booleans(), st.booleans())
def test_the_distance_bounds_the_wasserstein_distance(seed, size, is_weighted, is_discrete):
    """In one dimension the exact distance is known. The reported one is at most half as large again."""
    rng = np.random.default_rng(seed)
    if is_discrete:
        demand = rng.poisson(3, 60).astype(float)
    else:
        demand = rng.exponential(10.0 ** rng.integers(-6, 7), 60)
    weights = rng.dirichlet(np.ones(60)) if is_weighted else None
    small = reduce_scenarios(cover(demand, 0.9, weights), size, seed)
    kept = small.d.samples
    assert len(kept) == min(size, len(set(demand))) and (kept == demand[small.reduction.scenarios]).all()
    exact = wasserstein_distance(demand, kept, weights, small.scenarios.probabilities)
    assert exact - 1e-12 * demand.max() <= small.reduction.distance <= 1.5 * exact + 1e-12 * demand.max()


def test_names_labels_and_the_original_are_kept_and_the_loss_is_told(caplog):
    """The price comes in reverse order, so only its labels pair it with the demand."""
    days = pd.date_range("2026-01-01", periods=200)
    demand = pd.Series(np.random.default_rng(0).uniform(0, 40, 200), days)
    m = newsvendor(demand, probabilities=pd.Series(1 / 200, days))
    m.price = RandomParam(samples=(1000 * demand).iloc[::-1])
    solve(m, "gbd")
    small = pickle.loads(pickle.dumps(reduce_scenarios(m, 10, seed=0)))
    assert "200 scenarios were reduced to 10, at a distance of" in caplog.text and "tail" in caplog.text
    assert [c.name for c in small.component_objects()] == [c.name for c in m.component_objects()]
    assert len(m.d.samples) == len(scenario_values(m.day.short)) == 200 and not hasattr(m, "reduction")
    assert (small.price.samples == 1000 * small.d.samples).all() and small.reduction.relative_distance < 0.15
    assert solve(small, "gbd").report.objective == pytest.approx(
        pyo.value(m.obj), abs=3 * small.reduction.distance / 1000
    )
    frame = scenario_values(small.d, frame=True)
    assert (frame.to_numpy().ravel() == demand[frame.index]).all()
    assert (reduce_scenarios(m, 10, seed=0).d.samples == small.d.samples).all()
    assert reduce_scenarios(small, 3).reduction.original_size == 10


def test_the_units_of_a_param_do_not_change_the_choice():
    data = np.random.default_rng(0).normal(size=(2, 500))
    chosen = []
    for unit in (1, 2.0**20):
        m = cover(data[0], 0.9)
        m.e = RandomParam(samples=unit * data[1])
        m.same = RandomParam(samples=np.full(500, 0.1 * unit))
        chosen.append(reduce_scenarios(m, 20, seed=0).reduction.scenarios.tolist())
    assert chosen[0] == chosen[1]


def test_memory_is_linear_in_the_sample():
    m = stocks(np.random.default_rng(0).normal(size=(100_000, 5)))
    tracemalloc.start()
    small = reduce_scenarios(m, 100, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(small.d.samples) == 100 and peak < 15 * m.d.samples.nbytes


def test_what_cannot_be_reduced_is_refused():
    with pytest.raises(UnsupportedModelError, match="tree of 'day'"):
        reduce_scenarios(newsvendor(nodes=[0, 0, 1, 1]), 2)
    for model, size, message in (
        (newsvendor(), 5, "more than the model's 4"),
        (newsvendor(), 0, "size must"),
        (pyo.ConcreteModel(), 1, "no RandomParam"),
        ("model", 1, "no Pyomo model"),
    ):
        with pytest.raises(ModelError, match=message):
            reduce_scenarios(model, size)
