"""`gbd` and `cvar_reduction` with recourse, beside their peers. All times include building the
model, and all data are synthetic."""

import contextlib
import io

import casadi
import numpy as np
import pyomo.environ as pyo
from common import header, peak_megabytes, row, run_cases, show, solved, timed

# isort: split
import convex_recourse
import farmer
import self_scheduling
import waste_transfer


def one_ipopt_solve(q: np.ndarray, h: np.ndarray) -> float:
    x, y = casadi.MX.sym("x", 2), casadi.MX.sym("y", len(q), 2)
    later = casadi.dot(q[:, 0], casadi.exp(y[:, 0])) + casadi.dot(q[:, 1], y[:, 1] ** 4)
    rows = [
        x[1] - casadi.log(x[0] + 1) - 1,
        x[1] + x[0] ** 3 - 8,
        -x,
        *(x[i] + h[:, i] - y[:, i] for i in range(2)),
    ]
    nlp = {
        "x": casadi.vertcat(x, casadi.vec(y)),
        "f": (x[0] - 4) ** 4 + (x[1] - 3) ** 4 + later / len(q),
        "g": casadi.vertcat(*rows),
    }
    options = {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    return float(casadi.nlpsol("all", "ipopt", nlp, options)(x0=1, ubg=0)["f"])


def convex() -> None:
    """Example 1, against one Ipopt solve of the whole problem."""
    header()
    for size in (60_000, 600_000):
        data = convex_recourse.first_data(size)
        found = timed(lambda data=data: solved("gbd", convex_recourse.first, *data))
        show(f"gbd, {size:,}, peak memory {peak_megabytes():.0f} MB", *found)
    seconds, objective = timed(lambda: one_ipopt_solve(*convex_recourse.first_data(60_000)))
    row("Ipopt, 60,000", seconds, "-", f"{objective:.8g}", "-")


def farmer_scenario(name: str, yields: np.ndarray) -> pyo.ConcreteModel:
    """One scenario as mpi-sppy wants it: a deterministic model of its own."""
    from mpisppy.utils import sputils

    crops, crop_yield = farmer.CROPS, dict(zip(farmer.CROPS, yields[int(name[1:])].tolist(), strict=True))
    m = pyo.ConcreteModel(name)
    m.acres = pyo.Var(crops, bounds=(0, farmer.LAND))
    m.sell = pyo.Var(crops, bounds=lambda _, c: (0, farmer.QUOTA if c == "beets" else None))
    m.extra = pyo.Var(crops, bounds=(0, None))
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= farmer.LAND)
    sign = {"wheat": 1, "corn": 1, "beets": -1}
    m.balance = pyo.Constraint(
        crops,
        rule=lambda m, c: crop_yield[c] * m.acres[c] + sign[c] * m.extra[c] - m.sell[c] >= farmer.FEED[c],
    )
    planting = sum(farmer.PLANTING[c] * m.acres[c] for c in crops)
    extra_cost = {**farmer.PURCHASE, "beets": -farmer.PRICE_ABOVE_QUOTA}
    m.cost = pyo.Objective(
        expr=planting + sum(extra_cost[c] * m.extra[c] - farmer.PRICE[c] * m.sell[c] for c in crops)
    )
    sputils.attach_root_node(m, planting, [m.acres])
    m._mpisppy_probability = 1 / len(yields)
    return m


def with_mpisppy(yields: np.ndarray, decompose: bool) -> float:
    from mpisppy.opt.ef import ExtensiveForm
    from mpisppy.opt.lshaped import LShapedMethod

    # Pyomo's cut generator looks the sign of the duals up by a name that this interface lacks.
    type(pyo.SolverFactory("appsi_highs")).name = "highs"
    names, data = [f"s{s}" for s in range(len(yields))], {"scenario_creator_kwargs": {"yields": yields}}
    with contextlib.redirect_stdout(io.StringIO()):
        if decompose:
            bounds = dict.fromkeys(names, -1e6)
            options = {
                "root_solver": "appsi_highs",
                "sp_solver": "appsi_highs",
                "valid_eta_lb": bounds,
                "max_iter": 100,
            }
            return (
                -LShapedMethod(options, names, farmer_scenario, **data)
                .lshaped_algorithm()
                .problem.lower_bound
            )
        whole = ExtensiveForm({"solver": "appsi_highs"}, names, farmer_scenario, **data)
        whole.solve_extensive_form()
        return -whole.get_objective_value()


def farm() -> None:
    """The farmer with random yields, against mpi-sppy on HiGHS."""
    header()
    import mpisppy.opt.lshaped  # noqa: F401  (so that its import is not timed)

    for size in (1_000, 10_000, 100_000):
        yields = farmer.sample_yields(size)
        show(f"gbd, {size:,}", *timed(lambda yields=yields: solved("gbd", farmer.build, yields), 5))
    for name, decompose in (("extensive form", False), ("L-shaped", True)):
        seconds, objective = timed(lambda d=decompose: with_mpisppy(farmer.sample_yields(1_000), d))
        row(f"mpi-sppy {name}, 1,000", seconds, "-", f"{objective:.8g}", "-")


def waste() -> None:
    """200 towns, 25 stations, 8 plants and 200 scenarios, to a 1% gap; `extensive` is capped at 130 s."""
    header()
    for solver in ("gbd", "extensive"):
        show(
            solver,
            *timed(
                lambda s=solver: solved(
                    s, waste_transfer.build, 200, 25, 8, 200, rel_gap=0.01, time_limit=130
                )
            ),
        )


def scheduling() -> None:
    """Self-scheduling with 300 scenarios at level 0.99; `extensive` is capped at 170 s."""
    header()
    prices = self_scheduling.sample_prices(300)
    for solver in ("cvar_reduction", "extensive"):
        show(solver, *timed(lambda s=solver: solved(s, self_scheduling.build, prices, time_limit=170)))


if __name__ == "__main__":
    run_cases(convex, farm, waste, scheduling)
