"""The ways to save simplex pivots give the costs and slopes of plain solves."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve
from scipy.optimize import linprog

from pyomo_chance import RandomParam, ScenarioBlock, evaluate, expectation
from pyomo_chance.algorithms.heuristics.kernel_search import kernel_search, suits_kernel_search
from pyomo_chance.algorithms.recourse.evaluator import RecourseEvaluator
from pyomo_chance.algorithms.recourse.local import RecourseOptions
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.engines import Settings

RNG = np.random.default_rng(0)
W = RNG.random((20, 30)) ** 4
PRICE = RNG.uniform(1, 2, 30)
NEED = RNG.uniform(0, 9, (150, 20))


def evaluator(**options):
    """Return the evaluator of the recourse `min PRICE @ y` subject to `x + W y >= need`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), bounds=(0, 9))
    m.need = RandomParam(range(20), samples=NEED)
    m.later = ScenarioBlock()
    m.later.y = pyo.Var(range(30), bounds=(0, None))
    y = m.later.y
    m.later.met = pyo.Constraint(range(20), rule=lambda _, i: m.x[i] + W[i] @ list(y.values()) >= m.need[i])
    m.cost = pyo.Objective(expr=sum(m.x.values()) + expectation(PRICE @ list(y.values())))
    return RecourseEvaluator(compile_model(m).program, Settings(), RecourseOptions(convex=True, **options))


def costs(x, scenarios):
    """Return the recourse costs that SciPy finds."""
    return np.array([linprog(PRICE, -W, x[:20] - NEED[s]).fun for s in scenarios])


def test_stacks_with_their_own_bases():
    solver = evaluator()
    some = np.arange(0, 150, 17)
    for x in np.random.default_rng(1).uniform(0, 5, (5, 21)):
        recourse = solver.solve(x)
        moved = x + 1e-6 * np.arange(21)
        assert recourse.costs[some] == pytest.approx(costs(x, some))
        assert costs(moved, some) - recourse.costs[some] == pytest.approx(
            recourse.slopes[some] @ (moved - x), rel=1e-3
        )
    assert all(local._solvers[0]._family._stacks is not None for local in solver._evaluators)


def test_duals_of_some_scenarios_give_valid_cuts_for_the_rest():
    x, other = np.random.default_rng(1).uniform(0, 5, (2, 21))
    some = np.arange(1, 150, 9)
    recourse = evaluator(bound_unsolved=True).solve(x, among=np.arange(0, 150, 5))
    assert recourse.engine_solves <= 40
    assert (recourse.costs[some] <= costs(x, some) + 1e-7).all()
    assert recourse.costs[some].sum() >= 0.8 * costs(x, some).sum()
    assert (recourse.costs[some] + recourse.slopes[some] @ (other - x) <= costs(other, some) + 1e-7).all()


def fixed_charges(nodes=9):
    """Return a network design model whose big-M constraints give a weak relaxation."""
    rng = np.random.default_rng(2)
    m = pyo.ConcreteModel()
    arcs = [(a, b) for a in range(nodes) for b in range(nodes) if a != b]
    m.need = RandomParam([1, 2, 3], samples=rng.uniform(1, 4, (3, 3)))
    m.open = pyo.Var(arcs, domain=pyo.Binary)
    m.later = ScenarioBlock()
    s = m.later
    s.flow = pyo.Var(arcs, bounds=(0, None))
    s.limit = pyo.Constraint(arcs, rule=lambda s, a, b: s.flow[a, b] <= 40 * m.open[a, b])
    s.kept = pyo.Constraint(
        range(1, nodes),
        rule=lambda s, a: sum(s.flow[:, a]) - sum(s.flow[a, :]) == (m.need[a] if a < 4 else 0),
    )
    fixed = sum(rng.uniform(20, 100) * m.open[arc] for arc in arcs)
    m.cost = pyo.Objective(expr=fixed + expectation(sum(rng.uniform(1, 2) * s.flow[arc] for arc in arcs)))
    return m


def test_kernel_search_improves_on_the_support_of_a_weak_relaxation():
    m = fixed_charges()
    program = compile_model(m).program
    optimum = solve(m, "extensive").report.objective
    assert suits_kernel_search(program, Settings())
    objectives = []
    for x in kernel_search(program, Settings()):
        m.open.set_values(dict(zip(m.open, x.round().tolist(), strict=False)))
        objectives.append(evaluate(m).objective_value)
    assert objectives == sorted(objectives, reverse=True)
    assert optimum - 1e-6 <= objectives[-1] <= 1.1 * optimum
    assert objectives[-1] < objectives[0]
