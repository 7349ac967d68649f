"""Refusing what a method that needs convexity can see is not convex."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...core import Floats, NotConvexError, Refusal
from ...core.arrays import spread_sample
from ...program import Functions, Program, Rows
from ...program.bounds import propagated
from ...program.curvature import Convexity, classify

_SAMPLED_ROWS = 200


def convexity_guard(program: Program) -> ConvexityGuard:
    """A guard for one search. The checks of the program as a whole are made once, and may refuse it."""
    return copy.copy(program.derived(ConvexityGuard))


def is_convex(program: Program) -> bool:
    """Whether nothing shows the model not to be."""
    try:
        return bool(convexity_guard(program))
    except Refusal:
        return False


def not_convex(program: Program, row: str | None = None) -> Refusal:
    """The refusal of a row by its name, or of the objective."""
    if row is None:
        shape = "convex" if program.sign > 0 else "concave, so maximising it is not convex"
        what = f"Objective '{program.objective_name}' is not {shape}"
    elif " in " in row or row == "recourse cost":
        what = f"the {row} is not convex"
    else:
        what = f"Constraint '{row}' is not convex"
    return Refusal(
        f"needs a convex model, but {what}",
        "It may help to write a nonlinear equality as an inequality, or a cone as sqrt(x**2 + y**2) <= t, "
        "or to give bounds that keep the variables where it is convex.",
        instead=("bfc", "sl1qp", "extensive"),
    )


@contextmanager
def refusing_nonconvex(program: Program, row: str | None = None) -> Iterator[None]:
    """Blame this row, or the objective, if a cut turns out to lie above its function."""
    try:
        yield
    except NotConvexError:
        raise not_convex(program, row) from None


class ConvexityGuard:
    """Checks a program's rows as they come into use, and remembers whether all were proven."""

    def __init__(self, program: Program) -> None:
        self._program, self.proven, core = program, True, program.core
        if program.is_linear:
            return
        lower, upper = propagated(core)
        self._box = (
            (lower, upper) if (lower <= upper).all() else (core.lower, np.maximum(core.lower, core.upper))
        )
        self.check(core.objective, None, probe=True)
        sides, rows = core.curved_sides()
        self.check(sides, [program.row_names[i] for i in rows], probe=True)
        signs = {part: risk.direction for risk in program.risks for part in (risk.rows, risk.rest)}
        for part in (*program.random_rows, *(risk.rest for risk in program.risks)):
            if part is not None and part.width <= core.width:
                self._check_sample(part, np.full(len(part), signs.get(part, 1)))
        if program.recourse is not None:
            stage = program.recourse.stage
            self._box = (np.append(self._box[0], stage.lower), np.append(self._box[1], stage.upper))
            self.check_everywhere(stage.rows)
            if stage.equal.any():
                self._check_sample(stage.rows, -1.0 * stage.equal)

    def _check_sample(self, rows: Rows, signs: Floats) -> None:
        """Probe the rows, times their signs, in a few scenarios."""
        if not rows.is_linear:
            scenarios = spread_sample(self._program.scenarios.size, max(_SAMPLED_ROWS // len(rows), 1))
            sample = self._program.table(rows).take(scenarios).all_functions()
            self.check(sample.scaled(np.tile(signs, len(scenarios))), rows.names * len(scenarios), probe=True)

    def check_everywhere(self, rows: Rows, sign: float = 1.0) -> None:
        """Check rows that give cuts in every scenario. One whose curvature is not random is checked once."""
        if rows.is_linear:
            return
        self._check_sample(rows, np.full(len(rows), sign))
        table, has_data = self._program.table(rows), (rows.feature > 0) | (rows.factor >= rows.first_mixed)
        random = np.unique(rows.row[(rows.factor > rows.width) & has_data])
        for part in table.slices(table.size) if len(random) else ():
            copies = table.take(np.arange(part.start, part.stop)).all_functions(random)
            names = [rows.names[r] for r in random] * (part.stop - part.start)
            self.check(copies.scaled(np.full(len(copies), sign)), names)

    def check(self, functions: Functions, names: Sequence[str] | None, probe: bool = False) -> None:
        """Check rows `<= 0` with these names, or the objective."""
        if functions.terms:
            classes = classify(functions, self._box[0], self._box[1], probe)
            for row in np.flatnonzero(classes == Convexity.REFUTED)[:1]:
                raise not_convex(self._program, None if names is None else names[row])
            self.proven &= not classes.any()
