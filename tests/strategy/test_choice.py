"""Every solver on one model of each kind, the manual's table of what fits, `chance` and `compare`."""

import re
from pathlib import Path

import asset_allocation
import day_ahead
import farmer
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status, vector
from multistage import Inventory
from problems import case
from quadratic_cases import quadratic_case
from scipy.stats import norm
from staged import TwoStage
from switched import Supply

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    UnsupportedModelError,
    compare,
    cvar,
    expectation,
)
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.strategy import ranking
from pyomo_chance.strategy.solvers import SOLVERS as SOLVER_METHODS

SOLVERS = (
    "chance",
    "pnd",
    "branch_cut",
    "sl1qp",
    "bernstein",
    "cvar_reduction",
    "gbd",
    "bfc",
    "ph",
    "sddp",
    "extensive",
)
PAGE = Path(__file__).resolve().parents[2] / "docs" / "choosing.md"
DEMAND = np.array([4.0, 1, 9, 3, 7, 2, 8, 5, 10, 6])


def plain(objective, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.5, 20), domain=domain), pyo.Var(bounds=(0.5, 20))
    m.d = RandomParam(samples=DEMAND)
    m.obj = pyo.Objective(expr=objective(m))
    return m


def every_scenario():
    m = plain(lambda m: m.x)
    m.enough = pyo.Constraint(expr=m.x >= m.d)
    return m, 10


def distribution():
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(), RandomParam(distribution=norm(10, 1), size=30, seed=0)
    m.enough = ChanceConstraint(expr=m.x >= m.d, probability=0.9)
    m.obj = pyo.Objective(expr=m.x)
    return m, np.sort(m.d.samples)[-4]


def nonconvex():
    m = plain(lambda m: m.x + m.y)
    m.enough = ChanceConstraint(expr=(m.x**2 + m.y**2) / m.d >= 1, probability=0.8)
    return m, 0.5 + 7.75**0.5


def chance_and_cvar():
    m = plain(lambda m: m.x + cvar(0.1 * m.d * m.x, 0.8))
    m.enough = ChanceConstraint(expr=m.x / m.d >= 1, probability=0.8)
    return m, 8 * 1.95


def later(domain=pyo.Reals, nodes=None):
    m = plain(lambda m: 0)
    m.later = ScenarioBlock(nodes=nodes)
    m.later.z = pyo.Var(bounds=(0, 20), domain=domain)
    m.later.enough = pyo.Constraint(expr=m.x + 2 * m.later.z >= m.d)
    m.obj.expr = m.x + expectation(m.later.z)
    return m


def known(problem):
    return problem.model(), problem.optimum()


KINDS = {
    "Nothing random": lambda: (plain(lambda m: m.x + 2 * m.y), 1.5),
    "Rows for every scenario": every_scenario,
    "Expectation": lambda: (plain(lambda m: expectation((m.x - m.d) ** 2)), DEMAND.var()),
    "CVaR": lambda: (plain(lambda m: cvar(abs(m.x - m.d), 0.8)), 4.5),
    "Chance constraint": lambda: known(case("joint rows")),
    "The same, with integers": lambda: known(case("mixed integer")),
    "The same, convex rows": lambda: known(case("quadratic rows")),
    "The same, nonconvex rows": nonconvex,
    "The same, beside a CVaR": chance_and_cvar,
    "One row, with a distribution on its right": distribution,
    "Chance constraint on a block": lambda: known(Supply(size=4, probability=0.7)),
    "Two stages": lambda: known(TwoStage(0)),
    "The same, with a CVaR": lambda: known(TwoStage(0, mean_weight=0.0, cvar_weight=1.0)),
    "The same, mixed 0-1 quadratic": lambda: known(quadratic_case("diagonal")),
    "The same, with cross terms": lambda: known(quadratic_case("cross terms")),
    "Integer recourse": lambda: (later(pyo.Integers), 3.5),
    "Scenario tree": lambda: (later(nodes=np.arange(10) // 5), 5),
    "Stages with few paths": lambda: known(Inventory(1)),
    "The same, with a nested CVaR": lambda: known(Inventory(1, weight=0.5)),
}


def cell(kind, solver):
    """A right answer or a helpful refusal, as the manual shows it."""
    m, optimum = KINDS[kind]()
    fit = SOLVER_METHODS[solver].accepts(compile_model(m).program)
    try:
        report = solve(m, solver).report
    except UnsupportedModelError as error:
        assert not fit
        assert fit.refusal.cause in str(error)
        assert re.search(r"'\w[^']*'", fit.refusal.cause) or "recourse cost" in fit.refusal.cause
        return "", set(re.findall(r"'(\w+)'", str(error).split("SolverFactory(", 1)[1])) - {solver}
    assert len(report.attempts) == 1, (solver, report.attempts)
    word = {"optimal": "proof", "locallyOptimal": "local", "feasible": "safe"}[report.status]
    # An answer of pnd or of sddp becomes a proof where its bound happens to meet it.
    assert word == fit.promise.value or (solver in ("pnd", "sddp") and word == "proof")
    slack = {"proof": 1e-6, "local": 0.15, "safe": 0.6}[word]
    assert -1e-6 <= (report.objective - optimum) / abs(optimum) <= slack, (solver, report)
    return fit.promise.value, None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sliced(2)
def test_each_cell_is_right_or_names_a_method_that_fits_and_the_manual_says_so(kind):
    cells = {solver: cell(kind, solver) for solver in SOLVERS}
    fitting = {solver for solver, (word, _) in cells.items() if word}
    for solver, (_, advised) in cells.items():
        assert advised is None or {"extensive"} <= advised & set(SOLVERS) <= fitting, f"{solver}: {advised}"
    assert cells["chance"][0] == "proof"
    page = PAGE.read_text()
    assert "| " + " | ".join(["Model", *(f"`{solver}`" for solver in SOLVERS)]) + " |" in page
    line = "| " + " | ".join([kind, *(word or "-" for word, _ in cells.values())]) + " |"
    assert line in page, f"docs/choosing.md needs the line {line}"


def assets(size):
    return asset_allocation.build(asset_allocation.sample_returns(size, 5), 0.95)


def many_nonconvex():
    m = nonconvex()[0]
    m.d.samples = np.random.default_rng(0).uniform(1, 10, 3000)
    return m


@pytest.mark.parametrize(
    ("build", "method", "ending"),
    [
        (lambda: assets(5000), "pnd", "locallyOptimal"),
        (lambda: assets(60), "branch_cut", "optimal"),
        (lambda: cover(np.arange(1000.0), 0.9), "pnd", "optimal"),
        (many_nonconvex, "sl1qp", "locallyOptimal"),
        (lambda: TwoStage(0, size=2000).model(), "gbd", "optimal"),
        (
            lambda: TwoStage(0, size=2000, mean_weight=0.0, cvar_weight=1.0).model(),
            "cvar_reduction",
            "optimal",
        ),
        (lambda: day_ahead.build(day_ahead.sample_prices(5, 3)), "bfc", "optimal"),
        (farmer.build, "extensive", "optimal"),
        (lambda: TwoStage(0, size=100, integer_recourse=True, binary=True).model(), "gbd", "optimal"),
    ],
)
def test_chance_says_what_it_chose_and_why(build, method, ending):
    report = solve(build(), "chance").report
    assert (report.method, report.status) == (method, ending)
    assert f"chosen because {report.reason}\n" in repr(report)
    assert len(report.reason) > 20


def test_chance_passes_on_validation_and_confidence():
    m, rng = assets(3000), np.random.default_rng(1)
    held_out = {"r": asset_allocation.sample_returns(20_000, 5, seed=1)}
    assert 0.95 <= solve(m, "chance", validation=held_out).report.validation["safe"] < 0.953
    assert solve(m, "chance", confidence=0.99).report.reliability["safe"] > 0.96
    report = solve(many_nonconvex(), "chance", validation={"d": rng.uniform(1, 10, 5000)}).report
    assert (report.method, list(report.validation)) == ("sl1qp", ["enough"])


def test_a_proof_that_runs_out_of_time_gives_way_to_a_local_answer(monkeypatch):
    monkeypatch.setattr(ranking, "SECONDS_FOR_PROOF", 0.0)
    report = solve(assets(60), "chance").report
    assert (report.method, report.status) == ("pnd", "locallyOptimal")
    assert "'branch_cut' did not finish" in report.notes[0]


def test_when_nothing_fits_each_refusal_is_named():
    m = many_nonconvex()
    m.d.samples, m.x.domain = np.arange(1.0, 60_000), pyo.Integers
    with pytest.raises(
        UnsupportedModelError, match=r"(?s)pnd: .*not convex.*sl1qp: .*integer.*extensive: .*too large"
    ):
        solve(m, "chance")


def test_compare():
    m = assets(80)
    m.x.set_values(dict.fromkeys(m.A, 0.2))
    before, fresh = printed(m), asset_allocation.sample_returns(5000, 5, seed=1)
    table = compare(m, ["pnd", ("pnd", {"discard": 0}), "branch_cut", "gbd"], validation={"r": fresh})
    assert printed(m) == before
    assert [entry.status for entry in table] == ["locallyOptimal", "locallyOptimal", "optimal", "refused"]
    assert table["pnd discard=0"].objective < table["pnd"].objective <= table["branch_cut"].bound + 1e-9
    assert (table[0].reliability, table[1].reliability, table[1].bound) == (0.95, 1.0, None)
    assert table[0].bound >= table["branch_cut"].objective - 1e-9
    solve(m)
    assert table[0].validated_reliability == (fresh @ vector(m.x) >= m.t.value).mean()
    assert re.search(r"solver +status +objective +bound +reliability .*seconds\n", repr(table))
    assert "gbd: 'gbd' cannot decompose" in repr(table)
    assert table.to_frame().loc["branch_cut", "objective"] == table[2].objective
    assert len(compare(cover(DEMAND, 0.8))) == len(SOLVERS) - 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": ["pnd", "highs"]}, "'highs'"),
        ({"validation": {"e": [1]}}, "'e'"),
        ({"tea": True}, "'tee'"),
    ],
)
def test_compare_checks_its_arguments_first(arguments, message):
    with pytest.raises(ModelError, match=message):
        compare(cover(DEMAND, 0.8), **arguments)


@pytest.mark.parametrize("solver", SOLVERS)
def test_all_solvers_log_alike_and_record_valid_bounds(solver, capsys):
    m, optimum = known(TwoStage(0)) if solver in ("gbd", "bfc") else distribution()
    results = solve(m, solver, tee=True)
    lines = capsys.readouterr().out.splitlines()
    assert re.fullmatch(rf"\[ +[\d.]+ s\] {solver}: \d+ variables, \d+ scenarios", lines[0])
    assert any(re.match(r"\[ +[\d.]+ s\] objective +\S+  bound +\S+  gap +\S+  \w", line) for line in lines)
    assert any(re.match(rf"\[ +[\d.]+ s\] \w+: {status(results)}, ", line) for line in lines)
    assert all(p.bound - 1e-6 <= optimum <= p.objective + 1e-6 for p in results.report.progress)
    assert results.report.progress[-1].objective == results.report.objective
