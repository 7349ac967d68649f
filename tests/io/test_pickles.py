"""What an earlier release has pickled loads whole and can be solved. `make_pickles.py` wrote the files."""

import os
import pickle
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import make_pickles
import numpy as np
import pyomo.environ as pyo
import pyomo.version
import pytest
from helpers import solve, status

from pyomo_chance import UnsupportedModelError, scenario_values, simulate

pytestmark = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.0.0" or pyomo.version.version_info < (6, 11),
    reason="the files were written with NumPy 2 and Pyomo 6.11, whose own classes older versions cannot load",
)
PICKLES = Path(__file__).parent / "pickles"


def load(release, name):
    return pickle.loads((PICKLES / release / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["f017b9c", "3fd6938"])
def release(request):
    return request.param


@pytest.mark.parametrize(
    ("name", "solver", "optimum"),
    [
        ("recourse", "gbd", 37.5),
        ("written out", "highs", 37.5),
        ("cvar", "cvar_reduction", 4.5),
        ("block", "branch_cut", 33.5),
    ],
)
def test_models_solve(release, name, solver, optimum):
    m = load(release, "models")[name]
    m.x.value = None
    assert status(solve(m, solver)) == "optimal"
    assert pyo.value(next(m.component_data_objects(pyo.Objective, active=True))) == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("from scenarios", 37.5), ("made stochastic", 37.5), ("radius", 9.5 + 0.1 / 0.2), ("reduced", 37.5)],
)
def test_converted_and_robust_models_solve(name, optimum):
    report = solve(load("3fd6938", "models")[name], "chance").report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum))


def test_stages_keep_their_policy():
    m = load("3fd6938", "models")["stages"]
    paths = simulate(m, 50, seed=0)
    # The policy never lets a demand of 4 find less than 1 unit in stock, as only 3 can be bought.
    assert paths[m.month[0].stock].min() >= 1 - 1e-6
    assert solve(m, "sddp").report.objective == pytest.approx(
        solve(make_pickles.with_stages(), "extensive").report.objective
    )


def test_a_model_keeps_its_samples_and_its_distribution(release):
    m = load(release, "models")["chance"]
    assert np.array_equal(m.d.samples, make_pickles.chance_model().d.samples)
    assert solve(m).report.objective == pytest.approx(np.sort(m.d.samples)[-3])
    assert solve(m, "bernstein", tune=False).report.objective == pytest.approx(10 + (2 * np.log(10)) ** 0.5)


def test_a_model_keeps_the_recourse_of_its_last_solve(release, monkeypatch):
    monkeypatch.setattr("pyomo_chance.analysis.recourse.solve_recourse", None)
    assert scenario_values(load(release, "models")["recourse"].day.sold) == pytest.approx([10, 20, 30, 30])


def test_results_have_all_their_fields_and_print_as_they_did(release):
    results, analyses, printed = load(release, "results")
    for name, result in results.items():
        assert status(result) == result.report.status
        assert {f.name for f in fields(result.report)} >= set(vars(result.report))
        assert all(hasattr(result.report, f.name) for f in fields(result.report))
        assert repr(result.report) == printed[name]
    assert {name: repr(item) for name, item in analyses.items()}.items() <= printed.items()
    assert results["pnd"].report.path[-1].objective == results["pnd"].report.progress[-1].objective
    assert results["cvar_reduction"].report.iterations[-1].bound == pytest.approx(4.5)
    assert list(results["sl1qp"].report.trials[0].widths) == list(
        results["bernstein"].report.trials[0].simulated
    )
    assert analyses["evaluation"]["enough"].reliability == 0.9
    assert isinstance(analyses["error"], UnsupportedModelError)


def test_a_pickle_loads_in_a_process_that_has_imported_nothing(release):
    path = PICKLES / release / "results.pickle"
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))[0]['gbd'].report)"
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, env=env)
    assert "gbd: optimal" in done.stdout
