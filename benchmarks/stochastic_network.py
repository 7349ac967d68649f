"""Network design with random costs, capacities and supplies, read from the public instances' files."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import RandomParam, ScenarioBlock, expectation


def _numbers(line: str) -> np.ndarray:
    return np.array([row.split(",") for row in line.strip().split(";")], dtype=float).squeeze()


def build(path: Path) -> pyo.ConcreteModel:
    lines = path.read_text().split("\n+\n")[1].splitlines()
    adjacency, fixed, probabilities = _numbers(lines[3]), _numbers(lines[4]), _numbers(lines[6])
    tails, heads = np.nonzero(adjacency)
    costs, capacities, supplies = (
        np.array([_numbers(line) for line in lines[start::4][: len(probabilities)]]) for start in (8, 9, 10)
    )
    arcs, nodes = range(len(tails)), range(len(adjacency))
    m = pyo.ConcreteModel()
    m.cost = RandomParam(arcs, samples=costs[:, tails, heads])
    m.capacity = RandomParam(arcs, samples=capacities[:, tails, heads])
    m.supply = RandomParam(nodes, samples=supplies)
    m.open = pyo.Var(arcs, domain=pyo.Binary)
    s = m.s = ScenarioBlock(probabilities=probabilities / probabilities.sum())
    s.flow = pyo.Var(arcs, bounds=(0, None))
    s.limit = pyo.Constraint(arcs, rule=lambda _, a: s.flow[a] <= m.capacity[a] * m.open[a])

    def balance(_: object, node: int) -> object:
        leaving, entering = (sum(s.flow[a] for a in arcs if ends[a] == node) for ends in (tails, heads))
        return leaving - entering == m.supply[node]

    s.balance = pyo.Constraint(nodes, rule=balance)
    opening = sum(fixed[tails[a], heads[a]] * m.open[a] for a in arcs)
    m.total = pyo.Objective(expr=opening + expectation(sum(m.cost[a] * s.flow[a] for a in arcs)))
    return m
