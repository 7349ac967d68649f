"""What a reduction is: another program to solve, and the way back from its outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..program import Outcome, Program


@dataclass(frozen=True)
class Reduced:
    """The result of a reduction.

    Attributes:
        program: The program to solve in place of the given one.
        invert: Turns an outcome of this program into one of the given program.
    """

    program: Program
    invert: Callable[[Outcome], Outcome] = lambda outcome: outcome


# A function that rewrites a program. A method declares those that are to be applied before it runs.
Reduction = Callable[[Program], Reduced]


def without_added_columns(program: Program, outcome: Outcome) -> Outcome:
    """Return an outcome without the columns that a reduction has added after those of the program."""
    width = program.core.width
    if outcome.x is not None:
        outcome = replace(outcome, x=outcome.x[:width])
    if outcome.ray is not None:
        outcome = replace(outcome, ray=outcome.ray[:width])
    return outcome
