"""`branch_cut` beside big-M models. All times include building the model. The hydro and portfolio
data are synthetic."""

import time
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
import pyscipopt
from common import SHARED, header, row, run_cases, show, solved, timed

from pyomo_chance import ChanceConstraint, RandomParam

# isort: split
import hydro_scheduling as hydro_model
import network_design

GAP = 1e-6
"""For every method in the hydro and portfolio cases."""


def network() -> None:
    """The public network design instances; `extensive` is capped at 150 s."""
    header()
    folder = SHARED / "network_design"
    for path in sorted(folder.glob("*/*.ndp"), key=lambda p: (p.parent.name, p.stem[:5], int(p.stem[6:]))):
        data = network_design.read(path)
        show(
            f"{path.parent.name}/{path.stem}",
            *timed(lambda d=data: solved("branch_cut", network_design.build, d), 3),
        )
    data = network_design.read(folder / "multi" / "r04-7-128.ndp")
    show("pnd, multi/r04-7-128", *timed(lambda: solved("pnd", network_design.build, data)))
    show(
        "extensive, multi/r04-7-128",
        *timed(lambda: solved("extensive", network_design.build, data, time_limit=150)),
    )


def hydro_big_m(
    data: Any, probability: float, variable: Callable[..., Any], at_most_zero: Callable[[Any], Any]
) -> Any:
    """(2) of the paper, with each M from the bounds and releases scaled to [0, 1]. Returns the profit."""
    months, (size, _, plants) = hydro_model.MONTHS, data.inflow.shape
    full = np.outer(months, data.turbine)
    most = full @ data.efficiency
    best = 0.75 * data.price @ most
    profit, off = variable(0, best.max()), [variable(0, 1, True) for _ in range(size)]
    first = [variable(0, 1) for _ in range(plants)]
    second = [[variable(0, 1) for _ in range(plants)] for _ in range(data.nodes.max() + 1)]
    at_most_zero(sum(off) - int(size * (1 - probability) + 1e-9))
    for s in range(size):
        flows = (first, second[data.nodes[s]], [variable(0, 1) for _ in range(plants)])
        before, revenue = (0.5 * data.volume).tolist(), 0
        for t in range(3):
            energy = [variable(0, limit) for limit in full[t] * data.efficiency]
            for h in range(plants):
                level, flow = (
                    variable((0.5 if t == 2 else 0.2) * data.volume[h], data.volume[h]),
                    flows[t][h],
                )
                at_most_zero(level - before[h] - data.inflow[s, t, h] + (flows[t][h] - off[s]) * full[t, h])
                at_most_zero(
                    energy[h] - (flow - 0.15 * flow**2 - 0.1 * flow**4) * (data.efficiency[h] * full[t, h])
                )
                before[h] = level
            sold = variable(0.05 * most[t], most[t])
            at_most_zero(sold - sum(energy) - 0.05 * most[t] * off[s])
            at_most_zero(sum(energy) - sold)
            revenue += (sold - sold**2 * (0.25 / most[t])) * data.price[s, t]
        at_most_zero(profit - revenue - best.max() * off[s])
    return profit


def _profit(value: float) -> str:
    return f"{value:.8g}" if abs(value) < 1e19 else "-"


def with_scip(data: Any, probability: float, limit: float) -> str:
    model = pyscipopt.Model()
    model.hideOutput()
    # With its NLP heuristics, the SCIP in PySCIPOpt's wheel crashes on this model.
    model.setParams({"limits/gap": GAP, "limits/time": limit, "nlp/disable": True})
    profit = hydro_big_m(
        data,
        probability,
        lambda low, high, whole=False: model.addVar(lb=low, ub=high, vtype="B" if whole else "C"),
        lambda g: model.addCons(g <= 0),
    )
    model.setObjective(profit, "maximize")
    model.optimize()
    return f"{_profit(model.getPrimalbound())} | {model.getStatus()}"


def with_bonmin(data: Any, probability: float, limit: float) -> str:
    columns, rows = [], []

    def variable(low: float, high: float, whole: bool = False) -> Any:
        columns.append((casadi.SX.sym("x"), low, high, whole))
        return columns[-1][0]

    profit = hydro_big_m(data, probability, variable, rows.append)
    x, lower, upper, whole = zip(*columns, strict=True)
    quiet = {
        "bb_log_level": 0,
        "nlp_log_at_root": 0,
        "nlp_log_level": 0,
        "print_level": 0,
        "sb": "yes",
        "fp_log_level": 0,
    }
    options = {
        "discrete": list(whole),
        "print_time": False,
        "bonmin": {"time_limit": limit, "allowable_fraction_gap": GAP, **quiet},
    }
    solver = casadi.nlpsol(
        "bonmin", "bonmin", {"x": casadi.vertcat(*x), "f": -profit, "g": casadi.vertcat(*rows)}, options
    )
    return f"{_profit(-float(solver(lbx=lower, ubx=upper, ubg=0)['f']))} | {solver.stats()['return_status']}"


def hydro() -> None:
    """10 plants, with 90 and with 270 scenarios."""
    header()
    for branches in ((5, 3, 3, 2), (5, 3, 6, 3)):
        data = hydro_model.valley(10, branches)
        for probability in (0.9, 0.7, 0.5):
            work = lambda d=data, p=probability: solved("branch_cut", hydro_model.build, d, p, rel_gap=GAP)  # noqa: E731
            show(f"{len(data.nodes)} scenarios, {probability}", *timed(work))


def hydro_peers() -> None:
    """SCIP and Bonmin on the big-M model with 90 scenarios, each capped at 50 s."""
    header("Run", "Seconds", "Objective", "Status")
    data = hydro_model.valley(10)
    for name, peer in (("SCIP", with_scip), ("Bonmin", with_bonmin)):
        for probability in (0.9, 0.7, 0.5):
            row(f"{name}, {probability}", *timed(lambda f=peer, p=probability: f(data, p, 50.0)))


def returns_for(count: int, size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    shocks = 0.5 * rng.normal(size=(size, 1)) + rng.normal(size=(size, count))
    return 1 + np.linspace(0.01, 0.08, count) + np.linspace(0.03, 0.2, count) * shocks


def portfolio(returns: np.ndarray, big_m: bool) -> pyo.ConcreteModel:
    m, (size, count) = pyo.ConcreteModel(), returns.shape
    m.x, m.t = pyo.Var(range(count), bounds=(0, 1)), pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.objective = pyo.Objective(expr=m.t, sense=pyo.maximize)
    if big_m:
        m.fails, limits = pyo.Var(range(size), domain=pyo.Binary), returns.max() - returns.min(axis=1)
        m.rows = pyo.Constraint(
            range(size),
            rule=lambda m, s: m.t <= sum(returns[s, a] * m.x[a] for a in m.x) + limits[s] * m.fails[s],
        )
        m.few = pyo.Constraint(expr=sum(m.fails.values()) <= size // 20)
    else:
        m.r = RandomParam(range(count), samples=returns)
        m.safe = ChanceConstraint(expr=m.t <= sum(m.r[a] * m.x[a] for a in m.x), probability=0.95)
    return m


def value_at_risk() -> None:
    """The best 95% quantile, against hand-written big-M on HiGHS; both capped at 20 s."""
    header("Assets", "Scenarios", "Seconds", "Objective", "Gap", "HiGHS: seconds", "Objective", "Gap")
    for count, size in (
        (10, 100),
        (20, 100),
        (30, 100),
        (10, 200),
        (20, 200),
        (30, 200),
        (10, 500),
        (30, 1000),
    ):
        returns, cells = returns_for(count, size), []
        for name, options in (("branch_cut", {"rel_gap": GAP}), ("highs", {"options": {"mip_rel_gap": GAP}})):
            start = time.perf_counter()
            model = portfolio(returns, name == "highs")
            bounds = (
                pyo.SolverFactory(name).solve(model, timelimit=20, load_solutions=False, **options).problem
            )
            cells += [
                time.perf_counter() - start,
                f"{bounds.lower_bound:.6f}",
                f"{bounds.upper_bound / bounds.lower_bound - 1:.2%}",
            ]
        row(count, size, *cells)


if __name__ == "__main__":
    run_cases(network, hydro, hydro_peers, value_at_risk)
