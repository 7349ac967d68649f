"""Seeded two-stage mixed 0-1 quadratic problems as plain arrays, with their optima by enumeration."""

import itertools
from dataclasses import dataclass

import numpy as np
import piqp
import pyomo.environ as pyo
from scipy.optimize import linprog

from pyomo_chance import RandomParam, ScenarioBlock, expectation

KINDS = (
    *("diagonal", "weights", "zero weight", "cross terms", "random cross terms", "singular", "linear"),
    *("maximise", "some choices infeasible", "equation", "first-stage pair"),
)
UNITS, WIDTH = 3, 8


@dataclass
class QuadraticCase:
    """In each scenario, over z = (3 binaries, 2 continuous, 3 recourse): minimise `c z + z' q z` subject
    to `a z >= b`, of which the first may be an equation, and `low d <= y <= high d`."""

    kind: str
    weights: np.ndarray
    c: np.ndarray
    q: np.ndarray
    a: np.ndarray
    b: np.ndarray
    low: np.ndarray
    high: np.ndarray
    row_scales: np.ndarray

    def model(self):
        m, n, rows = pyo.ConcreteModel(), range(WIDTH), range(self.b.shape[1])
        m.d, m.x = pyo.Var(range(UNITS), domain=pyo.Binary), pyo.Var(range(2), bounds=(0, 3))
        m.later = s = ScenarioBlock(probabilities=self.weights)
        s.y = pyo.Var(range(UNITS))
        z = [*m.d.values(), *m.x.values(), *s.y.values()]
        m.c, m.q = RandomParam(n, samples=self.c), RandomParam(n, n, samples=self.q)
        m.a = RandomParam(rows, n, samples=self.a * self.row_scales[:, None])
        m.b = RandomParam(rows, samples=self.b * self.row_scales)
        s.rows = pyo.ConstraintList()
        for k in rows:
            body = sum(m.a[k, j] * z[j] for j in n if self.a[:, k, j].any())
            s.rows.add(body == m.b[k] if self.kind == "equation" and not k else body >= m.b[k])
        for i, scale in enumerate(np.resize(self.row_scales, UNITS)):
            s.rows.add(scale * self.low[i] * m.d[i] <= scale * s.y[i])
            s.rows.add(scale * s.y[i] <= scale * self.high[i] * m.d[i])
        if self.kind == "first-stage pair":
            m.pair = pyo.Constraint(expr=m.x[0] <= 3 * m.d[0])
        cost = sum(m.c[j] * z[j] for j in n)
        cost += sum(m.q[i, j] * z[i] * z[j] for i, j in np.argwhere(self.q.any(axis=0)).tolist())
        m.obj = pyo.Objective(expr=expectation(self.sign * cost), sense=self.sign)
        return m

    @property
    def sign(self):
        return -1 if self.kind == "maximise" else 1

    def costs(self):
        """The least cost for each choice of the binaries."""
        size, width = len(self.c), 5 + UNITS * len(self.c)
        picks = [np.eye(width)[[*range(5), *range(5 + UNITS * s, 5 + UNITS * (s + 1))]] for s in range(size)]
        c = sum(w * c @ p for w, c, p in zip(self.weights, self.c, picks, strict=True))
        q = sum(w * p.T @ (q + q.T) @ p for w, q, p in zip(self.weights, self.q, picks, strict=True))
        a, b = np.vstack([a @ p for a, p in zip(self.a, picks, strict=True)]), self.b.ravel()
        equal = (np.arange(len(b)) % self.b.shape[1] == 0) & (self.kind == "equation")
        for d in map(np.array, itertools.product((0.0, 1.0), repeat=UNITS)):
            lower = np.r_[d, 0, 0, np.tile(self.low * d, size)]
            upper = np.r_[
                d, 3 * d[0] if self.kind == "first-stage pair" else 3, 3, np.tile(self.high * d, size)
            ]
            found = linprog(c, -a[~equal], -b[~equal], a[equal], b[equal], np.c_[lower, upper])
            if found.status or not q.any():
                yield np.inf if found.status else found.fun
                continue
            solver, free = piqp.DenseSolver(), lower < upper
            base = np.where(free, 0.0, lower)
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
            columns, rest = a[:, free], b - a @ base
            parts = (
                q[free][:, free],
                (c + q @ base)[free],
                columns[equal],
                rest[equal],
                columns[~equal],
                rest[~equal],
            )
            solver.setup(
                *map(np.asfortranarray, parts), np.full((~equal).sum(), np.inf), lower[free], upper[free]
            )
            assert solver.solve() == piqp.PIQP_SOLVED
            base[free] = solver.result.x
            yield c @ base + base @ q @ base / 2

    def optimum(self):
        return self.sign * min(self.costs())


def quadratic_case(kind, seed=0, size=5, exponents=(0, 0)):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    weights = rng.dirichlet(np.full(size, 2.0)) if "weight" in kind else np.full(size, 1 / size)
    if kind == "zero weight":
        weights = np.append(0, weights[1:] / weights[1:].sum())
    c = np.r_[rng.uniform(2, 12, 3), rng.uniform(2, 6, 2), rng.uniform(-2, 3, 3)] * rng.uniform(
        0.7, 1.3, (size, WIDTH)
    )
    q = np.eye(WIDTH) * np.r_[0, 0, 0, rng.uniform(0.2, 1, 5)] * rng.uniform(0.7, 1.3, (size, 1, WIDTH))
    if "cross" in kind or kind == "singular":
        factors = (
            rng.normal(size=(size if "random" in kind else 1, 2, WIDTH)) * np.r_[0, 0, 0, 1, 1, 0.5, 0.5, 0]
        )
        q = factors.transpose(0, 2, 1) @ factors + q * (np.arange(WIDTH) == 7 if kind == "singular" else 1)
    a = np.r_[0, 0, 0, np.ones(5)] * rng.uniform(0.3, 1.5, (size, 2, WIDTH))
    b = rng.uniform(*((9, 13) if kind == "some choices infeasible" else (5, 8)), (size, 2))
    b[:, 1] /= 3 if kind == "equation" else 1
    low, high = rng.uniform(0, 1, 3), rng.uniform(4, 8, 3)
    return QuadraticCase(
        kind, weights, c, q * (kind != "linear"), a, b, low, high, 10.0 ** rng.uniform(*exponents, 2)
    )
