"""Big-M constraints for chance constraints, and valid values of M.

A row g(x, s) <= 0 that may fail in scenario s is written as g(x, s) <= M z_s, with a binary variable z_s.
Any upper limit on g(x, s) over the feasible set is a valid M, and a smaller one gives a tighter relaxation.
The limits come from quantiles of the data, from interval arithmetic and from linear programs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal, Status, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Settings
from ...engines.linear import LinearSession
from ...engines.lp import open_linear
from ...program import Functions, Program, RandomConstraint
from ...program.bounds import Bounds, Reducer, tightest_limit
from ...program.intervals import multiply_bounds
from ...reductions.extensive import ExtensiveForm, Section
from .variables import ScenarioBounds, column_name

# Tightening an M takes one linear program. In a constraint with more positive values of M than this, only the
# infinite ones are tightened.
MAX_TIGHTENING_LPS = 3000


def big_m_rows(rows: Functions, limits: Floats, switches: Ints, on: bool) -> Functions:
    """Write rows `g <= 0` as big-M rows, so that a binary variable z can lift each of them.

    Args:
        rows: The functions g.
        limits: The M of each row. A row whose M is 0 always holds.
        switches: The column of each row's z.
        on: The value of z that enforces a row. True gives `g <= M (1 - z)`, and False gives `g <= M z`.
    """
    relaxed = np.flatnonzero(limits)
    if on:
        coefficients = limits[relaxed]
        constant: Floats = rows.constant - limits
    else:
        coefficients = -limits[relaxed]
        constant = rows.constant
    width = max(rows.width, switches.max(initial=0) + 1)
    switch_terms = sp.csr_array((coefficients, (relaxed, switches[relaxed])), shape=(len(rows), width))
    return replace(rows, constant=constant).plus(switch_terms)


def tighten_binary_coefficients(rows: Functions, lower: Floats, upper: Floats, integer: Bools) -> Functions:
    """Tighten the coefficients of the binary variables in linear rows `<= 0`.

    No such coefficient need exceed the largest violation of its row within the bounds. The new rows allow
    the same integer points as the old ones.

    Args:
        rows: The linear rows.
        lower: The lower bound of each column.
        upper: The upper bound of each column.
        integer: Which columns are integer. Only those with the bounds 0 and 1 are changed.
    """
    matrix = rows.linear
    entry_rows = rows.entry_rows
    coefficients = matrix.data
    maximising_bounds = np.where(coefficients > 0, upper[matrix.indices], lower[matrix.indices])
    max_terms = multiply_bounds(coefficients, maximising_bounds)
    max_violations = np.maximum(rows.constant + sum_by_label(entry_rows, max_terms, len(rows)), 0.0)
    limits = max_violations[entry_rows]
    is_unfixed_binary = (integer & (lower == 0) & (upper == 1))[matrix.indices]
    clipped = np.where(is_unfixed_binary, np.clip(coefficients, -limits, limits), coefficients)
    # What a positive coefficient loses goes to the constant, so the row stays the same where its binary is 1.
    constant = rows.constant + sum_by_label(entry_rows, np.maximum(coefficients - clipped, 0.0), len(rows))
    return Functions(constant, sp.csr_array((clipped, matrix.indices, matrix.indptr), matrix.shape))


def row_maximum(session: LinearSession, rows: Functions, row: int) -> float:
    """Return a safe upper limit on a linear row over the session's feasible set, which is its least valid M.

    The limit is -inf if that set is empty, and +inf if the engine finds none. The session's objective is
    overwritten.
    """
    entries = slice(rows.linear.indptr[row], rows.linear.indptr[row + 1])
    costs = np.zeros(len(session.lower))
    costs[rows.linear.indices[entries]] = -rows.linear.data[entries]
    scale = np.abs(costs).max()
    if scale == 0:
        scale = 1.0
    session.set_costs(costs / scale)
    solution = session.solve()
    if solution.status is Status.INFEASIBLE:
        return -np.inf
    if solution.status is not Status.OPTIMAL:
        return np.inf
    safe_minimum = solution.cost - tol.RELATIVE * (abs(solution.cost) + 1)
    return float(rows.constant[row] - scale * safe_minimum)


def big_m_form(program: Program, settings: Settings) -> ExtensiveForm:
    """Build the complete extensive form, with big-M rows for the chance constraints.

    Raises:
        Refusal: If some row has no finite M, because a variable lacks a bound.
    """
    form = ExtensiveForm(program, check=settings.clock.check)
    big_m = _BigMValues(form, settings)
    for chance in program.uncertain_chances:
        settings.clock.check()
        if form.copies is None or chance.switch is None:
            _add_plain_chance_constraint(form, chance, big_m)
        else:
            _add_switched_block(form, chance, big_m, form.copies.columns[:, chance.switch])
    return form


def _add_plain_chance_constraint(form: ExtensiveForm, chance: RandomConstraint, big_m: _BigMValues) -> None:
    """Add a binary z_s for each scenario that may fail, `g(x, s) <= M z_s` and `sum(mass_s z_s) <= budget`.

    This is the mixed-integer formulation (4.2.7) of Kudela's thesis.
    """
    mass = form.program.scenarios.mass
    budget = form.program.scenarios.discard_budget(chance.probability)
    limits = big_m.values(chance)
    quantile_rows = big_m.quantile_rows[chance]
    scenario, row = np.divmod(np.arange(len(limits)), len(chance.rows))

    # A quantile row implies its copies whose M is not positive. Any other such copy stays, without a binary.
    needed = np.flatnonzero((mass[scenario] > 0) & ((limits > 0) | ~np.isin(row, quantile_rows.rows)))
    scenario = scenario[needed]
    row = row[needed]
    limits = limits[needed]

    may_fail = (limits > 0) & (mass[scenario] <= budget)
    discardable = np.unique(scenario[may_fail])
    first_binary = form.problem.width
    form.switches[chance] = discardable
    form.problem = form.problem.with_columns(len(discardable), 0.0, 1.0, integer=True)
    binaries = np.where(may_fail, first_binary + np.searchsorted(discardable, scenario), 0)
    rows = big_m_rows(big_m.copies[chance].take(needed), np.where(may_fail, limits, 0.0), binaries, on=False)
    form.add(Section(chance, "rows", rows, scenario, row))
    form.add(quantile_rows)
    if len(discardable):
        budget_row = Functions.affine(np.append(np.zeros(first_binary), mass[discardable]), -budget)
        form.add(Section(chance, "budget", budget_row))


def _add_switched_block(
    form: ExtensiveForm, chance: RandomConstraint, big_m: _BigMValues, switches: Ints
) -> None:
    """Add a block's rows as `g <= M (1 - z_s)`, and those of its recovery as `g <= M z_s`.

    This is the mixed-integer formulation (2) of Lodi et al., except that z_s is 1 where the block is on.
    `switches` has the column of each z_s.
    """
    form.add(big_m.quantile_rows[chance])
    form.add_budget(chance, switches)
    for mode in chance.modes:
        limits = np.maximum(big_m.values(mode), 0.0)
        scenario, row = np.divmod(np.arange(len(limits)), len(mode.rows))
        rows = big_m_rows(big_m.copies[mode], limits, switches[scenario], on=mode is chance)
        form.add(Section(mode, "rows", rows, scenario, row))


class _BigMValues:
    """Finds upper limits on the rows of chance constraints that hold at every feasible point of the model.

    Attributes:
        copies: For each chance constraint and each recovery, its rows in all scenarios, scenario by scenario.
        quantile_rows: For each of these, the valid inequalities `h(x) <= quantile of f(data)` that follow
            from its rows of the form `h(x) <= f(data)`.
    """

    def __init__(self, form: ExtensiveForm, settings: Settings) -> None:
        self._program = form.program
        self._settings = settings
        self._recourse_copies = form.copies
        all_scenarios = np.arange(form.program.scenarios.size)
        modes = [mode for chance in form.program.uncertain_chances for mode in chance.modes]
        self.copies = {
            mode: form.instances(mode.rows, all_scenarios)[0].widen(form.problem.width) for mode in modes
        }
        self.quantile_rows = {mode: self._quantile_section(mode) for mode in modes}
        # This problem has the rows that hold whichever scenarios fail.
        self._relaxation = form.problem
        for section in self.quantile_rows.values():
            self._relaxation = self._relaxation.with_rows(section.functions)

    def values(self, chance: RandomConstraint) -> Floats:
        """Return M for each of `self.copies[chance]`. It is at most 0 where the row cannot fail."""
        copies = self.copies[chance]
        num_rows = len(chance.rows)
        quantile_rows = self.quantile_rows[chance]
        # A copy differs from its quantile row only in the constant, so that difference is a valid M.
        constants = copies.constant.reshape(-1, num_rows)
        limits: Floats = np.full((self._program.scenarios.size, num_rows), np.inf)
        limits[:, quantile_rows.rows] = constants[:, quantile_rows.rows] - quantile_rows.functions.constant
        limits = limits.ravel()

        missing = np.flatnonzero(np.isinf(limits))
        while len(missing):
            limits[missing] = self._upper_limits(copies.take(missing))
            missing = np.flatnonzero(~np.isfinite(limits))
            if len(missing):
                self._derive_bound_or_refuse(chance, int(missing[0]))
        return limits

    def _quantile_section(self, chance: RandomConstraint) -> Section:
        """Build the quantile rows of a chance constraint. A recovery has probability 0, and gets none."""
        copies = self.copies[chance]
        scenarios = self._program.scenarios
        has_fixed_left_side = chance.rows.has_fixed_left_side(self._program.core.width)
        rows = np.flatnonzero(has_fixed_left_side & (chance.probability > 0))
        constants = copies.constant.reshape(scenarios.size, -1)
        quantiles = np.array(
            [scenarios.quantile(constants[:, row], chance.probability) for row in rows], float
        )
        functions = replace(copies.take(rows), constant=quantiles)
        return Section(chance, "floor", functions, np.zeros_like(rows), rows)

    def _upper_limits(self, rows: Functions) -> Floats:
        """Limit each row by interval arithmetic, and tighten the limits of linear rows by linear programs."""
        limits = np.nan_to_num(self._bounds.range(rows)[1], nan=np.inf, posinf=np.inf, neginf=0.0)
        is_loose = limits > 0
        if np.count_nonzero(is_loose) > MAX_TIGHTENING_LPS:
            is_loose = np.isinf(limits)
        chosen = np.flatnonzero(is_loose & ~rows.nonlinear_rows)
        maxima = self._lp_maxima(rows.take(chosen), self._bounds, stop_if_unbounded=True)
        limits[chosen] = np.minimum(limits[chosen], maxima)
        return np.asarray(limits)

    @cached_property
    def _bounds(self) -> Bounds:
        """The bounds that the model implies for its variables, in a scenario whose rows are lifted."""
        check_clock = self._settings.clock.check
        bounds = Bounds(self._relaxation)
        systems: list[tuple[Functions, Reducer]] = [(self._relaxation.inequalities()[0], tightest_limit)]
        for chance, copies in self.copies.items():
            if chance.probability > 0:
                systems.append((copies, partial(self._quantile_of_limits, chance)))
        bounds.tighten(systems, check_clock)

        # Where rows are off, the variables that only they use rest at idle values and need no bounds.
        idle_values = self._idle_values()
        is_shared = np.isnan(idle_values)
        needs_bounds = np.any([copies.used_columns() for copies in self.copies.values()], axis=0) & is_shared
        for sign, side in ((1.0, bounds.upper), (-1.0, bounds.lower)):
            missing = np.flatnonzero(needs_bounds & np.isinf(side))
            variables = Functions.affine(sign * sp.eye_array(len(side), format="csr")[missing])
            side[missing] = sign * self._lp_maxima(variables, bounds)
        bounds.tighten(systems, check_clock)
        bounds.lower = np.where(is_shared, bounds.lower, idle_values)
        bounds.upper = np.where(is_shared, bounds.upper, idle_values)
        return bounds

    def _idle_values(self) -> Floats:
        """Return the idle value of each column that only one block uses, and NaN for all other columns."""
        values = np.full(self._relaxation.width, np.nan)
        if self._recourse_copies is None:
            return values
        for mode in self.copies:
            columns = self._recourse_copies.columns[:, self._program.own_variables(mode)]
            values[columns] = self._program.idle_values(mode)
        return values

    def _quantile_of_limits(self, chance: RandomConstraint, rows: Ints, limits: Floats) -> float:
        """Combine the limits that single copies put on a variable into one that always holds.

        A scenario's limit applies only if that scenario holds. Those that hold have the required
        probability, so a quantile of the limits is valid.
        """
        by_scenario = np.full(self._program.scenarios.size, np.inf)
        np.minimum.at(by_scenario, rows // len(chance.rows), limits)
        return -self._program.scenarios.quantile(-by_scenario, chance.probability)

    def _lp_maxima(self, rows: Functions, bounds: Bounds, stop_if_unbounded: bool = False) -> Floats:
        """Maximise each row over the model's linear rows. A row that is not reached gets +inf.

        If the linear rows are infeasible, any M will show that, and zeros are returned.
        """
        if (bounds.lower > bounds.upper).any():
            return np.zeros(len(rows))
        maxima = np.full(len(rows), np.inf)
        linear = self._relaxation.relaxed().linear_part()
        if not len(linear.rows) or not len(rows):
            return maxima
        session = open_linear(linear.with_bounds(bounds.lower, bounds.upper).with_costs(0.0), self._settings)
        for row in range(len(rows)):
            maxima[row] = row_maximum(session, rows, row)
            self._settings.clock.check()
            if maxima[row] == -np.inf:
                return np.zeros(len(rows))
            if maxima[row] == np.inf and stop_if_unbounded:
                break
        return maxima

    def _derive_bound_or_refuse(self, chance: RandomConstraint, copy: int) -> None:
        """Bound a variable that lets this copy of a row grow, by linear programs over single scenarios."""
        bounds = self._bounds
        unbounded = bounds.unbounded_columns(self.copies[chance].take(np.array([copy])))
        if self._program.recourse is not None:
            for column, side in unbounded:
                if side == "tighter":
                    continue  # Single scenarios are only asked for a lower or an upper bound that is missing.
                if self._scenario_bounds.tighten(
                    column, side, bounds.lower, bounds.upper, self._recourse_copies
                ):
                    return
        missing_bounds = ", ".join(
            f"'{column_name(self._program, self._recourse_copies, column)}' has no {side} bound"
            for column, side in unbounded[:5]
        )
        name = chance.rows.names[copy % len(chance.rows)]
        raise Refusal(
            f"finds no big-M for constraint '{name}' of ChanceConstraint '{chance.name}': "
            f"variable {missing_bounds}, and the model implies none",
            "This method needs those bounds to be added.",
            instead=("pnd",),
        )

    @cached_property
    def _scenario_bounds(self) -> ScenarioBounds:
        return ScenarioBounds(self._program, self._settings)
