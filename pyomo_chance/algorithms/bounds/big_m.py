"""Big-M rows, and the tightening of their values by linear programs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, Refusal, Status, tolerances as tol
from ...core.arrays import sums
from ...engines import Settings
from ...engines.linear import LinearSession
from ...engines.sessions import open_linear
from ...program import Functions, Program, RandomConstraint
from ...program.bounds import Bounds, Reducer, tightest
from ...program.intervals import times
from ...reductions.extensive import ExtensiveForm, Section
from .variables import ScenarioBounds, column_name

_MOST_PROGRAMS = 3000
"""Up to this many finite values of one constraint are each tightened by a linear program."""


def big_m_rows(rows: Functions, limits: Floats, switches: Ints, on: bool) -> Functions:
    """Rows `<= 0` that may rise to their limits, unless their switches are on or else off."""
    at, width = np.flatnonzero(limits), max(rows.width, switches.max(initial=0) + 1)
    relief = sp.csr_array((limits[at] * (1 if on else -1), (at, switches[at])), shape=(len(rows), width))
    return replace(rows, constant=rows.constant - on * limits).plus(relief)


def with_least_slopes(rows: Functions, lower: Floats, upper: Floats, binary: Bools) -> Functions:
    """Linear rows `<= 0` that say the same at whole points of a box.

    No coefficient of a binary variable need exceed the most by which its row can be violated.
    """
    matrix, at, slopes = rows.linear, rows.entry_rows, rows.linear.data
    highest = times(slopes, np.where(slopes > 0, upper[matrix.indices], lower[matrix.indices]))
    most = np.maximum(rows.constant + sums(at, highest, len(rows)), 0.0)[at]
    is_free = (binary & (lower == 0) & (upper == 1))[matrix.indices]
    clipped = np.where(is_free, np.clip(slopes, -most, most), slopes)
    constant = rows.constant + sums(at, np.maximum(slopes - clipped, 0.0), len(rows))
    return Functions(constant, sp.csr_array((clipped, matrix.indices, matrix.indptr), matrix.shape))


def row_maximum(session: LinearSession, rows: Functions, row: int) -> float:
    """The least valid M of a linear row: a safe limit on its values over the session's feasible set.

    It is -inf if that set is empty, and +inf if the engine finds no limit.
    """
    costs, entries = np.zeros(len(session.lower)), slice(*rows.linear.indptr[row : row + 2])
    costs[rows.linear.indices[entries]] = -rows.linear.data[entries]
    scale = np.abs(costs).max() or 1.0
    session.set_costs(costs / scale)
    found = session.solve()
    if found.status is not Status.OPTIMAL:
        return -np.inf if found.status is Status.INFEASIBLE else np.inf
    return float(rows.constant[row] - scale * (found.cost - tol.RELATIVE * (abs(found.cost) + 1)))


def big_m_form(program: Program, settings: Settings) -> ExtensiveForm:
    """The whole extensive form, with (4.2.7) of Kudela's thesis for the chance constraints."""
    form = ExtensiveForm(program, check=settings.clock.check)
    big_m = _BigM(form, settings)
    for chance in program.uncertain_chances:
        settings.clock.check()
        if form.copies is None or chance.switch is None:
            _add_failures(form, chance, big_m)
        else:
            _add_modes(form, chance, big_m, form.copies.columns[:, chance.switch])
    return form


def _add_failures(form: ExtensiveForm, chance: RandomConstraint, big_m: _BigM) -> None:
    """The rows `g(x, s) <= M z_s`, and `sum of mass_s * z_s <= budget`."""
    mass, budget = form.program.scenarios.mass, form.program.scenarios.budget(chance.probability)
    limits, floor, first = big_m.values(chance), big_m.floors[chance], form.problem.width
    scenario, row = np.divmod(np.arange(len(limits)), len(chance.rows))
    # The quantile row implies a copy whose M is not positive. Any other such copy simply holds.
    needed = np.flatnonzero((mass[scenario] > 0) & ((limits > 0) | ~np.isin(row, floor.rows)))
    scenario, row, limits = scenario[needed], row[needed], limits[needed]
    free = (limits > 0) & (mass[scenario] <= budget)
    form.switches[chance] = switches = np.unique(scenario[free])
    form.problem = form.problem.with_columns(len(switches), 0.0, 1.0, integer=True)
    columns = (first + np.searchsorted(switches, scenario)) * free
    rows = big_m_rows(big_m.rows[chance].take(needed), limits * free, columns, on=False)
    form.add(Section(chance, "rows", rows, scenario, row))
    form.add(floor)
    if len(switches):
        form.add(
            Section(chance, "budget", Functions.affine(np.append(np.zeros(first), mass[switches]), -budget))
        )


def _add_modes(form: ExtensiveForm, chance: RandomConstraint, big_m: _BigM, on: Ints) -> None:
    """(2) of Lodi et al.: a block's rows `g <= M (1 - on)`, and its recovery's `g <= M on`."""
    form.add(big_m.floors[chance])
    form.add_budget(chance, on)
    for mode in chance.modes:
        limits = np.maximum(big_m.values(mode), 0.0)
        scenario, row = np.divmod(np.arange(len(limits)), len(mode.rows))
        rows = big_m_rows(big_m.rows[mode], limits, on[scenario], mode is chance)
        form.add(Section(mode, "rows", rows, scenario, row))


class _BigM:
    """Upper limits on chance rows that hold at every feasible point of the model.

    Attributes:
        rows: All copies of each chance constraint and recovery.
        floors: For each of these, the rows h(x) <= quantile of f(data), which always hold.
    """

    def __init__(self, form: ExtensiveForm, settings: Settings) -> None:
        self._program, self._settings, self._copies = form.program, settings, form.copies
        self._base = form.problem
        everyone = np.arange(form.program.scenarios.size)
        modes = [mode for chance in form.program.uncertain_chances for mode in chance.modes]
        self.rows = {m: form.instances(m.rows, everyone)[0].widen(form.problem.width) for m in modes}
        self.floors = {mode: self._floor(mode) for mode in modes}
        for floor in self.floors.values():
            self._base = self._base.with_rows(floor.functions)

    def values(self, chance: RandomConstraint) -> Floats:
        """M for each row of each scenario, scenario by scenario. It is at most 0 if the row cannot fail."""
        rows, height, floor = self.rows[chance], len(chance.rows), self.floors[chance]
        limits: Floats = np.full((self._program.scenarios.size, height), np.inf)
        limits[:, floor.rows] = rows.constant.reshape(-1, height)[:, floor.rows] - floor.functions.constant
        limits = limits.ravel()
        missing = np.flatnonzero(np.isinf(limits))
        while len(missing):
            limits[missing] = self._limits(rows.take(missing))
            if len(missing := np.flatnonzero(~np.isfinite(limits))):
                self._find_bound(chance, int(missing[0]))
        return limits

    def _floor(self, chance: RandomConstraint) -> Section:
        rows, scenarios = self.rows[chance], self._program.scenarios
        fixed = np.flatnonzero(
            chance.rows.has_fixed_left_side(self._program.core.width) & (chance.probability > 0)
        )
        constants = rows.constant.reshape(scenarios.size, -1)
        quantiles = np.array([scenarios.quantile(constants[:, r], chance.probability) for r in fixed], float)
        return Section(chance, "floor", replace(rows.take(fixed), constant=quantiles), 0 * fixed, fixed)

    def _limits(self, rows: Functions) -> Floats:
        limits = np.nan_to_num(self._bounds.range(rows)[1], nan=np.inf, posinf=np.inf, neginf=0.0)
        loose = limits > 0 if np.count_nonzero(limits > 0) <= _MOST_PROGRAMS else np.isinf(limits)
        at = np.flatnonzero(loose & ~rows.nonlinear_rows)
        limits[at] = np.minimum(limits[at], self._maxima(rows.take(at), self._bounds, give_up=True))
        return np.asarray(limits)

    @cached_property
    def _bounds(self) -> Bounds:
        """Where rows are off, the variables that only they use rest at idle values and need no bounds."""
        program, bounds, idle = self._program, Bounds(self._base), np.full(self._base.width, np.nan)
        systems: list[tuple[Functions, Reducer]] = [(self._base.sides()[0], tightest)]
        systems += [(g, partial(self._quantile_of_limits, c)) for c, g in self.rows.items() if c.probability]
        bounds.tighten(systems, self._settings.clock.check)
        for mode in self.rows:
            if self._copies is not None:
                idle[self._copies.columns[:, program.own_variables(mode)]] = program.idle_values(mode)
        used = np.any([rows.uses() for rows in self.rows.values()], axis=0) & np.isnan(idle)
        for sign, ends in ((1.0, bounds.upper), (-1.0, bounds.lower)):
            missing = np.flatnonzero(used & np.isinf(ends))
            axes = Functions.affine(sign * sp.eye_array(len(ends), format="csr")[missing])
            ends[missing] = sign * self._maxima(axes, bounds)
        bounds.tighten(systems, self._settings.clock.check)
        bounds.lower, bounds.upper = (np.where(np.isnan(idle), b, idle) for b in (bounds.lower, bounds.upper))
        return bounds

    def _quantile_of_limits(self, chance: RandomConstraint, rows: Ints, limits: Floats) -> float:
        """A scenario's limit applies if it holds, and the ones that hold have the probability."""
        by_scenario = np.full(self._program.scenarios.size, np.inf)
        np.minimum.at(by_scenario, rows // len(chance.rows), limits)
        return -self._program.scenarios.quantile(-by_scenario, chance.probability)

    def _maxima(self, rows: Functions, bounds: Bounds, give_up: bool = False) -> Floats:
        """Each row's maximum over the model's linear rows. If these are infeasible, any M will show it."""
        maxima, base = np.full(len(rows), np.inf), self._base.relaxed().linear_part()
        if (bounds.lower > bounds.upper).any():
            return np.zeros(len(rows))
        if len(base.rows) and len(rows):
            session = open_linear(base.within(bounds.lower, bounds.upper).with_costs(0.0), self._settings)
            for i in range(len(rows)):
                maxima[i] = row_maximum(session, rows, i)
                self._settings.clock.check()
                if maxima[i] == -np.inf:
                    return np.zeros(len(rows))
                if maxima[i] == np.inf and give_up:
                    break
        return maxima

    def _find_bound(self, chance: RandomConstraint, at: int) -> None:
        """Bound a variable that lets this row grow, by linear programs over single scenarios, or refuse."""
        program, bounds, copies = self._program, self._bounds, self._copies
        culprits = bounds.unbounded_columns(self.rows[chance].take(np.array([at])))
        for column, side in culprits if program.recourse is not None else ():
            if side != "tighter" and self._by_scenario.bound(
                column, side, bounds.lower, bounds.upper, copies
            ):
                return
        lacks = ", ".join(
            f"'{column_name(program, copies, j)}' has no {side} bound" for j, side in culprits[:5]
        )
        raise Refusal(
            f"finds no big-M for row '{chance.rows.names[at % len(chance.rows)]}' of ChanceConstraint "
            f"'{chance.name}': variable {lacks}, and the model implies none",
            "This method needs those bounds to be added.",
            instead=("pnd",),
        )

    @cached_property
    def _by_scenario(self) -> ScenarioBounds:
        return ScenarioBounds(self._program, self._settings)
