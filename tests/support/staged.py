"""Small two-stage linear models as plain arrays, with their optima from SciPy."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, milp

from pyomo_chance import RandomParam, ScenarioBlock, cvar, expectation


@dataclass
class TwoStage:
    """min c x + weights of E[q y] and CVaR[q y]: T x + W y >= h (== in row 0), 0 <= y <= u.

    Attributes:
        integer, binary: Two of the three x are integer, or all are binary.
        integer_recourse: The first two y are integer.
        tree: Each three scenarios share their first y.
    """

    seed: int
    random: str = "h"
    size: int = 12
    complete: bool = True
    integer: bool = False
    sense: int = 1
    mean_weight: float = 1.0
    cvar_weight: float = 0.0
    integer_recourse: bool = False
    binary: bool = False
    tree: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)

        def data(name, low, high, *shape):
            base = rng.uniform(low, high, shape)
            return base * (
                rng.uniform(0.6, 1.4, (self.size, *shape))
                if name in self.random
                else np.ones((self.size, *shape))
            )

        self.c, self.p = rng.uniform(0.5, 2, 3), rng.dirichlet(np.full(self.size, 3))
        self.T, self.W, self.h = data("T", 0.2, 1, 3, 3), data("W", 0.2, 1, 3, 4), data("h", 5, 9, 3)
        self.W[:, 0, 3] *= -5
        if self.binary:
            self.c, self.T = 8 * self.c, 4 * self.T
        self.q, self.u = data("q", 1, 4, 4), data("u", 1, 2, 4) * (100 if self.complete else [1, 1, 1, 3])

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(0, None))
        m.x[0].domain = m.x[1].domain = pyo.Integers if self.integer else pyo.Reals
        if self.binary:
            m.x.domain = pyo.Binary
        for name in "TWhqu":
            array = getattr(self, name)
            sets = [range(n) for n in array.shape[1:]]
            constant = {k if len(k) > 1 else k[0]: float(array[0][k]) for k in np.ndindex(array.shape[1:])}
            m.add_component(
                name,
                RandomParam(*sets, samples=array)
                if name in self.random
                else pyo.Param(*sets, initialize=constant),
            )
        m.s = ScenarioBlock(probabilities=self.p)
        m.s.y = pyo.Var(range(4), bounds=lambda _, j: (0, m.u[j]))
        y = list(m.s.y.values())
        if self.tree:
            m.node = ScenarioBlock(nodes=np.arange(self.size) // 3)
            m.node.y = y[0] = pyo.Var(bounds=(0, m.u[0]))
        y[0].domain = y[1].domain = pyo.Integers if self.integer_recourse else pyo.Reals
        rows = [
            sum(m.T[i, j] * m.x[j] for j in range(3)) + sum(m.W[i, j] * y[j] for j in range(4)) - m.h[i]
            for i in range(3)
        ]
        m.s.rows = pyo.Constraint(range(3), rule=lambda _, i: rows[i] >= 0 if i else rows[i] == 0)
        cost = sum(float(self.c[j]) * m.x[j] for j in range(3))
        cost += self.mean_weight * sum(expectation(m.q[j] * y[j]) for j in range(4))
        cost += self.cvar_weight * cvar(sum(m.q[j] * y[j] for j in range(4)), 0.8)
        m.obj = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        return m

    def optimum(self):
        size, tail = self.size, self.cvar_weight
        cost = np.concatenate(
            [self.c, self.mean_weight * (self.p[:, None] * self.q).ravel(), [tail], tail * self.p / 0.2]
        )
        rows = np.hstack([self.T.reshape(-1, 3), block_diag(*self.W), np.zeros((3 * size, 1 + size))])
        excess = np.hstack([np.zeros((size, 3)), block_diag(*self.q), -np.ones((size, 1)), -np.eye(size)])
        upper = np.where(np.arange(3) == 0, self.h, np.inf).ravel()
        bounds = (
            np.concatenate([np.zeros(3 + 4 * size), [-np.inf], np.zeros(size)]),
            np.concatenate([[1 if self.binary else np.inf] * 3, self.u.ravel(), [np.inf] * (1 + size)]),
        )
        first = [self.integer or self.binary] * 2 + [self.binary]
        integer = np.r_[first, ([self.integer_recourse] * 2 + [0, 0]) * size, np.zeros(1 + size)]
        bounds[1][integer > 0] = np.floor(bounds[1][integer > 0])
        unit, every = np.eye(len(cost)), np.arange(size)
        shared = self.tree * (unit[3 + 4 * every] - unit[3 + 4 * (every - every % 3)])
        found = milp(
            cost,
            constraints=[
                LinearConstraint(rows, self.h.ravel(), upper),
                LinearConstraint(excess, ub=0),
                LinearConstraint(shared, 0, 0),
            ],
            bounds=bounds,
            integrality=integer,
            options={"mip_rel_gap": 0},
        )
        return None if found.fun is None else self.sense * found.fun
