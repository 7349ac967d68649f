"""The rules of docs/architecture.md that import-linter and ruff cannot check."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_chance
from pyomo_chance.strategy.registry import METHODS

PACKAGE = Path(pyomo_chance.__file__).parent
PAGE = Path(__file__).resolve().parents[1] / "docs" / "architecture.md"
SOURCES = {str(path.relative_to(PACKAGE)): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_methods_holds_one_module_or_package_for_each_solver_name():
    found = {path.stem for path in (PACKAGE / "methods").iterdir() if not path.name.startswith("_")}
    assert found == {"base", *METHODS}


def test_each_package_says_what_it_is_for_and_defines_nothing():
    for name, tree in SOURCES.items():
        if name.endswith("__init__.py"):
            assert len(ast.get_docstring(tree).split()) >= 6, name
            assert not [n for n in ast.walk(tree) if isinstance(n, (ast.FunctionDef, ast.ClassDef, ast.For))]


def test_no_function_has_a_tolerance_of_its_own():
    """A tiny number is either in `core.tolerances`, or a tuning number with a name."""
    for name, tree in SOURCES.items():
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            numbers = (n.value for n in ast.walk(function) if isinstance(n, ast.Constant))
            bare = [v for v in numbers if isinstance(v, float) and (0 < v < 0.005 or v >= 1e5)]
            assert not bare, f"{name}: {function.name}"


def test_each_tolerance_has_its_reason_and_is_used():
    body, text = (
        SOURCES[str(Path("core/tolerances.py"))].body[1:],
        "".join(map(ast.unparse, SOURCES.values())),
    )
    for assignment, reason in zip(body[::2], body[1::2], strict=True):
        assert len(reason.value.value.split()) >= 6
        assert re.search(rf"\btol\.{assignment.targets[0].id}\b", text)


@pytest.mark.parametrize("module", sorted(set(re.findall(r"`(\w+/[\w/]+\.py)`", PAGE.read_text()))))
def test_the_manual_names_files_that_exist(module):
    assert (PACKAGE / module).is_file() or (PAGE.parents[1] / module).is_file()


def test_the_import_leaves_the_slow_parts_of_scipy_for_later():
    program = (
        "import sys, pyomo.environ, pyomo_chance;"
        "print([m for m in ('scipy.stats', 'scipy.optimize', 'pandas', 'casadi') if m in sys.modules]);"
        "from pyomo.common.dependencies import scipy; print(scipy.stats.norm.cdf(0))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "0.5"]
