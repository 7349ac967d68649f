"""Small models with blocks that a chance constraint switches, and their optima by enumeration.

The reference writes each subset of scenarios as a plain Pyomo model with nothing random in it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from helpers import solve

from pyomo_chance import ChanceConstraint, RandomParam, ScenarioBlock, cvar, expectation


@dataclass
class Supply:
    """Capacities x serve two demands through flows y, which lose a share on the way."""

    seed: int = 0
    size: int = 6
    probability: float = 0.65
    random: str = "demand"  # or also "yield", which multiplies x, or "loss", which multiplies y
    curve: str | None = None  # "square", "cross" or "shifted"
    costs: bool = False
    recovery: bool = False
    tree: bool = False
    weighted: bool = False
    integer: bool = False
    second: bool = False
    bounded: bool = True
    maximise: bool = False
    level: float = 0.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.demand, self.share = rng.uniform(1, 4, (self.size, 2)), rng.uniform(0.6, 1, (self.size, 2))
        self.price, self.reserve = rng.uniform(1, 2, 2), rng.uniform(1, 9, self.size)
        self.weights = (
            rng.dirichlet(np.full(self.size, 3)) if self.weighted else np.full(self.size, 1 / self.size)
        )
        self.nodes = np.arange(self.size) // 2

    def first_stage(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(0, 20 if self.bounded else None))
        m.x[0].domain = pyo.Integers if self.integer else pyo.Reals
        return m, self.price @ [m.x[0], m.x[1]]

    def normal(self, b, x, stored, demand, share):
        b.y = y = pyo.Var([0, 1], [0, 1], bounds=(0, None))
        kept = [share[j] if self.random == "loss" else 1.0 for j in (0, 1)]
        capacity = [x[i] * (share[i] if self.random == "yield" else 1.0) for i in (0, 1)]
        strain = {
            None: lambda i: 0,
            "square": lambda i: 0.1 * y[i, 0] ** 2 + 0.02 * y[i, 1] ** 4,
            "cross": lambda i: 0.1 * (y[i, 0] ** 2 + y[i, 0] * y[i, 1] + y[i, 1] ** 2),
            "shifted": lambda i: 0.1 * (y[i, 0] - 2 * share[i]) ** 2,
        }[self.curve]
        b.capacity = pyo.Constraint([0, 1], rule=lambda b, i: y[i, 0] + y[i, 1] + strain(i) <= capacity[i])
        b.first = pyo.Constraint(expr=y[0, 0] + 0.6 * kept[0] * y[1, 0] + stored >= demand[0])
        b.other = pyo.Constraint(expr=0.7 * kept[1] * y[0, 1] + y[1, 1] == demand[1])
        b.cost = pyo.Expression(expr=0.5 + 0.4 * y[0, 1] + 0.3 * y[1, 0] + 0.1 * y[0, 0])

    def fallback(self, b, x, demand):
        b.buy = pyo.Var(bounds=(0, 5))
        b.covers = pyo.Constraint(expr=x[0] + x[1] + b.buy >= demand[0] + demand[1])
        b.cost = pyo.Expression(expr=2 + 1.5 * b.buy)

    def finish(self, m, cost):
        sign = -1 if self.maximise else 1
        m.obj = pyo.Objective(expr=sign * cost, sense=sign)
        return m

    def model(self):
        m, cost = self.first_stage()
        m.demand, m.share = RandomParam([0, 1], samples=self.demand), RandomParam([0, 1], samples=self.share)
        stored = later = 0
        if self.tree:
            m.node = ScenarioBlock(nodes=self.nodes)
            m.node.stored = stored = pyo.Var(bounds=(0, 2))
            later = 1.1 * stored
        m.normal = ScenarioBlock(probabilities=self.weights if self.weighted else None)
        self.normal(m.normal, m.x, stored, m.demand, m.share)
        later += m.normal.cost if self.costs else 0
        if self.recovery:
            m.fallback = ScenarioBlock()
            self.fallback(m.fallback, m.x, m.demand)
            later = later + m.fallback.cost
        m.served = ChanceConstraint(
            block=m.normal, recovery=m.component("fallback"), probability=self.probability
        )
        if self.second:
            m.reserve = RandomParam(samples=self.reserve)
            m.ready = ChanceConstraint(expr=m.x[0] + 0.5 * m.share[0] * m.x[1] >= m.reserve, probability=0.8)
        return self.finish(m, cost + (cvar(later, self.level) if self.level else expectation(later)))

    def subsets(self, probability):
        for pattern in itertools.product([True, False], repeat=self.size):
            if self.weights @ pattern >= probability - 1e-9:
                spare = self.weights @ pattern - self.weights[list(pattern)].min() >= probability - 1e-9
                if not spare or (probability == self.probability and (self.recovery or self.costs)):
                    yield pattern

    def optimum(self):
        """In the model's sense."""
        others = self.subsets(0.8) if self.second else [[False] * self.size]
        costs = (self.cost_of(*pair) for pair in itertools.product(self.subsets(self.probability), others))
        return min(costs) * (-1 if self.maximise else 1)

    def cost_of(self, pattern, ready):
        m, cost = self.first_stage()
        m.stored, m.s = pyo.Var(set(self.nodes), bounds=(0, 2 * self.tree)), pyo.Block(range(self.size))
        m.threshold, m.excess = (
            pyo.Var(bounds=(0, None if self.level else 0)),
            pyo.Var(range(self.size), bounds=(0, None)),
        )
        for s, b in m.s.items():
            stored, demand, share = m.stored[self.nodes[s]], self.demand[s].tolist(), self.share[s].tolist()
            later = 1.1 * stored
            if pattern[s]:
                self.normal(b, m.x, stored, demand, share)
                later += b.cost if self.costs else 0
            elif self.recovery:
                self.fallback(b, m.x, demand)
                later += b.cost
            if ready[s]:
                b.ready = pyo.Constraint(expr=m.x[0] + 0.5 * share[0] * m.x[1] >= self.reserve[s])
            b.tail = pyo.Constraint(expr=m.excess[s] >= later - m.threshold)
        m.obj = pyo.Objective(
            expr=cost + m.threshold + sum(self.weights[s] * m.excess[s] for s in m.s) / (1 - self.level)
        )
        objective = solve(m, "extensive").report.objective
        return np.inf if objective is None else objective


KINDS = {
    "linear": {},
    "random yields": {"random": "yield"},
    "random recourse matrix": {"random": "loss"},
    "separable curves": {"curve": "square"},
    "cross terms": {"curve": "cross"},
    "data inside a curve": {"curve": "shifted", "random": "yield"},
    "costs": {"costs": True, "maximise": True},
    "recovery": {"costs": True, "recovery": True},
    "curved recovery": {"costs": True, "recovery": True, "curve": "square", "size": 5},
    "cvar of the costs": {"costs": True, "recovery": True, "level": 0.6},
    "tree": {"tree": True},
    "curved tree": {"tree": True, "curve": "square"},
    "weights": {"weighted": True, "recovery": True},
    "two constraints": {"second": True, "size": 5},
    "integer": {"integer": True, "random": "loss"},
    "curved integer": {"integer": True, "curve": "square", "size": 4},
    "no upper bounds": {"bounded": False, "costs": True},
    "nothing may fail": {"probability": 0.99, "costs": True, "recovery": True},
}
