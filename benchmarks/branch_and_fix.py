"""`bfc` beside `gbd` and SCIP on the extensive form. Run: python benchmarks/branch_and_fix.py [case ...]"""

from functools import partial
from typing import Any

import numpy as np
from common import header, row, run_cases, solved, timed
from mixed_quadratic import SIZES, build

# isort: split
import day_ahead

RUNS = {
    "bfc": ("bfc", {}),
    "bfc, 1 cluster": ("bfc", {"clusters": 1}),
    "bfc, 5 clusters": ("bfc", {"clusters": 5}),
    "gbd": ("gbd", {}),
    "SCIP": ("extensive", {"mip_solver": "scip"}),
}


def starred(seconds: float, report: Any) -> str:
    return f"{seconds:.3g}{'*' * (report.status != 'optimal')}"


def compare(name: str, limit: float, *model: object) -> list[float]:
    """Seconds for each run, with a star where it was not proven in time. Proven answers must agree."""
    found = [
        timed(lambda s=s, o=o: solved(s, *model, time_limit=limit, rel_gap=1e-6, **o))
        for s, o in RUNS.values()
    ]
    proven = [report.objective for _, report in found if report.status == "optimal"]
    assert np.ptp(proven) <= 3e-6 * abs(proven[0])
    row(name, *(starred(*run) for run in found))
    return [min(seconds, limit) for seconds, _ in found]


def table_1() -> None:
    """The paper's sizes, capped at 5 s; the last row is the geometric mean, shifted by 1 s"""
    header("Seconds", *RUNS)
    times = np.array([compare(name, 5, build, *size) for name, size in SIZES.items()])
    row("mean", *(np.exp(np.log(times + 1).mean(axis=0)) - 1).tolist())


def bounds() -> None:
    """The paper's three bounds on the same problems, capped at 60 s"""
    kinds = ("perspective", "qp", "outer")
    header("Problem", *(f"{column}, {kind}" for kind in kinds for column in ("Seconds", "Nodes")))
    for name, size in SIZES.items():
        runs = [
            timed(partial(solved, "bfc", build, *size, bound=k, time_limit=60, rel_gap=1e-6)) for k in kinds
        ]
        row(name, *(cell for run in runs for cell in (starred(*run), run[1].nodes)))


def large() -> None:
    """1,000 scenarios, capped at 30 s"""
    header("Seconds", *RUNS)
    compare("30 units, sparse", 30, build, 1000, 30, "sparse")


def commitment() -> None:
    """The day-ahead example, with 96 binaries and 50 scenarios, capped at 10 s"""
    header("Seconds", *RUNS)
    compare("day ahead", 10, day_ahead.build, day_ahead.sample_prices(50))


if __name__ == "__main__":
    run_cases(table_1, bounds, large, commitment)
