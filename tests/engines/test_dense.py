"""The interior-point method for dense linear programs, against the simplex method."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_chance.algorithms.deterministic.solving import solve
from pyomo_chance.core import Status
from pyomo_chance.engines import Capability, Settings
from pyomo_chance.engines.dense import DenseEngine
from pyomo_chance.engines.highs import HighsSession
from pyomo_chance.program import Functions, Problem


def dense_problem(seed, n=20, m=60):
    """Free, fixed and boxed columns; rows with a slack of their own, an equation and a range."""
    rng = np.random.default_rng(seed)
    soft = m // 2
    lower = np.r_[-np.inf, 1.0, rng.choice([-1.0, 0.0], n - 2), np.zeros(soft)]
    upper = np.r_[np.inf, 1.0, rng.choice([2.0, np.inf], n - 2), rng.choice([3.0, np.inf], soft)]
    rows = Functions.affine(
        sp.csr_array(np.c_[rng.normal(size=(m, n)), -np.eye(m, soft)]), -rng.uniform(3, 5, m)
    )
    links = Functions.affine(np.array([np.r_[np.ones(n), np.zeros(soft)], np.r_[np.zeros(n), np.ones(soft)]]))
    problem = Problem.box(lower, upper).with_rows(rows).with_rows(links, [3.0, 0.5], [3.0, 4.0])
    return problem.with_costs(np.r_[rng.normal(size=n), rng.uniform(0, 0.3, soft)])


@pytest.mark.parametrize("seed", range(20))
def test_the_optimum_its_bound_and_its_duals(seed):
    problem = dense_problem(seed)
    solution = DenseEngine().solve_dense_lp(problem, Settings())
    simplex = HighsSession(problem, Settings()).solve()
    assert (solution.cost, solution.bound) == pytest.approx((simplex.cost, simplex.cost), rel=1e-8)
    assert solution.duals == pytest.approx(simplex.duals, abs=1e-5)
    assert problem.satisfies_rows(solution.x)


def test_what_it_cannot_solve_goes_to_the_simplex_method():
    problem = dense_problem(0, 160, 400)
    infeasible = replace(problem, lower=np.r_[np.ones(160), problem.lower[160:]])
    assert DenseEngine().accepts(Capability.DENSE_LP, infeasible)
    assert DenseEngine().solve_dense_lp(infeasible, Settings()).status is Status.FAILED
    assert solve(infeasible, Settings()).status is Status.INFEASIBLE
