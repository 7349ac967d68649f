"""The solvers for chance constraints on every problem of the suite, against brute force."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import solve, status, vector
from hypothesis import given, strategies as st
from problems import SUITE, Case, case, packing, window

EXACT = {
    "extensive": ("extensive", {}),
    "branch_cut": ("branch_cut", {}),
    "branch_cut big-M": ("branch_cut", {"cuts": "big_m", "separate": "first"}),
    "branch_cut projection": ("branch_cut", {"projection": "euclidean", "fractional": False}),
}
LOCAL = {
    "pnd": ("pnd", {}),
    "pnd greedy": ("pnd", {"rule": "greedy"}),
    "pnd linearised": ("pnd", {"linearize": True}),
    "pnd not linearised": ("pnd", {"linearize": False}),
}


@functools.cache
def optimum(name, seed=0):
    return case(name, seed).optimum()


def checked_cost(problem, solver, options):
    """Solve, check the answer and the results against the arrays, and return its cost."""
    m = problem.model()
    results = solve(m, solver, **options)
    x = vector(m.x)
    assert problem.is_feasible(x)
    if problem.row_scale == 1:  # A fallback on a well-scaled model would hide a fault.
        assert len(results.report.attempts) == 1, results.report.attempts
    assert pyo.value(m.obj) == pytest.approx(results.report.objective, abs=1e-9)
    incumbent = results.problem.lower_bound if problem.maximise else results.problem.upper_bound
    assert incumbent == results.report.objective
    assert results.problem.lower_bound <= results.problem.upper_bound
    return problem.value(x), results


@pytest.mark.parametrize("name", SUITE)
@pytest.mark.parametrize("method", EXACT)
@pytest.mark.sliced(3)
def test_exact_methods_prove_the_optimum(name, method):
    cost, results = checked_cost(case(name), *EXACT[method])
    assert status(results) == "optimal"
    assert cost == pytest.approx(optimum(name), rel=1e-6)
    assert results.problem.lower_bound == pytest.approx(results.problem.upper_bound, rel=1e-5)


@pytest.mark.parametrize("name", SUITE)
@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.sliced(3)
def test_local_methods_reach_the_optimum_of_tiny_cases(name, method):
    cost, results = checked_cost(case(name), *LOCAL[method])
    best, bound = optimum(name), results.report.bound * (-1 if case(name).maximise else 1)
    assert bound <= best + 1e-6 * abs(best)
    assert status(results) == ("optimal" if cost - bound <= 1e-6 * abs(cost) else "locallyOptimal")
    assert status(results) == "optimal" or name != "nothing may fail"
    assert cost >= best - 1e-6 * abs(best)
    assert cost <= best + (0.1 if "greedy" in method else 1e-6) * abs(best)


@pytest.mark.parametrize("name", [name for name in SUITE if "integer" not in name])
@pytest.mark.sliced(2)
def test_the_smooth_quantile_is_feasible_and_near_the_optimum_of_tiny_cases(name):
    cost, results = checked_cost(case(name), "sl1qp", {})
    assert status(results) in ("locallyOptimal", "feasible")
    assert -1e-6 <= (cost - optimum(name)) / abs(optimum(name)) <= 0.15


@pytest.mark.parametrize("name", SUITE)
def test_the_cvar_approximation_is_safe_and_solved_exactly(name):
    written = pyo.TransformationFactory("chance.cvar").create_using(case(name).model())
    reference = solve(written, "extensive").report.objective
    if reference is None:  # the approximation is infeasible, which proves nothing about the model
        assert status(solve(case(name).model(), "cvar_reduction")) == "noSolution"
        return
    cost, results = checked_cost(case(name), "cvar_reduction", {})
    assert status(results) == "feasible"
    assert results.report.objective == pytest.approx(reference, rel=1e-6)
    assert cost >= optimum(name) - 1e-6 * abs(cost)


@pytest.mark.parametrize(
    "name", ["joint rows", "weights", "mixed integer", "two constraints", "not all scenarios fit"]
)
def test_the_written_out_model_gives_a_plain_solver_the_optimum(name):
    m = pyo.TransformationFactory("chance.extensive").create_using(case(name).model())
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    assert pyo.value(m.obj) == pytest.approx(optimum(name), rel=1e-6)


@pytest.mark.parametrize(
    ("package", "options", "name"),
    [
        ("gurobipy", {"lp_solver": "gurobi"}, "joint rows"),
        ("gurobipy", {"lp_solver": "gurobi"}, "nothing may fail"),
        ("gurobipy", {"lp_solver": "gurobi"}, "not all scenarios fit"),
        ("gurobipy", {"lp_solver": "gurobi"}, "quadratic rows"),
        ("gurobipy", {"mip_solver": "gurobi"}, "mixed integer"),
        ("gurobipy", {"mip_solver": "gurobi"}, "integer quadratic"),
        ("gurobipy", {"mip_solver": "gurobi"}, "exponential rows"),
        ("cyipopt", {"nlp_solver": "cyipopt"}, "exponential rows"),
        ("cyipopt", {"nlp_solver": "cyipopt"}, "quadratic objective"),
        ("pyscipopt", {"mip_solver": "scip"}, "integer"),
        ("highspy", {"mip_solver": "highs"}, "integer quadratic"),
    ],
)
@pytest.mark.parametrize("solver", ["pnd", "extensive"])
@pytest.mark.sliced(3)
def test_named_engines(optional, package, options, name, solver):
    optional(package)
    cost, _ = checked_cost(case(name), solver, options)
    assert cost == pytest.approx(optimum(name), rel=1e-6)


@given(seed=st.integers(0, 10**6), exponent=st.integers(-6, 6), weighted=st.booleans(), whole=st.booleans())
def test_random_cases_with_rows_of_any_sign_and_scale(seed, exponent, weighted, whole):
    rng = np.random.default_rng(seed)
    joint = packing(rng, size=7, probability=0.7)
    joint.a -= 1.0
    joint.b -= 9.0
    weights = rng.dirichlet(np.full(7, 2)) if weighted else None
    problem = Case(
        rng.normal(size=3), [joint], (-5, 5), integers=[0] * whole, weights=weights, row_scale=10.0**exponent
    )
    best = problem.optimum()
    if best == np.inf:
        assert status(solve(problem.model(), "extensive")) == "infeasible"
        assert status(solve(problem.model(), "branch_cut")) == "infeasible"
        assert status(solve(problem.model())) == "noSolution"
        return
    assert checked_cost(problem, "branch_cut", {})[0] == pytest.approx(best, abs=1e-5)
    assert checked_cost(problem, "extensive", {})[0] == pytest.approx(best, abs=1e-5)
    assert checked_cost(problem, "pnd", {})[0] >= best - 1e-5


def test_only_a_proof_is_called_infeasible():
    problem = Case(np.ones(3), [window(np.random.default_rng(0), 0.01)])
    assert problem.optimum() == np.inf
    assert status(solve(problem.model(), "extensive")) == "infeasible"
    assert status(solve(problem.model())) == "noSolution"
    m = problem.model()
    m.impossible = pyo.Constraint(expr=sum(m.x.values()) >= 31)
    assert status(solve(m)) == "infeasible"
    assert m.x[0].value is None
