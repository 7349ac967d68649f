"""`gbd` and `ph` on the field's standard two-stage instances. All times include reading the files."""

import contextlib
import io
import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import stochastic_network
from common import SHARED, header, peak_megabytes, row, run_cases, show, solved, timed

from pyomo_chance import evaluate, read_smps

sys.path += [str(SHARED.parent / "baselines"), str(SHARED.parent / "cases")]
SMPS, GAP, CAP = SHARED / "smps", 1e-3, 20
INTEGER = {
    "sslp_5_25_100": -127.37,
    "sslp_15_45_10": -260.5,
    "sslp_10_50_500": -349.136,
    "dcap233_200": 1834.5654,
    "dcap243_200": 2322.49,
}


def _files(name: str) -> list[Path]:
    return [SMPS / f"{name}.{ending}" for ending in ("cor", "tim", "sto")]


def _sampled(name: str, size: int, **options: int) -> object:
    return solved("gbd", partial(read_smps, SMPS / name, size=size, seed=0), rel_gap=1e-6, **options)


def continuous() -> None:
    """Sampled scenarios to a gap of 1e-6, beside a plain multicut script on HiGHS."""
    import plain_benders

    header()
    for name, repeats in (("baa99-20", 3), ("ssn", 1)):
        show(f"{name}, 1,000: gbd", *timed(partial(_sampled, name, 1000), repeats))
        show("The same with workers=1", *timed(partial(_sampled, name, 1000, workers=1), repeats))
        seconds, (_, cost) = timed(
            lambda n=name: plain_benders.solve(plain_benders.load(*_files(n), 1000)), repeats
        )
        row("The script", seconds, "-", f"{cost:.8g}", "-")
    for name in ("baa99-20", "ssn"):
        found = timed(partial(_sampled, name, 10_000))
        show(f"{name}, 10,000: gbd, peak memory {peak_megabytes():.0f} MB", *found)


def large() -> None:
    """Few large scenarios, capped at 120 s."""
    import shapes

    header()
    for periods in (100, 730, 2920):
        for solver in ("chance", "extensive"):
            seconds, report = timed(partial(solved, solver, shapes.capacity, periods, time_limit=120))
            show(
                f"{periods:,} periods: {report.method}" + ", by chance" * (solver == "chance"),
                seconds,
                report,
            )


def _ours(solver: str, name: str) -> tuple[float | None, float]:
    report = solved(solver, read_smps, SMPS / name, rel_gap=GAP, time_limit=CAP)
    return report.objective, report.bound


def _scip_benders(name: str) -> tuple[float | None, float]:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"reading/storeader/usebenders": True, "limits/gap": GAP, "limits/time": CAP})
    with tempfile.TemporaryDirectory() as folder:
        for path in _files(name):
            (Path(folder) / path.name).write_bytes(path.read_bytes())
        (listing := Path(folder) / "all.smps").write_text("".join(f"{path.name}\n" for path in _files(name)))
        model.readProblem(str(listing))
    try:
        model.optimize()
    except Exception:  # PySCIPOpt raises no narrower kind.
        return None, -np.inf
    return model.getPrimalbound() if model.getNSols() else None, model.getDualbound()


def _mpisppy(name: str) -> tuple[float | None, float]:
    """Its bound is that of the first iteration. Its answer is the rounded mean, which `evaluate` judges."""
    from mpisppy.opt.ph import PH
    from mpisppy.utils import sputils

    whole, one = read_smps(SMPS / name), read_smps(SMPS / name)
    samples, one.recourse.probabilities = whole.data.samples, None

    def scenario(label: str) -> pyo.ConcreteModel:
        one.data.samples = samples[[int(label[1:])]]
        m = pyo.TransformationFactory("chance.mean").create_using(one)
        sputils.attach_root_node(m, 0, [m.x])
        m._mpisppy_probability = 1 / len(samples)
        return m

    options = {
        "solver_name": "appsi_highs",
        "PHIterLimit": 1000,
        "time_limit": CAP,
        "defaultPHrho": 1.0,
        "convthresh": 1e-4,
        "linearize_proximal_terms": True,
        "proximal_linearization_tolerance": 0.01,
        "iter0_solver_options": {},
        "iterk_solver_options": {},
    } | dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    with contextlib.redirect_stdout(io.StringIO()):
        hedging = PH(options, [f"s{s}" for s in range(len(samples))], scenario)
        bound = hedging.ph_main(finalize=False)[2]
    for index, x in whole.x.items():
        mean = np.mean([m.x[index].value for m in hedging.local_scenarios.values()])
        x.value = round(mean) if x.is_integer() else mean
    judged = evaluate(whole)
    return judged.objective_value if all(
        c.reliability == 1 for c in judged.constraints.values()
    ) else None, bound


def _reply(run: Callable[[str], tuple[float | None, float]], name: str, pipe: Any) -> None:
    pipe.send(timed(partial(run, name)))


def _within_the_cap(run: Callable[[str], Any], name: str) -> tuple[float, tuple[float | None, float]]:
    """The peers can overrun their time limits by far, so each run has a process that can be ended."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_reply, args=(run, name, theirs))
    process.start()
    found = ours.recv() if ours.poll(1.5 * CAP) else (1.5 * CAP, (None, -np.inf))
    process.kill()
    return found


def integer() -> None:
    """Seconds to a gap of 0.1%. A run that ends without it shows its answer and bound."""
    runs = {solver: partial(_ours, solver) for solver in ("gbd", "ph", "extensive")}
    runs |= {"SCIP's Benders": _scip_benders, "mpi-sppy's PH": _mpisppy}
    header("Instance", "Published", *runs)
    for name, published in INTEGER.items():
        cells = []
        for run in runs.values():
            seconds, (cost, bound) = _within_the_cap(run, name)
            is_right = cost is not None and max(
                cost - published, published - bound, cost - bound
            ) <= GAP * abs(cost)
            is_right = is_right and cost >= published - GAP * abs(published)
            ends = ["none" if v is None or abs(v) > 1e15 else f"{v:.5g}" for v in (cost, bound)]
            cells.append(f"{seconds:.3g}" + ("" if is_right else f" ({', '.join(ends)})"))
        row(name, str(published), *cells)


def early() -> None:
    """Network design with a weak relaxation; the published optimum is 93967.9."""
    header()
    path = SHARED / "stochastic_network" / "network-30-20-H-01.dat"
    for solver, limit in (("gbd", 3), ("gbd", 30), ("extensive", 30)):
        show(
            f"{solver}, {limit} s",
            *timed(partial(solved, solver, stochastic_network.build, path, time_limit=limit)),
        )


if __name__ == "__main__":
    run_cases(continuous, large, integer, early)
