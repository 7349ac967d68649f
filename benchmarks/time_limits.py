"""How well a time limit is kept on large models, and whether there is an answer by then."""

from functools import partial

import pyomo.environ as pyo
from common import SHARED, header, row, run_cases, timed

from pyomo_chance import read_smps

# isort: split
import asset_allocation
import hydro_scheduling
import joint_quadratic
import waste_transfer

LIMIT = 3.0
RUNS = {
    "sslp_10_50_500": (partial(read_smps, SHARED / "smps" / "sslp_10_50_500"), ["chance"]),
    "dcap243_200": (partial(read_smps, SHARED / "smps" / "dcap243_200"), ["chance"]),
    "ssn, 300 scenarios": (
        partial(read_smps, SHARED / "smps" / "ssn", size=300, seed=0),
        ["gbd", "extensive"],
    ),
    "waste transfer": (partial(waste_transfer.build, 200, 25, 8, 200), ["gbd", "extensive"]),
    "300 assets, 10,000 scenarios": (
        lambda: asset_allocation.build(asset_allocation.sample_returns(10_000, 300)),
        ["pnd", "sl1qp", "branch_cut", "extensive"],
    ),
    "joint quadratic, 1,000 scenarios": (
        lambda: joint_quadratic.build(joint_quadratic.sample(1000)),
        ["branch_cut", "extensive"],
    ),
    "hydro, 270 scenarios": (
        lambda: hydro_scheduling.build(hydro_scheduling.valley(10, (5, 3, 6, 3)), 0.7),
        ["branch_cut"],
    ),
}


def overruns() -> None:
    """The time of `solve` alone."""
    header("Model", "Solver", "Seconds", "Status", "Objective")
    for name, (build, solvers) in RUNS.items():
        model = build()
        for solver in solvers:
            work = partial(pyo.SolverFactory(solver).solve, model, time_limit=LIMIT, load_solutions=False)
            seconds, results = timed(work)
            objective = results.report.objective
            row(
                name,
                f"`{solver}`",
                seconds,
                results.report.status,
                "none" if objective is None else f"{objective:.6g}",
            )


if __name__ == "__main__":
    run_cases(overruns)
