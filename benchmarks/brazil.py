"""Brazil's hydro-thermal system in four regions, by month, read from the public files of MSPPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import RandomParam, StageBlock, expectation

DISCOUNT, SPILL_COST = 0.9906, 0.001
FIRST_INFLOW = (39717.564, 6632.5141, 15897.183, 2525.2938)
REGIONS, BUSES = range(4), range(5)


def build(folder: Path, stages: int) -> pyo.ConcreteModel:
    """Each month's outcomes are the years that have a complete record."""

    def table(name: str, **options: str) -> np.ndarray:
        return pd.read_csv(folder / f"{name}.csv", index_col=0, **options).to_numpy(float)

    years = np.stack([table(f"hist_{i}", sep=";") for i in REGIONS], axis=2)
    years = years[~np.isnan(years).any(axis=(1, 2))]
    hydro, demand, deficit, link, toll = (
        table(name).tolist() for name in ("hydro", "demand", "deficit", "exchange", "exchange_cost")
    )
    units = {(i, k): unit for i in REGIONS for k, unit in enumerate(table(f"thermal_{i}").tolist())}

    def month(b: pyo.Block, t: int) -> None:
        if t:
            b.inflow = RandomParam(REGIONS, samples=years[:, t % 12])
        need = demand[t % 12]
        b.stored = pyo.Var(REGIONS, bounds=lambda _, i: (0, hydro[i][0]))
        b.turbined = pyo.Var(REGIONS, bounds=lambda _, i: (0, hydro[8 + i][0]))
        b.spilled = pyo.Var(REGIONS, bounds=(0, None))
        b.thermal = pyo.Var(list(units), bounds=lambda _, *key: tuple(units[key][:2]))
        b.shed = pyo.Var(REGIONS, range(len(deficit)), bounds=lambda _, i, k: (0, need[i] * deficit[k][1]))
        b.flow = pyo.Var(
            [(i, j) for i in BUSES for j in BUSES if i != j], bounds=lambda _, i, j: (0, link[i][j])
        )
        b.water, b.power = pyo.Constraint(REGIONS), pyo.Constraint(BUSES)
        for i in BUSES:
            imports = sum(b.flow[j, i] - b.flow[i, j] for j in BUSES if j != i)
            if i not in REGIONS:
                b.power[i] = imports == 0
                continue
            water = (
                b.parent_component()[t - 1].stored[i] + b.inflow[i] if t else hydro[i][1] + FIRST_INFLOW[i]
            )
            b.water[i] = b.stored[i] + b.turbined[i] + b.spilled[i] == water
            made = sum(v for part in (b.thermal, b.shed) for key, v in part.items() if key[0] == i)
            b.power[i] = imports + b.turbined[i] + made == need[i]
        b.cost = pyo.Expression(
            expr=sum(units[key][2] * v for key, v in b.thermal.items())
            + sum(deficit[k][0] * v for (_, k), v in b.shed.items())
            + sum(toll[i][j] * v for (i, j), v in b.flow.items())
            + SPILL_COST * sum(b.spilled.values())
        )

    m = pyo.ConcreteModel()
    m.month = StageBlock(pyo.RangeSet(0, stages - 1), rule=month)
    m.cost = pyo.Objective(expr=expectation(sum(DISCOUNT**t * b.cost for t, b in m.month.items())))
    return m
