"""What a model's last solve leaves for the next: a start, for when only some of its numbers have changed."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..core import Floats
from ..program import Program


@dataclass(frozen=True)
class _Solve:
    """`shape` and `numbers` are digests of the program, and `start` is the one that it was given."""

    shape: int
    numbers: int
    start: Floats | None
    answer: Floats


_LAST: WeakKeyDictionary[Any, _Solve] = WeakKeyDictionary()


def with_earlier_answer(model: Any, program: Program) -> Program:
    """An unchanged model gets the same start as last time, and so the same answer."""
    last = _LAST.get(model)
    if last is None or last.shape != _shape(program):
        return program
    return replace(program, earlier=last.start if last.numbers == _numbers(program) else last.answer)


def remember(model: Any, program: Program, answer: Floats | None) -> None:
    if answer is not None and program.chances:
        _LAST[model] = _Solve(_shape(program), _numbers(program), program.earlier, answer)


def _shape(program: Program) -> int:
    """Other variables, constraints or samples make it another model."""
    names, scenarios = tuple(chance.name for chance in program.chances), program.scenarios
    samples = tuple(array[[0, -1]].tobytes() for array in scenarios.arrays)
    return hash((program.variable_names, program.row_names, names, scenarios.size, samples))


def _numbers(program: Program) -> int:
    core = program.core
    arrays = [core.lower, core.upper, np.array([chance.probability for chance in program.chances])]
    for functions in (core.objective, core.rows):
        arrays += [functions.constant, functions.linear.data, *(t.weight for t in functions.terms)]
    return hash(np.concatenate([*arrays, *(rows.coefficient for rows in program.random_rows)]).tobytes())
