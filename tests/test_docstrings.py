"""Each public name has a complete docstring, real type annotations and an example that runs."""

import doctest
import inspect
import re

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_chance

NAMES = [name for name in (*pyomo_chance.__all__, "ScenarioTable") if name != "__version__"]
PUBLIC = {name: getattr(pyomo_chance, name) for name in NAMES}
DOCUMENTED = {
    **PUBLIC,
    "solve": type(pyo.SolverFactory("pnd")).solve,
    "solve of pyomo.contrib.solver": type(SolverFactory("pnd")).solve,
}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    item = DOCUMENTED[name]
    assert ">>>" in (item.__doc__ or "")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # The examples get no names from their module, so each one works when a user pastes it.
    for test in doctest.DocTestFinder().find(item, name, globs={}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_result_and_errors(name):
    text = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    for argument in signature.parameters:
        assert re.search(rf"^    \**{argument}:", text, re.MULTILINE), argument
    result = inspect.formatannotation(signature.return_annotation)
    assert not re.fullmatch(r"'?(typing\.)?Any'?", result)
    assert signature.return_annotation is not inspect.Signature.empty
    assert "Returns:" in text or result.strip("'") == "None"
    assert "Raises:" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_classes_that_a_function_returns_are_exported(name):
    annotation = inspect.formatannotation(inspect.signature(PUBLIC[name]).return_annotation)
    own_classes = set(vars(inspect.getmodule(PUBLIC[name]))) & set(re.findall(r"\w+", annotation))
    for own in own_classes:
        item = getattr(inspect.getmodule(PUBLIC[name]), own)
        if inspect.isclass(item) and item.__module__.startswith("pyomo_chance"):
            assert PUBLIC[own] is item


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="module 'pyomo_chance' has no attribute 'Table'"):
        _ = pyomo_chance.Table
