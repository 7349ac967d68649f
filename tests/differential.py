"""Every solver against an independent optimum, on seeded random models in awkward units.

The tests run a slice. `python tests/differential.py 0 20000` runs that many seeds on all cores, and
`python tests/differential.py 17 18` repeats one.
"""

import logging
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "support"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pyomo.environ as pyo
import small_models
from helpers import solve
from multistage import random_inventory
from problems import Case, covering, packing
from quadratic_cases import KINDS, quadratic_case
from restating import restated
from scipy import stats
from service import random_service
from staged import TwoStage
from switched import Supply

from pyomo_chance import ChanceConstraint, RandomParam, UnsupportedModelError
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.methods.base import Promise
from pyomo_chance.strategy.solvers import SOLVERS

SOLVERS_PER_MODEL = 2
ACCURACY, LOCAL_ACCURACY = 1e-5, 1e-3
"""Objectives agree within these shares, in the model's natural units."""


def chance(rng):
    joints = [packing(rng, size=6, probability=rng.choice([0.5, 0.7, 0.99]))]
    joints[0].a -= rng.choice([0.0, 1.0])
    joints[0].b -= rng.choice([0.0, 9.0])
    if rng.random() < 0.3:
        joints.append(covering(rng, size=6, probability=rng.choice([None, 0.8]), whole=True))
    weights = rng.dirichlet(np.full(6, 2)) if rng.random() < 0.4 else None
    integers, maximise = list(range(rng.choice([0, 0, 1, 3]))), bool(rng.integers(2))
    bounds = (-5, None) if rng.random() < 0.2 else (-5, 5)
    case = Case(rng.normal(size=3), joints, bounds, integers=integers, weights=weights, maximise=maximise)
    return case.model(), case.optimum()


def curved(rng):
    joint = packing(rng, size=5, rows=int(rng.integers(1, 3)), probability=rng.choice([0.8, 0.99]))
    shape, integers = rng.choice(["square", "exp"]), [0] * (rng.random() < 0.3)
    case = Case(-rng.uniform(1, 2, 3), [joint], (0, 4), rng.choice([0.0, 0.1]), shape, integers)
    return case.model(), case.optimum()


def drawn(rng):
    """One variable covers a normal demand, so the optimum is a quantile of the sample."""
    m, law = pyo.ConcreteModel(), stats.norm(rng.uniform(3, 9), rng.uniform(0.5, 2))
    m.x, m.demand = (
        pyo.Var(bounds=(0, None)),
        RandomParam(distribution=law, size=40, seed=int(rng.integers(99))),
    )
    m.met, m.obj = ChanceConstraint(expr=m.x >= m.demand, probability=0.9), pyo.Objective(expr=m.x)
    return m, np.sort(m.demand.samples.ravel())[35]


def two_stage(rng, **shape):
    mean, tail = [(1.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 0.7)][rng.integers(4)]
    random, complete, integer = "h" + "".join(n for n in "TWqu" if rng.random() < 0.4), *(rng.random(2) < 0.5)
    seed, size, sense = int(rng.integers(10**9)), int(rng.integers(2, 14)), int(rng.choice([-1, 1]))
    case = TwoStage(seed, random, size, complete, integer, sense, mean, tail, **shape)
    optimum = case.optimum()
    return case.model(), np.inf if optimum is None else sense * optimum


def integer_recourse(rng):
    return two_stage(rng, integer_recourse=True, binary=rng.random() < 0.5)


def tree(rng):
    return two_stage(rng, tree=True, integer_recourse=rng.random() < 0.3)


def many_stages(rng):
    optimum = (case := random_inventory(rng)).optimum()
    return case.model(), np.inf if optimum is None else case.sense * optimum


def quadratic_recourse(rng):
    case = quadratic_case(rng.choice(KINDS), int(rng.integers(10**9)), int(rng.choice([2, 5])))
    return (model := case.model()), case.optimum() * next(model.component_data_objects(pyo.Objective)).sense


def switched(rng):
    *flags, maximise = (rng.random(6) < 0.4).tolist()
    case = Supply(
        int(rng.integers(10**9)),
        4,
        0.7,
        rng.choice(["demand", "yield", "loss"]),
        None,
        *flags,
        maximise=maximise,
    )
    return case.model(), case.optimum() * (-1 if maximise else 1)


FAMILIES = {
    small_models.staged: 0.18,
    many_stages: 0.06,
    integer_recourse: 0.05,
    tree: 0.02,
    random_service: 0.08,
    small_models.quadratic: 0.19,
    chance: 0.18,
    two_stage: 0.08,
    curved: 0.07,
    switched: 0.04,
    quadratic_recourse: 0.03,
    drawn: 0.02,
}
"""Each gives a model and its least cost, which for a maximisation is minus the objective."""


def trials(seed):
    """For some solvers that accept the seed's model: the name, the seconds, and each fault by its kind."""
    rng = np.random.default_rng(seed)
    model, optimum = rng.choice(list(FAMILIES), p=list(FAMILIES.values()))(rng)
    # A loose bound would make an unbounded model a bounded one.
    program, other = compile_model(model).program, restated(model, rng, may_be_loose=optimum > -np.inf)
    fits = {name: fit.promise for name, method in SOLVERS.items() if (fit := method.accepts(program))}
    for name in rng.permutation(list(fits))[:SOLVERS_PER_MODEL].tolist():
        found = _answer(other.model, name, other.natural, program.sign)
        proof = {np.inf: "infeasible", -np.inf: "unbounded"}.get(optimum, "optimal")
        faults = {"false claim": _is_false(found, optimum, proof)}
        if found[0] != proof:
            usual = _answer(model, name, float, program.sign)
            faults["no proof"] = fits[name] is Promise.PROOF and found[0] not in ("refused", "locallyOptimal")
            # The CVaR of the largest of several rows depends on their units by its definition.
            exempt = name == "cvar_reduction" and any(len(c.rows) > 1 for c in program.chances)
            same = found[0] == usual[0] and _near(found[1], usual[1], LOCAL_ACCURACY)
            faults["depends on units"], found = not (same or exempt), (*found, usual[:2])
        yield name, found[3], {kind: f"{found}, optimum {optimum}" for kind, has in faults.items() if has}


def _answer(model, name, natural, sign):
    """The status, the cost, the bound and the seconds."""
    try:
        report = solve(model, name, time_limit=20, load_solutions=False).report
    except UnsupportedModelError:
        return "refused", np.inf, -np.inf, 0.0
    cost = np.inf if report.objective is None else sign * natural(report.objective)
    return report.status, float(cost), float(sign * natural(report.bound)), report.seconds


def _near(a, b, accuracy=ACCURACY):
    return np.isclose(a, b, rtol=accuracy, atol=accuracy)


def _is_false(found, optimum, proof):
    status, cost, bound = found[:3]
    if status in ("optimal", "infeasible", "unbounded") and status != proof:
        return True
    if status == "optimal" and not (_near(cost, optimum) and _near(bound, optimum)):
        return True
    return bool(
        (cost < optimum and not _near(cost, optimum)) or (bound > optimum and not _near(bound, optimum))
    )


def _tally(seed):
    logging.disable(logging.WARNING)
    counts = Counter()
    try:
        for name, seconds, faults in trials(seed):
            faults |= {"over a second": f"{seconds:.1f} s"} if seconds > 1 else {}
            counts.update(["solves", *faults])
            for kind, details in faults.items():
                print(f"seed {seed}, {name}, {kind}: {details}", flush=True)
    except Exception as error:
        counts["exception"] += 1
        print(f"seed {seed}, exception: {error!r}", flush=True)
    return counts


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:3]))
    with ProcessPoolExecutor(int(sys.argv[3]) if sys.argv[3:] else None, get_context("spawn")) as pool:
        total = sum(pool.map(_tally, seeds, chunksize=20), Counter())
    print(f"{len(seeds):,} models:", dict(total))
    sys.exit(bool(total["false claim"] or total["exception"]))
