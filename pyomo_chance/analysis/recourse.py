"""The current values of a model's variables, with the recourse either stored by a solve or solved for again.

A point is a pair `(x, y)`. The first-stage values `x` have the shape (variables,). The recourse values `y`
have the shape (scenarios, variables), with NaN in the scenarios that have no feasible recourse; `y` is None
if there are no recourse variables.
"""

from typing import Any

import numpy as np

from ..compiler.answers import recourse_positions, stored_recourse, stored_values
from ..compiler.completion import solve_recourse
from ..compiler.expressions import component_of
from ..compiler.model import Compiled, compile_model
from ..compiler.reader import Compiler
from ..core import Floats
from ..engines import Settings


def current_point(
    compiler: Compiler, samples: Any = None, solve_with: Settings | None = None
) -> tuple[Floats, Floats | None]:
    """Return the point for the variables that a compiler has met so far.

    Args:
        compiler: It has translated the expressions that are to be evaluated.
        samples: Other scenarios than the model's own. The recourse is then solved for again.
        solve_with: Settings with which to solve for the recourse again, even if a solve has stored it.
    """
    translator = compiler.translator
    translator.order_by_stage()
    variables = [component_of(variable) for variable in translator.variables[translator.num_first_stage :]]
    if not variables:
        return compiler.current_first_stage(), None
    if compiler.timeline is not None:
        # This refuses a tree that is too large to list, before anything is solved on it.
        compiler.scenarios()

    columns = None
    if samples is None and (solve_with is None or _has_switches_in_tree(compiler, variables)):
        columns = _stored_columns(compiler, variables)
    if columns is None:
        columns = _solved_columns(compiler, variables, samples, solve_with or Settings())
    y = np.array(columns).T
    return compiler.current_first_stage(y), y


def program_point(compiled: Compiled, samples: Any) -> tuple[Floats, Floats | None]:
    """Return the point for all columns of a compiled program, including its auxiliary ones."""
    y = None
    if compiled.program.recourse is not None:
        if samples is None:
            y = stored_recourse(compiled)
        if y is None:
            y = solve_recourse(compiled, compiled.compiler.current_first_stage(), Settings())
    return compiled.compiler.current_first_stage(y), y


def _has_switches_in_tree(compiler: Compiler, variables: list[Any]) -> bool:
    """Return whether a chance constraint switches a block, and the recourse is shared by a tree's nodes.

    What the nodes decide for the chance constraint is then part of the decision that is evaluated, so
    it must not be solved for again.
    """
    if not compiler.modes.pairs:
        return False
    return any(compiler.placement.storage_block(variable)._labels is not None for variable in variables)


def _stored_columns(compiler: Compiler, variables: list[Any]) -> list[Any] | None:
    """Return each variable's values from the last solve, or None unless all are stored and still valid."""
    columns = [stored_values(variable, compiler) for variable in variables]
    if any(column is None for column in columns):
        return None
    return columns


def _solved_columns(
    compiler: Compiler, variables: list[Any], samples: Any, settings: Settings
) -> list[Floats]:
    """Solve for the best recourse, and return each variable's values. One that nothing uses has NaN."""
    compiled = compile_model(compiler.model, samples=samples, original=True)
    y = solve_recourse(compiled, compiled.compiler.current_first_stage(), settings)
    positions = recourse_positions(compiled)
    columns = []
    for variable in variables:
        if variable in positions:
            columns.append(y[:, positions[variable]])
        else:
            columns.append(np.full(len(y), np.nan))
    return columns
