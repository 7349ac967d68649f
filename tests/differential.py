"""All exact methods against an independent optimum, on seeded random models with badly scaled rows.

The tests run a slice. Run `python tests/differential.py 0 1000` for a thousand seeds.
"""

import logging
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "support"))

import numpy as np
import pyomo.environ as pyo
from helpers import solve
from problems import Case, covering, packing
from quadratic_cases import KINDS, quadratic_case
from staged import TwoStage
from switched import Supply


def rescale_rows(model, rng):
    """Multiply each row by its own factor between 1e-4 and 1e6."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        scale = 10.0 ** rng.uniform(-4, 6)
        row.set_value(row.expr.create_node_with_local_data(tuple(scale * side for side in row.expr.args)))
    return model


def chance(rng):
    joints = [packing(rng, size=6, probability=rng.choice([0.5, 0.7, 0.99]))]
    joints[0].a -= rng.choice([0.0, 1.0])
    joints[0].b -= rng.choice([0.0, 9.0])
    if rng.random() < 0.3:
        joints.append(covering(rng, size=6, probability=rng.choice([None, 0.8]), whole=True))
    weights = rng.dirichlet(np.full(6, 2)) if rng.random() < 0.4 else None
    integers, maximise = list(range(rng.choice([0, 0, 1, 3]))), bool(rng.integers(2))
    case = Case(rng.normal(size=3), joints, (-5, 5), integers=integers, weights=weights, maximise=maximise)
    none_may_fail = weights is None and all((joint.probability or 1) > 0.9 for joint in joints)
    solvers = ["extensive", "branch_cut", "chance", *["pnd"] * none_may_fail]
    return case.model(), case.optimum() * (-1 if maximise else 1), solvers


def two_stage(rng):
    mean, tail = [(1.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 0.7)][rng.integers(4)]
    random, complete, integer = "h" + "".join(n for n in "TWqu" if rng.random() < 0.4), *(rng.random(2) < 0.5)
    case = TwoStage(
        int(rng.integers(10**9)),
        random,
        int(rng.integers(2, 14)),
        complete,
        integer,
        int(rng.choice([-1, 1])),
        mean,
        tail,
    )
    optimum = case.optimum()
    return (
        case.model(),
        np.inf if optimum is None else optimum,
        ["extensive", "gbd", "cvar_reduction", *["bfc"] * (not tail)],
    )


def quadratic(rng):
    kind = rng.choice(KINDS)
    case = quadratic_case(kind, int(rng.integers(10**9)), int(rng.choice([2, 5, 45])))
    return (
        case.model(),
        case.optimum(),
        ["bfc", *["gbd"] * ("cross" not in kind and kind != "singular"), *["extensive"] * (len(case.c) < 9)],
    )


def switched(rng):
    costs, recovery, tree, weighted, integer, maximise = (rng.random(6) < 0.4).tolist()
    random = rng.choice(["demand", "yield", "loss"])
    case = Supply(
        int(rng.integers(10**9)),
        4,
        0.7,
        random,
        None,
        costs,
        recovery,
        tree,
        weighted,
        integer,
        maximise=maximise,
    )
    return case.model(), case.optimum(), ["extensive", "branch_cut"]


def disagreements(seed):
    rng = np.random.default_rng(seed)
    family = (chance, two_stage, quadratic, chance, two_stage, switched)[seed % 6]
    model, optimum, solvers = family(rng)
    rescale_rows(model, rng)
    for solver in solvers:
        report = solve(model.clone(), solver, time_limit=60).report
        if np.isinf(optimum):
            right = report.status == "infeasible"
        else:
            found = np.array([report.objective, report.bound], dtype=float)
            right = report.status == "optimal" and np.allclose(found, optimum, rtol=1e-5, atol=1e-5)
        if not right:
            yield f"seed {seed}, {solver}: {report.status} {report.objective}, not {optimum}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds = range(*map(int, sys.argv[1:]))
    count = sum(print(line, flush=True) is None for seed in seeds for line in disagreements(seed))
    print(f"{count} disagreements on {len(seeds)} models")
    sys.exit(bool(count))
