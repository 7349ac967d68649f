"""Small models of several stages as plain arrays, with their optima from a tree written for SciPy."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, milp

from pyomo_chance import RandomParam, StageBlock, expectation, nested_cvar

LEVEL = 0.7


@dataclass
class Inventory:
    """Two goods are made, held and sold over some stages, with a capacity that is bought first.

    Attributes:
        random: Of the demand d, the cost c, the share k of the stock that keeps, and the bound u on sales.
        complete: Whether demand may be left unmet, at a price.
        lag: Whether an order arrives two stages later, and half of the last demand comes again.
        weight: That of the CVaR in each stage.
    """

    seed: int
    stages: int = 3
    random: str = "d"
    complete: bool = True
    markov: bool = False
    lag: bool = False
    integer: bool = False
    weight: float = 0.0
    sense: int = 1

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.counts = counts = rng.integers(1, 4, self.stages).tolist()
        ranges = {"d": (1, 6), "c": (1, 4), "k": (0.6, 1), "u": (0, 2)}
        self.data = [
            {
                name: rng.uniform(*ends, (n if name in self.random else 1, 2)) + np.zeros((n, 2))
                for name, ends in ranges.items()
            }
            for n in counts
        ]
        self.p = [
            rng.dirichlet(np.full(n, 2), counts[t - 1] if t and self.markov else 1)
            for t, n in enumerate(counts)
        ]
        self.room = rng.uniform(1, 5)

    def model(self):
        m = pyo.ConcreteModel()
        m.capacity = pyo.Var(bounds=(0, None if self.complete else 14))

        def stage(b, t):
            for name, values in self.data[t].items():
                fixed = pyo.Param([0, 1], initialize=dict(enumerate(values[0].tolist())))
                b.add_component(name, RandomParam([0, 1], samples=values) if name in self.random else fixed)
            b.make = pyo.Var([0, 1], bounds=(0, None), domain=pyo.Integers if self.integer else pyo.Reals)
            b.held, b.order = pyo.Var([0, 1], bounds=(0, self.room)), pyo.Var([0, 1], bounds=(0, 1))
            b.short = pyo.Var([0, 1], bounds=(0, None if self.complete else 0))
            b.sold = pyo.Var([0, 1], bounds=lambda _, i: (0, b.u[i]))
            b.limit, past = pyo.Constraint(expr=b.make[0] + b.make[1] <= m.capacity), b.parent_component()
            b.balance = pyo.Constraint([0, 1])
            for i in (0, 1):
                before = b.k[i] * past[t - 1].held[i] if t else 0
                before += past[t - 2].order[i] if self.lag and t > 1 else 0
                before -= 0.5 * past[t - 1].d[i] if self.lag and t else 0
                b.balance[i] = b.held[i] == before + b.make[i] + b.short[i] - b.sold[i] - b.d[i]
            b.cost = sum(
                b.c[i] * b.make[i] + 0.2 * b.held[i] + b.order[i] + 9 * b.short[i] - 3 * b.sold[i]
                for i in (0, 1)
            )

        chained = [t for t in range(self.stages) if t and self.markov]
        m.stage = StageBlock(
            range(self.stages),
            rule=stage,
            probabilities={t: p[0] for t, p in enumerate(self.p) if t not in chained},
            transitions={t: self.p[t] for t in chained},
        )
        total = self.sense * (m.capacity + sum(b.cost for b in m.stage.values()))
        risk = nested_cvar(total, level=LEVEL, weight=self.weight) if self.weight else expectation(total)
        m.obj = pyo.Objective(expr=risk, sense=self.sense)
        return m

    def optimum(self):
        """In the model's own sense, or None if it is infeasible."""
        self._columns, self._rows = [], []
        capacity = self._column(0, np.inf if self.complete else 14)
        cost = {capacity: 1, self._future([], 0, capacity): 1}
        matrix = np.zeros((len(self._rows) + 1, len(self._columns)))
        for i, terms in enumerate([cost, *(row[0] for row in self._rows)]):
            matrix[i, list(terms)] = list(terms.values())
        lower, upper, integer = np.array(self._columns).T
        rows = LinearConstraint(matrix[1:], *np.array([row[1:] for row in self._rows]).T)
        found = milp(
            matrix[0],
            constraints=rows,
            bounds=(lower, upper),
            integrality=integer,
            options={"mip_rel_gap": 0},
        )
        return None if found.fun is None else self.sense * found.fun

    def _column(self, lower=-np.inf, upper=np.inf, integer=False):
        self._columns.append((lower, upper, integer))
        return len(self._columns) - 1

    def _future(self, past, node, capacity):
        """A column that is at least the risk of all that follows these stages."""
        t, value = len(past), self._column(*[(0, 0), ()][len(past) < self.stages])
        if t == self.stages:
            return value
        threshold = self._column()
        total = {value: -1, threshold: self.weight}
        for o, p in enumerate(self.p[t][node if self.markov else 0]):
            own, cost = self._decisions(
                past, {name: values[o] for name, values in self.data[t].items()}, capacity
            )
            cost[self._future([*past, own], o, capacity)], excess = 1, self._column(0)
            self._rows.append((cost | {threshold: -1, excess: -1}, -np.inf, 0))
            total |= {j: (1 - self.weight) * p * c for j, c in cost.items()} | {
                excess: self.weight * p / (1 - LEVEL)
            }
        self._rows.append((total, -np.inf, 0))
        return value

    def _decisions(self, past, data, capacity):
        own, cost, limit = {"d": data["d"]}, {}, {capacity: -1}
        for i in (0, 1):
            make, short = (
                self._column(0, np.inf, self.integer),
                self._column(0, np.inf if self.complete else 0),
            )
            held, order, sold = (self._column(0, top) for top in (self.room, 1, data["u"][i]))
            own["held", i], own["order", i], limit[make], need = held, order, 1, data["d"][i]
            row = {make: 1, short: 1, sold: -1, held: -1} | (
                {past[-1]["held", i]: data["k"][i]} if past else {}
            )
            row |= {past[-2]["order", i]: 1} if self.lag and len(past) > 1 else {}
            need += 0.5 * past[-1]["d"][i] if self.lag and past else 0
            self._rows.append((row, need, need))
            cost |= {make: data["c"][i], held: 0.2, order: 1, short: 9, sold: -3}
        self._rows.append((limit, -np.inf, 0))
        return own, cost


def random_inventory(rng):
    complete, markov, lag, integer, is_averse, maximise = (
        rng.random(6) < [0.6, 0.4, 0.4, 0.15, 0.3, 0.5]
    ).tolist()
    random = "".join(name for name in "dcku" if rng.random() < 0.6)
    seed, stages = int(rng.integers(10**9)), int(rng.integers(1, 4 if integer else 5))
    weight = is_averse * float(rng.choice([0.4, 1.0]))
    return Inventory(seed, stages, random, complete, markov, lag, integer, weight, -1 if maximise else 1)
