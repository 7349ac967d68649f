"""Values with the user's own labels."""

import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve
from multistage import Inventory

from pyomo_chance import RandomParam, SolverUnavailableError, compare, evaluate, scenario_values, simulate


def test_a_frame_has_the_labels_of_scenarios_and_indices():
    days = pd.date_range("2030-01-01", periods=4, name="day")
    m = newsvendor(pd.Series([10, 20, 30, 40], days))
    m.towns = pyo.Set(initialize=["b", "a"])
    m.hours = pyo.RangeSet(2)
    m.usage = RandomParam(m.towns, m.hours, samples=np.arange(16.0).reshape(4, 2, 2))
    solve(m, "gbd")
    expected = pd.DataFrame({"day.short": [0.0, 0, 0, 10]}, days)
    pd.testing.assert_frame_equal(scenario_values(m.day.short, frame=True), expected)
    load = scenario_values(m.usage, frame=True)
    assert (load.columns.names, load.loc["2030-01-02", ("a", 1)]) == (["towns", "hours"], 6)
    assert scenario_values(m.order >= m.d, frame=True)["value"].tolist() == [True, True, True, False]


def test_values_on_other_samples():
    m = newsvendor()
    solve(m, "gbd")
    assert scenario_values(m.day.short, {"d": [45, 5, 99, 31]}) == pytest.approx(
        [15, 0, np.nan, 1], nan_ok=True
    )
    frame = scenario_values(m.obj, samples={"d": pd.Series({"wet": 35, "dry": 5})}, frame=True)
    assert (frame.index.name, frame["obj"].to_dict()) == ("scenario", {"wet": 45, "dry": 30})
    assert scenario_values(m.day.short, frame=True).index.tolist() == [0, 1, 2, 3]


def test_an_evaluation_as_a_frame():
    m = cover(np.arange(10.0), 0.8)
    solve(m)
    result = evaluate(m)
    assert result.to_frame().loc["enough"].tolist() == [0.8, *result["enough"].interval, 0.8, 2]


def test_a_simulation_as_a_frame():
    m = Inventory(5).model()
    solve(m, "sddp")
    paths = simulate(m, size=7, seed=0)
    frame = paths.to_frame()
    assert (frame.index.name, frame["objective"].tolist()) == ("path", paths.objective.values.tolist())
    for item in (m.capacity, m.stage[2].held[1], m.stage[1].d[0]):
        assert frame[item.name].to_numpy() == pytest.approx(paths[item])


def test_a_comparison_without_pandas_says_how_to_install_it(monkeypatch):
    comparison = compare(newsvendor(), ["extensive"])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(SolverUnavailableError, match="pip install pandas"):
        comparison.to_frame()
