"""The ways to save simplex pivots give the costs and slopes of plain solves."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve
from scipy.optimize import linprog

from pyomo_chance import RandomParam, ScenarioBlock, evaluate, expectation
from pyomo_chance.algorithms.heuristics.kernel_search import kernel_search, suits_kernel_search
from pyomo_chance.algorithms.recourse.evaluator import RecourseEvaluator
from pyomo_chance.algorithms.recourse.local import RecourseChoices
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.engines import Settings

RNG = np.random.default_rng(0)
W, PRICE, NEED = RNG.random((20, 30)) ** 4, RNG.uniform(1, 2, 30), RNG.uniform(0, 9, (150, 20))


def evaluator(**choices):
    m = pyo.ConcreteModel()
    m.x, m.need = pyo.Var(range(20), bounds=(0, 9)), RandomParam(range(20), samples=NEED)
    m.later = ScenarioBlock()
    m.later.y = y = pyo.Var(range(30), bounds=(0, None))
    m.later.met = pyo.Constraint(range(20), rule=lambda _, i: m.x[i] + W[i] @ list(y.values()) >= m.need[i])
    m.cost = pyo.Objective(expr=sum(m.x.values()) + expectation(PRICE @ list(y.values())))
    return RecourseEvaluator(compile_model(m).program, Settings(), RecourseChoices(True, **choices))


def costs(x, scenarios):
    return np.array([linprog(PRICE, -W, x[:20] - NEED[s]).fun for s in scenarios])


def test_stacks_with_their_own_bases_or_a_neighbours():
    solver, some = evaluator(), np.arange(0, 150, 17)
    for x in np.random.default_rng(1).uniform(0, 5, (5, 21)):
        found, moved = solver.solve(x), x + 1e-6 * np.arange(21)
        assert found.costs[some] == pytest.approx(costs(x, some))
        assert costs(moved, some) - found.costs[some] == pytest.approx(
            found.slopes[some] @ (moved - x), rel=1e-3
        )
    assert all(local._solvers[0]._family._stacks is not None for local in solver._solvers)


def test_multipliers_of_some_scenarios_give_valid_cuts_for_the_rest():
    (x, other), some = np.random.default_rng(1).uniform(0, 5, (2, 21)), np.arange(1, 150, 9)
    found = evaluator(estimates=True).solve(x, among=np.arange(0, 150, 5))
    assert found.engine_solves <= 40
    assert (found.costs[some] <= costs(x, some) + 1e-7).all()
    assert found.costs[some].sum() >= 0.8 * costs(x, some).sum()
    assert (found.costs[some] + found.slopes[some] @ (other - x) <= costs(other, some) + 1e-7).all()


def fixed_charges(nodes=9):
    rng, m = np.random.default_rng(2), pyo.ConcreteModel()
    arcs = [(a, b) for a in range(nodes) for b in range(nodes) if a != b]
    m.need = RandomParam([1, 2, 3], samples=rng.uniform(1, 4, (3, 3)))
    m.open = pyo.Var(arcs, domain=pyo.Binary)
    m.later = s = ScenarioBlock()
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
    program, optimum = compile_model(m).program, solve(m, "extensive").report.objective
    assert suits_kernel_search(program, Settings())
    found = []
    for x in kernel_search(program, Settings()):
        m.open.set_values(dict(zip(m.open, x.round().tolist(), strict=False)))
        found.append(evaluate(m).objective_value)
    assert found == sorted(found, reverse=True)
    assert optimum - 1e-6 <= found[-1] <= 1.1 * optimum
    assert found[-1] < found[0]
