"""Two reservoirs and three thermal plants over two years of months, on synthetic inflows.

Each month's inflows are seen before its decisions. The water that is kept is the state.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import RandomParam, StageBlock, expectation, nested_cvar, simulate

RESERVOIRS = {"north": 400, "south": 250}  # what each holds, in GWh
PLANTS = {"coal": (60, 30), "gas": (50, 70), "oil": (40, 160)}  # GWh a month, and their price
TURBINES, SHORTAGE_PRICE = 110, 1000


def sample_inflows(years: int, seed: int) -> np.ndarray:
    """With the axes year, month and reservoir."""
    rng = np.random.default_rng(seed)
    season = 1 + 0.6 * np.cos(2 * np.pi * (np.arange(12)[:, None] - [2, 4]) / 12)
    return (
        np.array([70, 45])
        * season
        * rng.lognormal(0, 0.4, (years, 12, 1))
        * rng.lognormal(0, 0.2, (years, 12, 2))
    )


def build(months: int = 24, years: int = 30, weight: float = 0.0) -> pyo.ConcreteModel:
    """`weight` is that of the worst tenth of the outcomes, when a month judges its future."""
    inflows = sample_inflows(years, seed=0)

    def month(b: pyo.Block, t: int) -> None:
        b.inflow = RandomParam(list(RESERVOIRS), samples=inflows[:, t % 12])
        b.held = pyo.Var(list(RESERVOIRS), bounds=lambda _, r: (0, RESERVOIRS[r]))
        b.turbined = pyo.Var(list(RESERVOIRS), bounds=(0, TURBINES))
        b.burned = pyo.Var(list(PLANTS), bounds=lambda _, p: (0, PLANTS[p][0]))
        b.short = pyo.Var(bounds=(0, None))
        before = b.parent_component()[t - 1].held if t else {r: size / 2 for r, size in RESERVOIRS.items()}
        b.water = pyo.Constraint(
            list(RESERVOIRS), rule=lambda b, r: b.held[r] + b.turbined[r] <= before[r] + b.inflow[r]
        )
        demand = 230 + 30 * np.cos(2 * np.pi * (t - 7) / 12)
        b.power = pyo.Constraint(expr=sum(b.turbined.values()) + sum(b.burned.values()) + b.short == demand)
        b.cost = pyo.Expression(
            expr=sum(PLANTS[p][1] * b.burned[p] for p in PLANTS) + SHORTAGE_PRICE * b.short
        )

    m = pyo.ConcreteModel()
    m.month = StageBlock(pyo.RangeSet(0, months - 1), rule=month)
    total = sum(b.cost for b in m.month.values())
    m.cost = pyo.Objective(
        expr=nested_cvar(total, level=0.9, weight=weight) if weight else expectation(total)
    )
    return m


def main() -> None:
    for weight in (0.0, 0.5):
        m = build(weight=weight)
        print(pyo.SolverFactory("sddp").solve(m, iterations=40).report)
        paths = simulate(m, size=300, seed=1)
        cost = paths.objective
        print(f"mean cost {cost.mean:,.0f}, and in the worst twentieth {cost.cvar(0.95):,.0f}")
        print(f"water in the north after six months: {paths[m.month[5].held['north']].mean():.0f} GWh\n")
    history = sample_inflows(20, seed=2).reshape(10, 24, 2)
    print("On ten other pairs of years:", simulate(m, samples={"inflow": history}))


if __name__ == "__main__":
    main()
