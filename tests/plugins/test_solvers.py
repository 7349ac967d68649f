"""What all solvers have in common: options, results and the recheck."""

import io
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, printed, solve, status
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.results import SolutionStatus

from pyomo_chance import ModelError, SolverUnavailableError

SOLVERS = ["pnd", "extensive"]


@pytest.fixture
def m():
    return cover(np.arange(100.0), 0.9)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, ModernFactory])
def test_options_work_alike_everywhere(m, factory):
    """Each way of passing an option works and catches a typo, and the options of one solve do not last."""

    def by_attribute(**options):
        solver = factory("pnd")
        for name, value in options.items():
            solver.options[name] = value
        return solver.solve(m)

    ways = [
        lambda **o: factory("pnd", **o).solve(m),
        lambda **o: factory("pnd", options=o).solve(m),
        lambda **o: factory("pnd").solve(m, **o),
        lambda **o: factory("pnd").solve(m, options=o),
        by_attribute,
    ]
    for way in ways:
        assert way(discard=3, timelimit=100).report.objective == 96
        with pytest.raises(ModelError, match=r"no option 'discrad'\. Did you mean 'discard'"):
            way(discrad=3)
    solver = factory("pnd", discard=3)
    assert [solver.solve(m, **o).report.objective for o in ({"discard": 5}, {})] == [94, 96]


@pytest.mark.parametrize(
    "options",
    [
        {"discard": -1},
        {"discard": 1.5},
        {"confidence": 99},
        {"rule": "best"},
        {"time_limit": "1"},
        {"lp_solver": "cplex"},
        {"discard": 1, "confidence": 0.9},
        {"validation": np.ones(3)},
        {"validation": {"e": [1]}},
        {"validation": {"d": [np.nan]}},
    ],
)
def test_bad_option_values_are_named(m, options):
    with pytest.raises(ModelError, match=next(iter(options))):
        solve(m, **options)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("option", "name", "package"), [("lp_solver", "gurobi", "gurobipy"), ("nlp_solver", "cyipopt", "cyipopt")]
)
def test_a_missing_optional_solver(monkeypatch, m, solver, option, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SolverUnavailableError, match=f"pip install {package}"):
        solve(m, solver, **{option: name})


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_changes_values_and_nothing_else(m, solver):
    m.x.value = 89.0
    before = printed(m)
    m.x.value = 0
    results = solve(m, solver)
    assert printed(m) == before
    pyo.assert_optimal_termination(results)


@pytest.mark.parametrize("solver", SOLVERS)
def test_loading_later(m, solver):
    results = solve(m, solver, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(results)
    assert m.x.value == 89
    m.x.value = None
    results = ModernFactory(solver).solve(m, load_solutions=False)
    assert m.x.value is None
    assert results.solution_status is SolutionStatus.optimal
    results.solution_loader.load_vars()
    assert m.x.value == results.incumbent_objective == results.extra_info.report.objective == 89


@pytest.mark.parametrize("solver", SOLVERS)
def test_results_print_and_pickle(m, solver, capsys):
    results = solve(m, solver)
    assert capsys.readouterr().out == ""
    assert "enough: holds with probability 0.9" in str(pickle.loads(pickle.dumps(results)).report)
    stream = io.StringIO()
    results.write(ostream=stream, format="json")
    assert '"Upper bound": 89' in stream.getvalue()
    solve(m, solver, tee=True)
    assert "objective: 89" in capsys.readouterr().out


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_time_at_all(m, solver):
    assert (status(solve(m, solver, time_limit=0)), m.x.value) == ("maxTimeLimit", None)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_objective_and_no_free_variable(m, solver):
    m.obj.deactivate()
    solve(m, solver)
    assert m.x.value >= 89
    m.x.fix(89)
    assert pyo.check_optimal_termination(solve(m, solver))
    m.x.fix(88)
    assert not pyo.check_optimal_termination(solve(m, solver))


def test_the_recheck_withholds_a_wrong_answer(m):
    solver = pyo.SolverFactory("pnd")
    run = solver.method.run

    def run_slightly_wrong(task):
        outcome = run(task)
        return replace(outcome, x=outcome.x * 0.999)

    solver.method = replace(solver.method, run=run_slightly_wrong)
    results = solver.solve(m)
    assert (status(results), m.x.value) == ("error", None)
    assert "probability of 'enough'" in results.solver.message


def test_importing_registers_the_solvers_and_loads_no_heavy_engine():
    code = (
        "import sys, pyomo_chance, pyomo.environ as pyo\n"
        "print(pyo.SolverFactory('pnd').available(), {'casadi', 'cyipopt'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True set()"
