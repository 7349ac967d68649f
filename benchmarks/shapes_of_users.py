"""Chance constraints in other shapes than one row on a few variables. The data are synthetic.

The models are those of `cases/shapes.py`, beside the data folder. All times include building the model.
"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from common import SHARED, header, row, run_cases, show, solved, timed

sys.path.append(str(SHARED.parent / "cases"))

# isort: split
import asset_allocation
import shapes


def _run(name: str, build: Callable[[], Any], solver: str = "chance", repeats: int = 3) -> None:
    seconds, report = timed(partial(solved, solver, build), repeats)
    show(f"{name}, `{report.method}`", seconds, report)


def quantiles() -> None:
    """Random right-hand sides, beside the same models with their quantiles written by hand."""
    header()
    for build in (shapes.reserve, shapes.service_level):
        _run(build.__name__, build)
        _run(f"{build.__name__} by hand", partial(build, by_hand=True))


def local() -> None:
    """What `chance` makes of the shapes that have no quick proof."""
    header()
    _run("service_level, joint", partial(shapes.service_level, joint=True))
    for hours in (168, 336):
        _run(f"renewables, {hours} hours", partial(shapes.renewables, hours))
    _run("knapsack", shapes.knapsack)


def wide() -> None:
    """500 assets and 20,000 scenarios. A product is `returns.T @ returns`, and the build draws the data."""
    header("Measure", "Build, seconds", "Solve, seconds", "Solve, products", "Status", "Objective")
    for measure in ("var", "cvar"):
        building, model = timed(partial(shapes.wide_portfolio, measure=measure))
        returns = model.r.samples
        product = timed(lambda returns=returns: returns.T @ returns, 9)[0]
        seconds, report = timed(partial(solved, "chance", lambda model=model: model), 3)
        row(measure, building, seconds, seconds / product, report.status, f"{report.objective:.8g}")


def small() -> None:
    """A solve of 5 assets and 4,000 scenarios, and the import after those of `pyomo.environ` and NumPy."""
    returns = asset_allocation.sample_returns(4000, 5)
    program = "import time,numpy,pyomo.environ; t=time.time(); import pyomo_chance; print(time.time()-t)"
    imports = [float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(7)]
    header("Solve, seconds", "Import, seconds")
    row(
        timed(partial(solved, "pnd", asset_allocation.build, returns, 0.95), 15)[0], float(np.median(imports))
    )


def _warm(returns: np.ndarray, levels: np.ndarray) -> list[float]:
    model, objectives = asset_allocation.build(returns), []
    for level in levels:
        model.safe.probability = level
        objectives.append(pyo.SolverFactory("pnd").solve(model).report.objective)
    return objectives


def _cold(returns: np.ndarray, levels: np.ndarray) -> list[float]:
    return [solved("pnd", asset_allocation.build, returns, level).objective for level in levels]


def frontier() -> None:
    """Twenty probabilities on one model, beside twenty new models."""
    header("Assets", "Scenarios", "Cold, seconds", "Warm, seconds", "Share", "Mean loss of objective")
    for count, size, lowest in ((5, 4000, 0.93), (30, 2000, 0.97), (30, 20_000, 0.97)):
        data = asset_allocation.sample_returns(size, count), np.linspace(lowest, lowest + 0.025, 20)
        (cold, best), (warm, found) = (timed(partial(way, *data), 3) for way in (_cold, _warm))
        row(count, size, cold, warm, warm / cold, f"{1 - np.mean(found) / np.mean(best):.3%}")


if __name__ == "__main__":
    run_cases(quantiles, local, wide, small, frontier)
