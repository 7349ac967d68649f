"""Remembers a model's last solution, as a start for a solve in which only some numbers have changed.

The record lives beside the model and not on it, so it is neither cloned nor pickled.
"""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..core import Floats
from ..program import Program


@dataclass(frozen=True)
class _LastSolve:
    """What is kept of a model's last solve.

    Attributes:
        structure_hash: A hash of the program's variables, constraints and samples.
        numbers_hash: A hash of its bounds, probabilities and coefficients.
        start: The earlier solution from which that solve started, if any.
        solution: The first-stage solution that it found.
    """

    structure_hash: int
    numbers_hash: int
    start: Floats | None
    solution: Floats


_last_solve_by_model: WeakKeyDictionary[Any, _LastSolve] = WeakKeyDictionary()


def with_previous_solution(model: Any, program: Program) -> Program:
    """Return the program with the model's last solution as `previous_x`, if its structure is the same.

    A model that has not changed at all gets the same start as last time instead, and so the same solution.
    """
    last = _last_solve_by_model.get(model)
    if last is None or last.structure_hash != _structure_hash(program):
        return program
    if last.numbers_hash == _numbers_hash(program):
        return replace(program, previous_x=last.start)
    return replace(program, previous_x=last.solution)


def remember_solution(model: Any, program: Program, solution: Floats | None) -> None:
    """Keep the solution of a program with chance constraints for the model's next solve."""
    if solution is not None and program.chances:
        _last_solve_by_model[model] = _LastSolve(
            _structure_hash(program), _numbers_hash(program), program.previous_x, solution
        )


def _structure_hash(program: Program) -> int:
    """Hash the names of the variables and constraints, and the number and first and last of the samples."""
    chance_names = tuple(chance.name for chance in program.chances)
    scenarios = program.scenarios
    end_samples = tuple(array[[0, -1]].tobytes() for array in scenarios.arrays)
    return hash((program.variable_names, program.row_names, chance_names, scenarios.size, end_samples))


def _numbers_hash(program: Program) -> int:
    """Hash the first-stage bounds, the chance constraints' probabilities, and the coefficients."""
    core = program.core
    arrays = [core.lower, core.upper, np.array([chance.probability for chance in program.chances])]
    for functions in (core.objective, core.rows):
        arrays += [functions.constant, functions.linear.data]
        arrays += [terms.weight for terms in functions.nonlinear_terms]
    arrays += [rows.coefficient for rows in program.random_rows]
    return hash(np.concatenate(arrays).tobytes())
