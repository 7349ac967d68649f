"""Chance constraints on the first stage beside a cost of each kind, with the optimum by enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
from problems import linear_optimum

from pyomo_chance import ChanceConstraint, RandomParam, ScenarioBlock, cvar, expectation

COSTS = ("none", "recourse", "cvar", "cvar of recourse")
SHAPES = ("individual", "joint", "coefficients", "mixed")
TAIL = 0.5


class Service:
    """Two stocks cover whole-numbered demands, so scenarios tie. What is missing is bought later."""

    def __init__(self, seed, shape, cost, size=6, weighted=False, integer=False, probability=0.7):
        rng, self.shape, self.cost, self.integer = np.random.default_rng(seed), shape, cost, integer
        self.demand, self.prices = rng.integers(1, 7, (size, 2)) + 0.5, rng.uniform(1, 2, 2)
        self.weights = rng.dirichlet(np.full(size, 2)) if weighted else np.full(size, 1 / size)
        self.fee, self.probability, self.yields = rng.uniform(1, 4), probability, np.ones((size, 2))
        random = {"coefficients": [0, 1], "mixed": [1]}.get(shape, [])
        self.yields[:, random] = rng.uniform(0.6, 1.2, (size, len(random)))
        self.random, self.groups = random, [[0, 1]] if shape == "joint" else [[0], [1]]

    def model(self):
        m, two = pyo.ConcreteModel(), range(2)
        m.x = pyo.Var(two, bounds=(0, 20), domain=pyo.Integers if self.integer else pyo.Reals)
        m.d, m.a = RandomParam(two, samples=self.demand), RandomParam(two, samples=self.yields)
        m.later = s = ScenarioBlock(probabilities=self.weights)
        rows = [(m.a[j] if j in self.random else 1) * m.x[j] + 0.2 * m.x[1 - j] >= m.d[j] for j in two]
        m.served = ChanceConstraint(
            range(len(self.groups)),
            rule=lambda _, g: [rows[j] for j in self.groups[g]],
            probability=self.probability,
        )
        loss = self.fee * sum(m.d[j] - 0.3 * m.x[j] for j in two)
        if "recourse" in self.cost:
            s.bought = pyo.Var(two, bounds=(0, None))
            s.met = pyo.Constraint(two, rule=lambda s, j: s.bought[j] >= m.d[j] - m.x[j])
            loss = self.fee * sum(s.bought.values())
        risk = 0 if self.cost == "none" else cvar(loss, TAIL) if "cvar" in self.cost else expectation(loss)
        m.obj = pyo.Objective(expr=sum(float(c) * m.x[j] for j, c in enumerate(self.prices)) + risk)
        return m

    def optimum(self):
        size, enough = len(self.weights), self.probability - 1e-9
        sets = [
            np.array(s) for s in itertools.product([False, True], repeat=size) if self.weights @ s >= enough
        ]
        least = [s for s in sets if self.weights @ s - self.weights[s].min() < enough]
        return min(self._optimum(kept) for kept in itertools.product(least, repeat=len(self.groups)))

    def _optimum(self, kept):
        """The columns are the stocks, what is bought, the CVaR's threshold and the excesses over it."""
        size, bought = len(self.weights), 2 * len(self.weights)
        rest, rows, limits = np.zeros(bought + 1 + size), [], []
        for group, holds in zip(self.groups, kept, strict=True):
            for j, s in itertools.product(group, np.flatnonzero(holds)):
                rows.append(np.r_[-np.where(np.arange(2) == j, self.yields[s, j], 0.2), rest])
                limits.append(-self.demand[s, j])
        met = np.c_[-np.tile(np.eye(2), (size, 1)), -np.eye(bought), np.zeros((bought, 1 + size))]
        is_later, counts = "recourse" in self.cost, self.cost != "none"
        parts = np.full((size, 2), -0.3 * (not is_later)), np.kron(np.eye(size), [is_later] * 2)
        tails = np.c_[self.fee * np.hstack(parts), -np.ones(size), -np.eye(size)]
        shares = self.weights / (1 - TAIL * ("cvar" in self.cost))
        return linear_optimum(
            np.r_[self.prices, np.zeros(bought), counts, counts * shares],
            np.r_[rows, met, tails],
            np.r_[limits, -self.demand.ravel(), -self.fee * self.demand.sum(axis=1) * (not is_later)],
            (np.r_[np.zeros(2 + bought), -1e3, np.zeros(size)], np.r_[20, 20, rest + np.inf]),
            np.r_[self.integer, self.integer, rest],
        )


def random_service(rng):
    weighted, integer = (rng.random(2) < 0.4).tolist()
    shape, cost = rng.choice(SHAPES), rng.choice(COSTS)
    case = Service(int(rng.integers(10**9)), shape, cost, 5, weighted, integer, rng.choice([0.6, 0.8]))
    return case.model(), case.optimum()
