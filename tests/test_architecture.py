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
ROOT = Path(__file__).resolve().parents[1]
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in ("architecture.md", "extending.md"))
SOURCES = {str(path.relative_to(PACKAGE)): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_methods_holds_one_module_or_package_for_each_solver_name():
    found = {path.stem for path in (PACKAGE / "methods").iterdir() if not path.name.startswith("_")}
    assert found == {"base", *METHODS}


def test_each_package_says_what_it_is_for_and_defines_nothing():
    for name, tree in SOURCES.items():
        if name.endswith("__init__.py"):
            assert len(ast.get_docstring(tree).split()) >= 6, name
            assert not [n for n in ast.walk(tree) if isinstance(n, (ast.FunctionDef, ast.ClassDef, ast.For))]


def places(is_at_fault):
    return [
        f"{name}:{node.lineno}"
        for name, tree in SOURCES.items()
        for node in ast.walk(tree)
        if is_at_fault(node)
    ]


def test_a_statement_assigns_one_value():
    def assigns_several(node):
        if not isinstance(node, ast.Assign):
            return isinstance(node, ast.NamedExpr)
        packed = (ast.Tuple, ast.IfExp, ast.GeneratorExp, ast.ListComp)
        return len(node.targets) > 1 or (
            isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, packed)
        )

    assert places(assigns_several) == []


def test_a_conditional_expression_is_short_and_has_no_other_inside():
    def is_dense(node):
        if not isinstance(node, ast.IfExp):
            return False
        return (
            node.end_lineno > node.lineno or sum(isinstance(part, ast.IfExp) for part in ast.walk(node)) > 1
        )

    assert places(is_dense) == []


def test_each_module_and_class_has_a_docstring():
    assert [name for name, tree in SOURCES.items() if not ast.get_docstring(tree)] == []
    assert places(lambda node: isinstance(node, ast.ClassDef) and not ast.get_docstring(node)) == []


def test_no_file_is_too_long_for_one_job():
    assert [name for name, tree in SOURCES.items() if tree.body[-1].end_lineno > 400] == []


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


@pytest.mark.parametrize("module", sorted(set(re.findall(r"`(\w+/[\w/]+\.py)`", MANUAL))))
def test_the_manual_names_files_that_exist(module):
    assert (PACKAGE / module).is_file() or (ROOT / module).is_file()


def test_the_import_leaves_the_slow_parts_of_scipy_for_later():
    program = (
        "import sys, pyomo.environ, pyomo_chance;"
        "print([m for m in ('scipy.stats', 'scipy.optimize', 'pandas', 'casadi') if m in sys.modules]);"
        "from pyomo.common.dependencies import scipy; print(scipy.stats.norm.cdf(0))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "0.5"]
