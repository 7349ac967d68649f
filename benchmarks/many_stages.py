"""`sddp` on the Brazilian hydro-thermal system, beside a plain script. Times include building the model."""

import sys
from functools import partial

import brazil
import pyomo.environ as pyo
from common import SHARED, header, row, run_cases, timed

from pyomo_chance import simulate

sys.path.append(str(SHARED.parent / "baselines"))
FOLDER, ROUNDS = SHARED / "hydro_thermal", 60


def bounds() -> None:
    """The time to the bound that the script has after 60 rounds, as a median of three seeds."""
    import plain_sddp

    header(
        "Stages", "The script's bound", "Its seconds", "`sddp`", "Share", "To the first bound", "1,000 paths"
    )
    for stages in (24, 120):
        theirs, (*_, bound) = timed(lambda n=stages: plain_sddp.train(plain_sddp.load(FOLDER), n, ROUNDS))
        times = []
        for seed in range(3):
            building, model = timed(partial(brazil.build, FOLDER, stages))
            progress = (
                pyo.SolverFactory("sddp").solve(model, seed=seed, iterations=ROUNDS + 15).report.progress
            )
            times.append(building + next((p.seconds for p in progress if p.bound >= bound), float("inf")))
        ours, simulating = sorted(times)[1], timed(partial(simulate, model, 1000, 0))[0]
        row(
            str(stages),
            f"{bound:.5g}",
            theirs,
            ours,
            ours / theirs,
            building + progress[0].seconds,
            simulating,
        )


if __name__ == "__main__":
    run_cases(bounds)
