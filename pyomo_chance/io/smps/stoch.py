"""The stoch file: independent entries, blocks and scenarios."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Floats, ModelError, tolerances as tol
from .core import Core
from .lines import Line, read_lines

MOST_SCENARIOS = 2_000_000
_MOST_NUMBERS = 500_000_000
_BOUND_SIDES = {
    "UP": ("upper",),
    "UI": ("upper",),
    "LO": ("lower",),
    "LI": ("lower",),
    "FX": ("lower", "upper"),
}

Key = tuple[str, str, str]
"""("entry", column, row), ("rhs", "", row), ("lower", column, "") or ("upper", column, "")."""


@dataclass
class Factor:
    """Something random that is independent of all else: outcomes that each set some data.

    A continuous one has a `law` and one outcome, which holds the law's first parameter.

    Attributes:
        period: The one in which the file says that it becomes known, if it says so.
        branches: For scenarios: each one's parent, or -1 for the root, and the period in which it leaves.
    """

    line: Line
    outcomes: list[dict[Key, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    law: str = "DISCRETE"
    period: int | None = None
    branches: list[tuple[int, int]] = field(default_factory=list)

    def weights(self) -> Floats:
        total = math.fsum(self.probabilities)
        if min(self.probabilities) < 0 or abs(total - 1) > tol.WEIGHT_SUM:
            raise self.line.error(
                f"the probabilities that start here sum to {total:g}. They must be at least 0 and sum to 1."
            )
        return np.array(self.probabilities) / total


def core_value(core: Core, key: Key) -> float:
    kind, column, row = key
    if kind in ("lower", "upper"):
        return float(getattr(core.columns[column], kind))
    return core.rhs.get(row, 0.0) if kind == "rhs" else core.entries[row].get(column, 0.0)


def period_of(core: Core, key: Key) -> int:
    """The first in which a number is needed."""
    kind, column, row = key
    if kind != "rhs" and row in ("", core.objective):
        return core.columns[column].period
    return len(core.periods) - 1 if row == core.objective else core.row_periods[row]


class _Reader:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.factors: dict[object, Factor] = {}
        self._scenarios: dict[str, dict[Key, float]] = {}
        self._numbers: dict[str, int] = {}
        self._outcome: dict[Key, float] | None = None

    def read(self, line: Line) -> None:
        law = next((word for word in line.heading if word not in ("REPLACE", "ADD", "MULTIPLY")), "DISCRETE")
        marker = {"BLOCKS": "BL", "SCENARIOS": "SC"}.get(line.section)
        if line.is_heading:
            self._outcome = None
            allowed = ("DISCRETE", "UNIFORM", "NORMAL") if line.section == "INDEP" else ("DISCRETE",)
            if line.section not in ("STOCH", "NAME") and law not in allowed:
                raise line.error(f"{line.section} {law} is not supported. Use {' or '.join(allowed)}.")
        elif line.section == "INDEP":
            self._read_independent(line, law)
        elif line.fields[0].upper() == marker and (
            len(line.fields) != 3 or line.fields[1] not in self._core.rows
        ):
            self._start_outcome(line)
        elif self._outcome is None:
            raise line.error(f"expected {marker or 'INDEP, BLOCKS or SCENARIOS'} before these data.")
        elif self._is_bound(line):
            line.expect((4,), "type name column value")
            self._outcome.update(self._data(line, 2))
        else:
            line.expect((3, 5), "column row value [row value]")
            for at in range(1, len(line.fields), 2):
                self._outcome.update(self._data(line, at))

    def _read_independent(self, line: Line, law: str) -> None:
        at = 2 if self._is_bound(line) else 1
        line = line.with_period(at + 2, self._core.periods)
        line.expect((at + 3, at + 4), "column row value [period] probability")
        if law != "DISCRETE" and {"ADD", "MULTIPLY"} & set(line.heading):
            raise line.error("ADD and MULTIPLY are supported for DISCRETE entries only. Use REPLACE.")
        data = self._data(line, at)
        factor = self.factors.setdefault(tuple(data), Factor(line, law=law))
        if factor.outcomes and not law == factor.law == "DISCRETE":
            raise line.error("this entry already has a distribution. Keep one.")
        factor.period = self._core.period(line, -2) if len(line.fields) == at + 4 else None
        factor.outcomes.append(data)
        factor.probabilities.append(line.value(-1))

    def _start_outcome(self, line: Line) -> None:
        """A block's later outcomes start from its first, and a scenario from its parent."""
        line = line.with_period(2 if line.section == "BLOCKS" else 4, self._core.periods)
        if line.section == "BLOCKS":
            line.expect((3, 4), "BL block [period] probability")
            factor = self.factors.setdefault(line.fields[1], Factor(line))
            factor.period = self._core.period(line, 2) if len(line.fields) == 4 else None
            self._outcome = dict(factor.outcomes[0]) if factor.outcomes else {}
        else:
            line.expect((4, 5), "SC scenario parent probability [period]")
            factor, parent = self.factors.setdefault(None, Factor(line)), line.fields[2]
            if parent not in self._scenarios and parent.strip("'\"‘’").upper() != "ROOT":  # noqa: RUF001
                raise line.error(f"the parent '{parent}' is neither ROOT nor an earlier scenario.")
            period = self._core.period(line, 4) if len(line.fields) == 5 else None
            if period is None and len(self._core.periods) > 2:
                raise line.error(
                    "this scenario names no period of the time file. End the line with that in which it "
                    "branches."
                )
            factor.branches.append((self._numbers.get(parent, -1), period or 0))
            self._numbers[line.fields[1]] = len(factor.outcomes)
            self._outcome = self._scenarios[line.fields[1]] = dict(self._scenarios.get(parent, {}))
        factor.outcomes.append(self._outcome)
        factor.probabilities.append(line.value(-1 if line.section == "BLOCKS" else 3))

    def _is_bound(self, line: Line) -> bool:
        fields = line.fields
        return fields[0].upper() in _BOUND_SIDES and len(fields) > 3 and fields[2] in self._core.columns

    def _data(self, line: Line, at: int) -> dict[Key, float]:
        """What the name in field `at` and the value after it set."""
        core, name, value = self._core, line.fields[0], line.value(at + 1)
        section, own = ("BOUNDS", line.fields[1]) if self._is_bound(line) else ("RHS", name)
        if (section, own.upper()) in core.other_sets and name not in core.columns:
            raise line.error(
                f"'{own}' is not the first {section} set of the core file, and only the first counts. "
                "Delete the sets that do not apply."
            )
        if self._is_bound(line):
            keys = [(side, line.fields[at], "") for side in _BOUND_SIDES[name.upper()]]
        elif name in core.columns:
            keys = [("entry", name, core.row(line, at))]
        elif (
            name.upper().startswith(("RHS", "RIGHT")) or name.upper() == core.set_names.get("RHS", "").upper()
        ):
            keys = [("rhs", "", core.row(line, at))]
        else:
            raise line.error(
                f"'{name}' is neither a column of the core file nor its right-hand side. Check its spelling."
            )
        known = {key: core_value(core, key) for key in keys}
        if {"ADD", "MULTIPLY"}.isdisjoint(line.heading):
            return dict.fromkeys(keys, value)
        return {key: old + value if "ADD" in line.heading else old * value for key, old in known.items()}


def read_stoch(path: Path, core: Core, fixed: bool) -> list[Factor]:
    reader = _Reader(core)
    for line in read_lines(path, ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS"), fixed):
        reader.read(line)
    owners: dict[Key, Factor] = {}
    for factor in reader.factors.values():
        for key in {key for outcome in factor.outcomes for key in outcome}:
            if owners.setdefault(key, factor) is not factor:
                raise factor.line.error(
                    f"{' '.join(key)} is already random from line {owners[key].line.number} on. Keep one."
                )
    return list(reader.factors.values())


def scenarios(
    factors: list[Factor], core: Core, size: int | None, seed: Any
) -> tuple[list[Key], Floats, Floats | None]:
    """The random data's keys, their values in each scenario, and the probabilities unless sampled."""
    keys = [list(dict.fromkeys(key for outcome in f.outcomes for key in outcome)) for f in factors]
    width, count = sum(map(len, keys)), size or math.prod(len(f.outcomes) for f in factors)
    for factor in (f for f in factors if f.law != "DISCRETE" and size is None):
        raise factor.line.error(
            f"a {factor.law} entry has infinitely many scenarios. Pass size= to sample them."
        )
    if size is None and (count > MOST_SCENARIOS or count * width > _MOST_NUMBERS):
        shown = f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"
        raise ModelError(
            f"{factors[0].line.path} describes {shown} scenarios of {width:,} numbers; "
            f"at most {MOST_SCENARIOS:,} scenarios and {_MOST_NUMBERS:,} numbers are enumerated. "
            "Pass size= to sample them, for example size=10_000."
        )
    rng, values, weights = np.random.default_rng(seed), np.empty((count, width)), np.ones(count)
    start, period = 0, count
    for factor, own in zip(factors, keys, strict=True):
        table = np.array([[outcome.get(k, core_value(core, k)) for k in own] for outcome in factor.outcomes])
        for _, column in np.argwhere(~np.isfinite(table))[:1]:
            raise factor.line.error(
                f"the {own[column][0]} bound of '{own[column][1]}' is random, but infinite in some "
                "outcome. Give it a finite value there, or in the core file."
            )
        if factor.law != "DISCRETE":
            drawn = _draw(factor, table[0, 0], count, rng)[:, None]
        elif size is None:
            period //= len(table)
            chosen = np.arange(count) // period % len(table)
            drawn, weights = table[chosen], weights * factor.weights()[chosen]
        else:
            drawn = table[rng.choice(len(table), count, p=factor.weights())]
        values[:, start : start + len(own)] = drawn
        start += len(own)
    return [key for own in keys for key in own], values, weights if size is None else None


def _draw(factor: Factor, first: float, count: int, rng: np.random.Generator) -> Floats:
    """UNIFORM gives the two ends, and NORMAL the mean and the variance."""
    second = factor.probabilities[0]
    if second < (first if factor.law == "UNIFORM" else 0):
        raise factor.line.error(f"the second parameter, {second:g}, is too small for {factor.law}.")
    if factor.law == "UNIFORM":
        return rng.uniform(first, second, count)
    return rng.normal(first, math.sqrt(second), count)
