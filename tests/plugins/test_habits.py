"""What Pyomo users expect of any solver and any model: logs, warm starts, result files, units and more."""

import contextlib
import importlib.util
import io
import json
import logging
import pickle
import subprocess
import sys
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, solve, status
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.core.base.units_container import UnitsError
from pyomo.opt import SolverResults
from pyomo.util.check_units import assert_units_consistent
from scipy.optimize import linprog

from pyomo_chance import (
    ChanceConstraint,
    ModelError,
    RandomParam,
    ScenarioBlock,
    cvar,
    expectation,
    scenario_values,
)

TEN = np.arange(1.0, 11)


def disc_model():
    """Build a chance constraint on a disc, on which `pnd` and `sl1qp` end with a local optimum."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10))
    m.a = RandomParam(range(2), samples=np.random.default_rng(0).uniform(0.5, 2, (300, 2)))
    m.safe = ChanceConstraint(expr=m.a[0] * m.x[0] ** 2 + m.a[1] * m.x[1] ** 2 <= 4, probability=0.8)
    m.obj = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    return m


def test_options_as_text_and_the_usual_keywords():
    solver = pyo.SolverFactory("pnd", solver_io=None)
    m = cover(TEN, 0.8)
    solver.set_options("time_limit=5 discard=1 rule=greedy")
    assert (
        solver.solve(m, keepfiles=True, symbolic_solver_labels=True, report_timing=False).report.objective
        == 9
    )
    assert solver.solve(m, options="discard=0").report.objective == 10
    assert solver.solve(m, options_string="discard=2").report.objective == 8
    with pytest.raises(ModelError, match="name=value"):
        solver.set_options("greedy")


@pytest.mark.parametrize("factory", [pyo.SolverFactory, ModernFactory])
def test_where_the_log_goes(factory, tmp_path, capsys, caplog):
    solver = factory("pnd")
    m = cover(TEN, 0.8)
    stream = io.StringIO()
    with contextlib.redirect_stdout(stream):
        solver.solve(m, tee=True, logfile=tmp_path / "log")
    assert "objective: 8" in stream.getvalue() == (tmp_path / "log").read_text()
    other = io.StringIO()
    with caplog.at_level(logging.INFO):
        solver.solve(m, tee=[other, logging.getLogger("mine")])
    assert "objective: 8" in other.getvalue() and "objective: 8" in caplog.text
    assert capsys.readouterr().out == ""
    with pytest.raises(ModelError, match="logfile="):
        solver.solve(m, logfile=tmp_path / "absent" / "log")


@pytest.mark.parametrize("name", ["pnd", "sl1qp", "chance", "cvar_reduction"])
def test_a_warm_start_is_never_made_worse(name):
    m = disc_model()
    best = solve(m, "pnd").report.objective
    m.x[0].value -= 1e-3
    assert solve(m, name, warmstart=True).report.objective >= best - 1e-3 - 1e-9
    assert pyo.SolverFactory(name).warm_start_capable()


def test_a_warm_start_spares_evaluations():
    m = newsvendor(np.random.default_rng(0).lognormal(2, 0.4, 2000))
    cold = solve(m, "gbd", warmstart=False).report
    warm = solve(m, "gbd", warmstart=True).report
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.evaluations < cold.evaluations


@pytest.mark.parametrize("name", ["pnd", "sl1qp", "cvar_reduction"])
def test_both_interfaces_agree_on_what_is_optimal(name):
    legacy = solve(disc_model(), name)
    modern = ModernFactory(name).solve(disc_model())
    assert status(legacy) == ("feasible" if name == "cvar_reduction" else "locallyOptimal")
    assert (
        pyo.check_optimal_termination(legacy)
        == pyo.check_optimal_termination(modern)
        == (name != "cvar_reduction")
    )


@pytest.mark.parametrize("kind", ["json", "yaml"] if importlib.util.find_spec("yaml") else ["json"])
def test_results_are_written_and_read_with_their_solution(kind, tmp_path):
    """The values and the duals survive a results file and a pickle."""
    m = newsvendor()
    m.cap = pyo.Constraint(expr=m.order <= 15)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, "gbd")
    m.solutions.store_to(results)
    results.write(filename=str(tmp_path / "out"), format=kind)
    read = SolverResults()
    read.read(filename=str(tmp_path / "out"), format=kind)
    assert read.solution(0).objective["obj"]["Value"] == pytest.approx(48.75)
    assert read.solution(0).constraint["cap"]["Dual"] == pytest.approx(-1.25)
    m.order.value = None
    m.dual[m.cap] = None
    m.solutions.load_from(pickle.loads(pickle.dumps(results)))
    assert (m.order.value, m.dual[m.cap]) == pytest.approx((15, -1.25))


def test_results_that_were_loaded_later_are_stored_once():
    m = cover(TEN, 0.8)
    results = solve(m, load_solutions=False)
    m.solutions.load_from(results)
    m.solutions.store_to(results)
    assert (len(results.solution), results.solution(0).variable["x"]["Value"]) == (1, 8)


def test_the_pyomo_command(tmp_path):
    """`pyomo solve` takes the solver, its options and a suffix, and writes the solution."""
    (tmp_path / "stock.py").write_text(
        f"import sys\nsys.path[:0] = {sys.path!r}\nfrom helpers import newsvendor\nmodel = newsvendor()\n"
    )
    command = [
        sys.executable,
        "-m",
        "pyomo.scripting.pyomo_main",
        "solve",
        "--solver=gbd",
        "--json",
        "stock.py",
    ]
    command += ["--solver-options=time_limit=30", "--solver-suffix=rc", "--stream-output"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "gbd: optimal" in done.stdout
    assert (
        json.loads((tmp_path / "results.json").read_text())["Solution"][1]["Variable"]["order"]["Value"] == 30
    )


def test_units():
    """Samples are converted to the RandomParam's units, and Pyomo's check sees into risk measures."""
    pint = pytest.importorskip("pint")
    u = pyo.units
    m = pyo.ConcreteModel()
    m.x = pyo.Var(units=u.MW)
    m.share = RandomParam(samples=TEN / 100)
    m.d = RandomParam(samples=pint.Quantity(1000 * TEN, "kW"), units=u.MW)
    m.safe = ChanceConstraint(expr=[m.x >= m.d, (0, m.x, 90 * m.d), m.x >= m.share * u.MW], probability=0.8)
    m.obj = pyo.Objective(expr=m.x + expectation(m.d) + cvar(m.d - m.x, 0.9))
    assert_units_consistent(m)
    assert solve(m, "chance").report.objective == pytest.approx(15.5)
    for wrong in (m.x >= m.share, m.x >= expectation(m.d * m.x), expectation(m.d + m.share) <= m.x):
        m.wrong = pyo.Constraint(expr=wrong)
        with pytest.raises(UnitsError):
            assert_units_consistent(m)
        m.del_component("wrong")
    with pytest.raises(ModelError, match="'d' has samples in meter"):
        m.d.samples = pint.Quantity(TEN, "m")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("level", [1, 2, 3])
def test_special_ordered_sets_against_enumeration(seed, level):
    """The members are recourse for odd seeds. The reference solves an LP for each run of adjacent members."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    costs = rng.normal(size=(3, 5))
    order = rng.permutation(5)
    m.c = RandomParam(range(5), samples=costs)
    m.day = ScenarioBlock()
    is_recourse = seed % 2 == 1
    holder = m.day if is_recourse else m
    x = pyo.Var(range(5), bounds=(-1, None))
    holder.x = x
    holder.total = pyo.Constraint(expr=sum(x.values()) <= 2)
    m.adjacent = pyo.SOSConstraint(var=x, sos=level, weights=dict(enumerate(order.tolist())))
    m.obj = pyo.Objective(expr=expectation(sum(m.c[i] * x[i] for i in x)))

    def best_cost(c):
        runs = (r for r in combinations(range(5), level) if np.ptp(order[list(r)]) < level)
        return min(linprog(c[list(r)], [[1] * level], [2], bounds=(-1, None)).fun for r in runs)

    if is_recourse:
        expected = np.mean([best_cost(c) for c in costs])
    else:
        expected = best_cost(costs.mean(axis=0))
    assert solve(m, "chance").report.objective == pytest.approx(expected)
    assert scenario_values(m.obj).mean() == pytest.approx(expected)


def test_a_special_ordered_set_needs_bounds():
    m = cover(TEN, 0.8)
    m.y = pyo.Var(range(2), bounds=(0, None))
    m.one = pyo.SOSConstraint(var=m.y, sos=1)
    with pytest.raises(ModelError, match=r"'one' has the member 'y\[0\]'.* Give that Var"):
        solve(m)


@pytest.mark.parametrize(
    "index", [["north", "south"], range(2), [0, 1], [(1, "a"), (2, "b")], {3: 0, 4: 0}.keys()]
)
def test_an_indexed_scenario_block(index):
    """Each kind of index set works by position, and the members share their probabilities."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, 50))
    m.d = RandomParam(samples=[10, 20, 30, 40])

    def shop(b, *_):
        b.short = pyo.Var(bounds=(0, 40))
        b.met = pyo.Constraint(expr=m.order + b.short >= m.d)

    m.shop = ScenarioBlock(index, rule=shop)
    m.obj = pyo.Objective(expr=m.order + expectation(sum(1.5 * s.short for s in m.shop.values())))
    assert solve(m.clone(), "gbd").report.objective == pytest.approx(37.5)
    m.shop.probabilities = [0.7, 0.1, 0.1, 0.1]
    assert solve(m, "gbd").report.objective == pytest.approx(28)
    assert scenario_values(pyo.Reference([s.short for s in m.shop.values()]))[:, 1] == pytest.approx(
        [0, 10, 20, 30]
    )


def test_each_member_of_an_indexed_scenario_block_has_its_own_nodes():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, 2)
    m.d = RandomParam(samples=[1, 2, 3, 4])
    m.stage = ScenarioBlock(m.T, nodes=lambda _, t: np.arange(4) // 2 ** (2 - t))
    for b in m.stage.values():
        b.y = pyo.Var()
        b.met = pyo.Constraint(expr=b.y >= m.d)
    m.obj = pyo.Objective(expr=expectation(sum(b.y for b in m.stage.values())))
    assert solve(m, "extensive").report.objective == pytest.approx(4 + 3 + 2.5)
    assert scenario_values(m.stage[:].y, frame=True)[1].tolist() == pytest.approx([2, 2, 4, 4])


@pytest.mark.parametrize(
    "given", [[0.25, 0.75], np.array([0.25, 0.75]), {0: 0.25, 1: 0.75}, lambda _: [0.25, 0.75]]
)
def test_probabilities_may_still_come_first(given):
    m = pyo.ConcreteModel()
    m.day = ScenarioBlock(given, [0, 1])
    assert (m.day.is_indexed(), m.day.probabilities.tolist()) == (False, [0.25, 0.75])


def test_unused_random_data_get_a_note():
    m = newsvendor()
    assert not solve(m, "gbd").report.notes
    m.price = RandomParam(samples=[1, 2, 3, 4])
    assert "RandomParam 'price'" in solve(m, "gbd").report.notes[0]
