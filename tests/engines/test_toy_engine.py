"""An engine that is defined outside the package, and serves the methods once it is registered."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import newsvendor, solve
from problems import case
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from staged import TwoStage

from pyomo_chance import ModelError, SolverUnavailableError
from pyomo_chance.core import Status
from pyomo_chance.engines import Capability, Engine, Settings, Solution, open_linear, registry
from pyomo_chance.program import Functions, Problem

CALLS = Counter()
STATUS_OF_SCIPY = {0: Status.OPTIMAL, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


class ToyLp(Engine):
    """SciPy's linprog, without warm starts, bases or rays."""

    name = "toy"
    package = "scipy"
    options = ("lp_solver",)
    capabilities = frozenset({Capability.LP})

    def solve_linear(self, problem, settings):
        CALLS[self.name] += 1
        above = np.flatnonzero(np.isfinite(problem.row_upper))
        below = np.flatnonzero(np.isfinite(problem.row_lower))
        result = linprog(
            problem.objective.linear.toarray()[0],
            A_ub=sp.vstack([problem.rows.linear[above], -problem.rows.linear[below]]),
            b_ub=np.append(problem.row_upper[above], -problem.row_lower[below]),
            bounds=np.column_stack([problem.lower, problem.upper]),
            options={"presolve": False, "primal_feasibility_tolerance": 1e-9},
        )
        status = STATUS_OF_SCIPY.get(result.status, Status.FAILED)
        if status is not Status.OPTIMAL:
            return Solution(status)
        duals = np.zeros(len(problem.rows))
        duals[above] -= result.ineqlin.marginals[: len(above)]
        duals[below] += result.ineqlin.marginals[len(above) :]
        return Solution.at(problem, status, result.x, duals)


class ToyMip(Engine):
    """SciPy's milp, without lazy cuts or nonlinear rows."""

    name = "toy_mip"
    package = "scipy"
    options = ("mip_solver",)
    capabilities = frozenset({Capability.MIP})

    def solve_linear(self, problem, settings):
        CALLS[self.name] += 1
        result = milp(
            problem.objective.linear.toarray()[0],
            constraints=LinearConstraint(problem.rows.linear.toarray(), problem.row_lower, problem.row_upper),
            integrality=problem.integer,
            bounds=Bounds(problem.lower, problem.upper),
            options={"mip_rel_gap": 0.0},
        )
        status = STATUS_OF_SCIPY.get(result.status, Status.FAILED)
        if status is not Status.OPTIMAL:
            return Solution(status)
        return Solution.at(problem, status, result.x)


@pytest.fixture
def register():
    """Register engines for one test."""
    names = []

    def register_for_test(engine):
        registry.register(engine)
        names.append(engine.name)

    CALLS.clear()
    yield register_for_test
    for name in names:
        registry.unregister(name)


@pytest.fixture
def toys(register):
    register(ToyLp())
    register(ToyMip())


def variant(**attributes):
    """The toy LP engine with some of its declarations changed."""
    return type("Variant", (ToyLp,), attributes)()


def assert_solves(instance, method, **options):
    report = solve(instance.model(), method, **options).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(instance.optimum(), rel=1e-5))


def two_rows():
    """Maximise x + y subject to x + 2 y <= 4 and 3 x + y <= 6, with both in [0, 10]."""
    rows = Functions.affine(np.array([[1.0, 2.0], [3.0, 1.0]]), np.array([-4.0, -6.0]))
    return Problem.box(np.zeros(2), np.full(2, 10.0)).with_rows(rows).with_costs(-1.0)


@pytest.mark.parametrize("method", ["extensive", "gbd", "ph", "sddp"])
def test_the_toy_solves_the_newsvendor(toys, method):
    m = newsvendor()
    report = solve(m, method, lp_solver="toy").report
    assert report.status == "optimal"
    assert (report.objective, m.order.value) == pytest.approx((37.5, 30))
    assert CALLS["toy"]


@pytest.mark.parametrize("method", ["extensive", "gbd"])
@pytest.mark.parametrize("instance", [TwoStage(0), TwoStage(1, "hTWq"), TwoStage(3, "hT", complete=False)])
def test_the_toy_solves_two_stages_without_highs(toys, instance, method, monkeypatch):
    monkeypatch.setattr("pyomo_chance.engines.highs.HighsSession", None)
    assert_solves(instance, method, lp_solver="toy")
    assert CALLS["toy"]


@pytest.mark.parametrize("name", ["nothing may fail", "joint rows"])
def test_the_toy_serves_pool_and_discard(toys, name):
    report = solve(case(name).model(), "pnd", lp_solver="toy").report
    assert report.objective == pytest.approx(case(name).optimum(), rel=1e-5)
    assert CALLS["toy"]


@pytest.mark.parametrize("method", ["extensive", "gbd"])
def test_infeasibility_is_proven_without_rays(toys, method):
    m = newsvendor(demand=(10, 100))
    assert solve(m, method, lp_solver="toy").report.status == "infeasible"
    assert CALLS["toy"]


@pytest.mark.parametrize("method", ["extensive", "gbd"])
def test_the_toy_mip_engine_solves_an_integer_first_stage(toys, method, monkeypatch):
    # The toy has no lazy cuts, so gbd must solve its master again and again, and not turn to SCIP.
    monkeypatch.setattr("pyomo_chance.engines.scip.ScipEngine.search_tree", None)
    assert_solves(TwoStage(2, integer=True), method, mip_solver="toy_mip")
    assert CALLS["toy_mip"]


def test_a_mip_engine_gets_convex_rows_as_cutting_planes(toys, monkeypatch):
    monkeypatch.setattr("pyomo_chance.engines.scip.ScipEngine.solve_minlp", None)
    assert_solves(case("integer quadratic"), "extensive", mip_solver="toy_mip")
    assert CALLS["toy_mip"] > 1


def test_the_toy_serves_a_search_tree_of_another_engine(toys):
    assert_solves(case("joint rows"), "branch_cut", lp_solver="toy")
    assert CALLS["toy"]


def test_an_option_names_only_the_engines_that_declare_it(toys):
    with pytest.raises(ModelError, match=r"mip_solver.*toy_mip"):
        solve(newsvendor(), "extensive", mip_solver="toy")


def test_a_missing_package_gives_the_engines_remedy(register):
    register(variant(package="a_package_that_is_absent", remedy="Ask the toy shop."))
    with pytest.raises(SolverUnavailableError, match="Ask the toy shop"):
        solve(newsvendor(), "extensive", lp_solver="toy")


def test_a_one_shot_session_follows_every_change_as_highs_does(toys):
    sessions = [open_linear(two_rows(), Settings(lp_solver=name)) for name in ("toy", "highs")]
    changes = [
        lambda session: session.add_columns(1, 0.0, 0.25),
        lambda session: session.add_rows(Functions.affine(np.array([50.0, 0.0, -20.0]), -45.0)),
        lambda session: session.set_coefficients(np.array([0]), np.array([2]), np.array([0.5])),
        lambda session: session.set_row_bounds(np.array([0]), 1.0, 1.0),
        lambda session: session.delete_rows(np.array([1])),
        lambda session: session.set_costs(np.array([-1.0, -3.0, 1.0])),
        lambda session: session.set_bounds(np.zeros(3), np.array([9.0, 2.25, 1.0])),
    ]
    for change in changes:
        for session in sessions:
            change(session)
        toy = sessions[0].solve()
        highs = sessions[1].solve()
        assert toy.status is highs.status is Status.OPTIMAL
        for field in ("cost", "x", "duals", "values"):
            assert getattr(toy, field) == pytest.approx(getattr(highs, field))
    assert CALLS["toy"] == len(changes)
    assert not len(sessions[0].basis())


def test_a_false_report_of_infeasibility_is_caught_without_rays(register):
    def infeasible_at_first(self, problem, settings):
        if problem.width == 2:
            return Solution(Status.INFEASIBLE)
        return ToyLp.solve_linear(self, problem, settings)

    register(variant(solve_linear=infeasible_at_first))
    assert open_linear(two_rows(), Settings(lp_solver="toy"), checked=True).solve().status is Status.FAILED


def test_a_problem_that_the_named_engine_does_not_accept_goes_to_the_default(register):
    register(variant(accepts=lambda self, capability, problem: problem.width < 2))
    assert open_linear(two_rows(), Settings(lp_solver="toy")).solve().cost == pytest.approx(-2.8)
    assert not CALLS


def test_the_choice_follows_the_declarations(toys):
    assert registry.names_for("lp_solver") == ("highs", "gurobi", "toy")
    assert registry.names_for("mip_solver") == ("highs", "scip", "gurobi", "toy_mip")
    assert registry.names_for("nlp_solver") == ("ipopt", "cyipopt")
    with_lazy_cuts = [name for name in registry.names_for("mip_solver") if registry.takes_lazy_cuts(name)]
    assert with_lazy_cuts == ["scip", "gurobi"]
    assert Settings(threads=4).linear_threads == 4
    assert Settings(threads=4, lp_solver="toy").linear_threads == 1
    assert Settings().engines.required(Capability.LP).name == "highs"


def test_settings_bring_their_engines_to_a_process_that_has_not_registered_them():
    registry.register(ToyLp())
    try:
        pickled = pickle.dumps(Settings(lp_solver="toy").for_worker())
    finally:
        registry.unregister("toy")
    settings = replace(pickle.loads(pickled), rel_gap=0.1)
    assert settings.engines.required(Capability.LP).name == "toy"


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"name": "highs"}, "already registered"),
        ({"options": ("qp_solver",)}, "unknown option"),
        ({"options": ("nlp_solver",)}, "needs the capability NLP"),
        ({"capabilities": frozenset({Capability.LP, Capability.LAZY_CUTS})}, "must implement search_tree"),
    ],
)
def test_a_false_declaration_is_refused(attributes, message):
    with pytest.raises(ValueError, match=message):
        registry.register(variant(**attributes))


@pytest.mark.parametrize("engine", registry.registered_engines(), ids=lambda engine: engine.name)
def test_the_built_in_engines_implement_what_they_declare(engine):
    registry.check_declaration(engine)


@pytest.mark.long
def test_the_toy_solves_in_worker_processes(toys):
    assert_solves(TwoStage(1, "hTWq"), "gbd", lp_solver="toy", workers=2)


def test_a_method_that_needs_lazy_cuts_refuses_an_engine_without_them_and_chance_avoids_it(toys):
    with pytest.raises(ModelError, match=r"mip_solver='toy_mip' does not allow.*'scip' or 'gurobi'"):
        solve(case("joint rows").model(), "branch_cut", mip_solver="toy_mip")
    assert solve(case("joint rows").model(), "chance", mip_solver="toy_mip").report.method == "pnd"
