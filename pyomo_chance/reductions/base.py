"""What a reduction is: another program to solve, and the way back from its outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..program import Outcome, Program


@dataclass(frozen=True)
class Reduced:
    """A program in place of the given one.

    Attributes:
        invert: Turns an outcome of this program into one of the given program.
    """

    program: Program
    invert: Callable[[Outcome], Outcome] = lambda outcome: outcome


Reduction = Callable[[Program], Reduced]


def cut_back(program: Program, outcome: Outcome) -> Outcome:
    """An outcome without the columns and rows that a reduction has added after those of the program."""
    sizes = {"x": program.core.width, "ray": program.core.width, "multipliers": len(program.core.rows)}
    vectors = {name: getattr(outcome, name) for name in sizes}
    return replace(outcome, **{name: v[: sizes[name]] for name, v in vectors.items() if v is not None})
