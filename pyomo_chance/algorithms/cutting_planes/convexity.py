"""Checking that a program is convex, for the methods that need it to be.

A row is proven convex, shown not to be, or neither. The second makes the method refuse the model. The third
lets it go on, but it may then not report a proven optimum.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...core import Floats, NotConvexError, Refusal
from ...core.arrays import stratified_indices
from ...program import Functions, Program, Rows
from ...program.bounds import propagate_bounds
from ...program.curvature import Convexity, classify_convexity

# Rows with random data are probed in so few scenarios that this many copies result, as probing is slow.
MAX_PROBED_COPIES = 200


def convexity_guard(program: Program) -> ConvexityGuard:
    """A fresh guard for one search. The checks of the whole program are made once, and cached.

    Raises:
        Refusal: If those checks show that the program is not convex.
    """
    return copy.copy(program.derived(ConvexityGuard))


def is_convex(program: Program) -> bool:
    """Whether the program passes for convex: nothing shows that it is not, though there may be no proof."""
    try:
        convexity_guard(program)
    except Refusal:
        return False
    return True


def nonconvexity_refusal(program: Program, row: str | None = None) -> Refusal:
    """The refusal that names a nonconvex row, or the objective if `row` is None."""
    if row is None and program.sign > 0:
        cause = f"Objective '{program.objective_name}' is not convex"
    elif row is None:
        cause = f"Objective '{program.objective_name}' is not concave, so maximising it is not convex"
    elif " in " in row or row == "recourse cost":
        # This is no component's name but a description, such as "cvar in Objective 'obj'".
        cause = f"the {row} is not convex"
    else:
        cause = f"Constraint '{row}' is not convex"
    return Refusal(
        f"needs a convex model, but {cause}",
        "It may help to write a nonlinear equality as an inequality, or a cone as sqrt(x**2 + y**2) <= t, "
        "or to give bounds that keep the variables where it is convex.",
        instead=("bfc", "sl1qp", "extensive"),
    )


@contextmanager
def refusing_nonconvex(program: Program, row: str | None = None) -> Iterator[None]:
    """Turn a cut that lies above its function into a refusal that names this row, or the objective."""
    try:
        yield
    except NotConvexError:
        raise nonconvexity_refusal(program, row) from None


class ConvexityGuard:
    """Checks the convexity of a program's rows, and raises a `Refusal` at one that is not convex.

    On construction it checks the deterministic part, the recourse, and the other random rows in a sample of
    the scenarios. A method then passes it each further row as that comes into use.

    Attributes:
        proven: Whether every row so far was proven convex, and not merely assumed to be.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.proven = True
        if program.is_linear:
            return
        # A row needs to be convex only within the bounds that the constraints imply.
        self._lower, self._upper = propagate_bounds(program.core)
        if not (self._lower <= self._upper).all():
            self._lower = program.core.lower
            self._upper = np.maximum(program.core.lower, program.core.upper)
        self._check_deterministic_part()
        self._check_random_first_stage()
        self._check_recourse()

    def check(self, functions: Functions, names: Sequence[str] | None, probe: bool = False) -> None:
        """Check rows `<= 0`.

        Args:
            names: The rows' names, or None for the objective.
            probe: Also test at some points those rows that the composition rules leave open.
        """
        if not functions.nonlinear_terms:
            return
        convexities = classify_convexity(functions, self._lower, self._upper, probe)
        refuted = np.flatnonzero(convexities == Convexity.REFUTED)
        if len(refuted):
            name = None if names is None else names[refuted[0]]
            raise nonconvexity_refusal(self._program, name)
        if (convexities != Convexity.PROVEN).any():
            self.proven = False

    def check_all_scenarios(self, rows: Rows, sign: float = 1.0) -> None:
        """Check `sign * rows` in all scenarios, for rows that will give cuts in any of them.

        Only the rows whose nonlinear terms depend on the data need more than the check of a sample.
        """
        if rows.is_linear:
            return
        self._check_sample(rows, np.full(len(rows), sign))
        table = self._program.table(rows)
        is_nonlinear_term = rows.factor > rows.width
        has_data = (rows.feature > 0) | (rows.factor >= rows.first_mixed)
        random_rows = np.unique(rows.row[is_nonlinear_term & has_data])
        if not len(random_rows):
            return
        names = [rows.names[row] for row in random_rows]
        for part in table.slices(table.size):
            scenarios = np.arange(part.start, part.stop)
            copies = table.take(scenarios).all_functions(random_rows)
            self.check(copies.scaled(np.full(len(copies), sign)), names * len(scenarios))

    def _check_deterministic_part(self) -> None:
        program = self._program
        self.check(program.core.objective, None, probe=True)
        sides, source_rows = program.core.nonlinear_inequalities()
        self.check(sides, [program.row_names[row] for row in source_rows], probe=True)

    def _check_random_first_stage(self) -> None:
        """Check a sample of the random rows without recourse variables, and a loss times its `direction`."""
        program = self._program
        signs = {}
        for risk in program.risks:
            signs[risk.rest] = risk.direction
            signs[risk.rows] = risk.direction
        rests = [risk.rest for risk in program.risks]
        for rows in (*program.random_rows, *rests):
            if rows is not None and rows.width <= program.core.width:
                self._check_sample(rows, np.full(len(rows), signs.get(rows, 1)))

    def _check_recourse(self) -> None:
        """Check the second stage in all scenarios, and the other side of its equations in a sample."""
        if self._program.recourse is None:
            return
        stage = self._program.recourse.stage
        self._lower = np.append(self._lower, stage.lower)
        self._upper = np.append(self._upper, stage.upper)
        self.check_all_scenarios(stage.rows)
        if stage.is_equality.any():
            self._check_sample(stage.rows, -1.0 * stage.is_equality)

    def _check_sample(self, rows: Rows, signs: Floats) -> None:
        """Check and probe the rows, each times its sign, in a few scenarios."""
        if rows.is_linear:
            return
        scenarios = stratified_indices(self._program.scenarios.size, max(MAX_PROBED_COPIES // len(rows), 1))
        copies = self._program.table(rows).take(scenarios).all_functions()
        self.check(copies.scaled(np.tile(signs, len(scenarios))), rows.names * len(scenarios), probe=True)
