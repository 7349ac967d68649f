"""Parsing the stoch file of an SMPS instance, which says how the core's numbers are distributed.

Under INDEP, each number has a distribution of its own. Under BLOCKS, the numbers of a block take their values
together. Under SCENARIOS, each scenario sets any numbers, and branches from an earlier one. All three are
read into the same form: a list of independent RandomElements.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core import Floats, tolerances as tol
from .core import Core
from .lines import Line, read_lines

# The bound types that may be random, and the bounds that each one sets.
SIDES_BY_BOUND_TYPE = {
    "UP": ("upper",),
    "UI": ("upper",),
    "LO": ("lower",),
    "LI": ("lower",),
    "FX": ("lower", "upper"),
}

# The keyword of the line that starts a new outcome, in the sections that have such lines.
OUTCOME_KEYWORDS = {"BLOCKS": "BL", "SCENARIOS": "SC"}


class Location(NamedTuple):
    """The place of one number in the core problem.

    Attributes:
        kind: "entry" for a coefficient, "rhs" for a right-hand side, or "lower" or "upper" for a bound.
        column: The column's name, which is empty for a right-hand side.
        row: The row's name, which is empty for a bound.
    """

    kind: str
    column: str = ""
    row: str = ""

    def __str__(self) -> str:
        if self.kind == "entry":
            return f"the entry of column '{self.column}' in row '{self.row}'"
        if self.kind == "rhs":
            return f"the right-hand side of '{self.row}'"
        return f"the {self.kind} bound of '{self.column}'"


# The values that some numbers take together. Any other number keeps its value from the core file.
Outcome = dict[Location, float]


class Branch(NamedTuple):
    """Where a scenario leaves its parent: the parent's number, or -1 for the root, and the period."""

    parent: int
    period: int


@dataclass
class RandomElement:
    """A source of randomness that is independent of all others: an INDEP entry, a block, or all SCENARIOS.

    Attributes:
        line: The first line that describes it, for error messages.
        outcomes: Its possible values. A continuous distribution has one, which holds its first parameter.
        probabilities: One for each outcome, as written. For a continuous distribution it is the second
            parameter, which the file has in the same field.
        distribution: "DISCRETE", "UNIFORM" or "NORMAL".
        period: The period in which it is observed, if the file says so.
        branches: For SCENARIOS, one for each outcome. Otherwise empty.
    """

    line: Line
    outcomes: list[Outcome] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    distribution: str = "DISCRETE"
    period: int | None = None
    branches: list[Branch] = field(default_factory=list)

    def locations(self) -> list[Location]:
        """Return the numbers that any outcome sets, in the order of their first mention."""
        merged: Outcome = {}
        for outcome in self.outcomes:
            merged.update(outcome)
        return list(merged)

    def checked_probabilities(self) -> Floats:
        """Return the probabilities scaled to sum to one, after checking that they nearly do."""
        total = math.fsum(self.probabilities)
        if min(self.probabilities) < 0 or abs(total - 1) > tol.WEIGHT_SUM:
            raise self.line.error(
                f"the probabilities that start here sum to {total:g}. They must be at least 0 and sum to 1."
            )
        return np.array(self.probabilities) / total


def core_value(core: Core, location: Location) -> float:
    """Return the value that a number has in the core file."""
    if location.kind == "lower":
        return core.columns[location.column].lower
    if location.kind == "upper":
        return core.columns[location.column].upper
    if location.kind == "rhs":
        return core.rhs.get(location.row, 0.0)
    return core.entries[location.row].get(location.column, 0.0)


def read_stoch(path: Path, core: Core, fixed_format: bool) -> list[RandomElement]:
    """Parse a stoch file. No number of the core belongs to two of the returned elements."""
    parser = _StochParser(core)
    for line in read_lines(path, ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS"), fixed_format):
        parser.read(line)
    elements = list(parser.elements.values())

    owners: dict[Location, RandomElement] = {}
    for element in elements:
        for location in element.locations():
            owner = owners.setdefault(location, element)
            if owner is not element:
                raise element.line.error(
                    f"{location} is already random from line {owner.line.number} on. Keep one distribution."
                )
    return elements


class _StochParser:
    """Collects the RandomElements of a stoch file, one line at a time.

    Attributes:
        elements: The key of an INDEP entry is the tuple of its locations, that of a block is its name, and
            that of the scenarios is None.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self.elements: dict[object, RandomElement] = {}
        self._scenario_outcomes: dict[str, Outcome] = {}
        self._scenario_numbers: dict[str, int] = {}
        # The outcome of a block, or the scenario, to which the next data lines belong.
        self._current_outcome: Outcome | None = None

    def read(self, line: Line) -> None:
        """Read the next line of the file."""
        if line.is_heading:
            self._current_outcome = None
            _require_supported_distribution(line)
        elif line.section == "INDEP":
            self._read_independent(line)
        elif not self._starts_outcome(line):
            self._read_outcome_data(line)
        elif line.section == "BLOCKS":
            self._start_block_outcome(line)
        else:
            self._start_scenario(line)

    def _starts_outcome(self, line: Line) -> bool:
        """Whether a line is a BL or SC line, and not the data of a column that has such a name."""
        if line.fields[0].upper() != OUTCOME_KEYWORDS.get(line.section):
            return False
        return len(line.fields) != 3 or line.fields[1] not in self._core.row_types

    def _is_bound(self, line: Line) -> bool:
        """Whether a data line starts with a bound's type, its set's name and a column."""
        fields = line.fields
        return (
            fields[0].upper() in SIDES_BY_BOUND_TYPE and len(fields) > 3 and fields[2] in self._core.columns
        )

    def _read_independent(self, line: Line) -> None:
        """Read a line under INDEP: one outcome of a number, or its continuous distribution."""
        distribution = _distribution(line)
        name_index = 2 if self._is_bound(line) else 1
        period_index = name_index + 2
        line = line.with_period_joined(period_index, self._core.periods)
        line.require_num_fields((period_index + 1, period_index + 2), "column row value [period] probability")
        if distribution != "DISCRETE" and ("ADD" in line.heading or "MULTIPLY" in line.heading):
            raise line.error("ADD and MULTIPLY are supported for DISCRETE entries only. Use REPLACE.")

        outcome = self._read_values(line, name_index)
        element = self.elements.setdefault(tuple(outcome), RandomElement(line, distribution=distribution))
        if element.outcomes and (distribution != "DISCRETE" or element.distribution != "DISCRETE"):
            raise line.error("this entry already has a distribution. Keep one.")
        element.period = None
        if len(line.fields) == period_index + 2:
            element.period = self._core.find_period(line.fields[period_index])
        element.outcomes.append(outcome)
        element.probabilities.append(line.value(-1))

    def _start_block_outcome(self, line: Line) -> None:
        """Read a BL line. A block's later outcomes start as copies of its first."""
        line = line.with_period_joined(2, self._core.periods)
        line.require_num_fields((3, 4), "BL block [period] probability")
        element = self.elements.setdefault(line.fields[1], RandomElement(line))
        element.period = None
        if len(line.fields) == 4:
            element.period = self._core.find_period(line.fields[2])

        outcome: Outcome = {}
        if element.outcomes:
            outcome.update(element.outcomes[0])
        element.outcomes.append(outcome)
        element.probabilities.append(line.value(-1))
        self._current_outcome = outcome

    def _start_scenario(self, line: Line) -> None:
        """Read an SC line. A scenario starts as a copy of its parent."""
        line = line.with_period_joined(4, self._core.periods)
        line.require_num_fields((4, 5), "SC scenario parent probability [period]")
        name = line.fields[1]
        parent = line.fields[2]
        if parent not in self._scenario_outcomes and line.unquoted_keyword(2) != "ROOT":
            raise line.error(f"the parent '{parent}' is neither ROOT nor an earlier scenario.")
        branch = Branch(parent=self._scenario_numbers.get(parent, -1), period=self._branching_period(line))
        outcome = dict(self._scenario_outcomes.get(parent, {}))

        element = self.elements.setdefault(None, RandomElement(line))
        self._scenario_numbers[name] = len(element.outcomes)
        self._scenario_outcomes[name] = outcome
        element.branches.append(branch)
        element.outcomes.append(outcome)
        element.probabilities.append(line.value(3))
        self._current_outcome = outcome

    def _branching_period(self, line: Line) -> int:
        """Return the period in which the scenario of an SC line branches. With two periods it is optional."""
        if len(line.fields) == 5:
            period = self._core.find_period(line.fields[4])
            if period is not None:
                return period
        if len(self._core.periods) > 2:
            raise line.error(
                "this scenario names no period of the time file. End the line with the period in which it "
                "branches."
            )
        return 0

    def _read_outcome_data(self, line: Line) -> None:
        """Read a data line below a BL or SC line."""
        if self._current_outcome is None:
            expected = OUTCOME_KEYWORDS.get(line.section, "INDEP, BLOCKS or SCENARIOS")
            raise line.error(f"expected {expected} before these data.")
        if self._is_bound(line):
            line.require_num_fields((4,), "type name column value")
            self._current_outcome.update(self._read_values(line, name_index=2))
            return
        line.require_num_fields((3, 5), "column row value [row value]")
        for name_index in range(1, len(line.fields), 2):
            self._current_outcome.update(self._read_values(line, name_index))

    def _read_values(self, line: Line, name_index: int) -> Outcome:
        """Return what one name and the number after it set. The name is a row's or, for a bound, a column's.

        The number replaces the core's value, unless the section's heading says ADD or MULTIPLY.
        """
        value = line.value(name_index + 1)
        locations = self._locations(line, name_index)
        if "ADD" in line.heading:
            return {location: core_value(self._core, location) + value for location in locations}
        if "MULTIPLY" in line.heading:
            return {location: core_value(self._core, location) * value for location in locations}
        return dict.fromkeys(locations, value)

    def _locations(self, line: Line, name_index: int) -> list[Location]:
        """Return the numbers that a line refers to with one name. Only a fixed bound has two."""
        core = self._core
        first_field = line.fields[0]
        if self._is_bound(line):
            self._require_set_is_used(line, "BOUNDS", set_name=line.fields[1])
            sides = SIDES_BY_BOUND_TYPE[first_field.upper()]
            return [Location(side, column=line.fields[name_index]) for side in sides]
        if first_field in core.columns:
            return [Location("entry", column=first_field, row=core.row_name(line, name_index))]

        self._require_set_is_used(line, "RHS", set_name=first_field)
        set_name = first_field.upper()
        if set_name.startswith(("RHS", "RIGHT")) or set_name == core.sets.first_names.get("RHS"):
            return [Location("rhs", row=core.row_name(line, name_index))]
        raise line.error(
            f"'{first_field}' is neither a column of the core file nor its right-hand side. "
            "Check its spelling."
        )

    def _require_set_is_used(self, line: Line, section: str, set_name: str) -> None:
        """Raise a ModelError if a line refers to a set that was ignored in the core file."""
        is_ignored = (section, set_name.upper()) in self._core.sets.ignored
        if is_ignored and line.fields[0] not in self._core.columns:
            raise line.error(
                f"'{set_name}' is not the first {section} set of the core file, and only the first counts. "
                "Delete the sets that do not apply."
            )


def _distribution(line: Line) -> str:
    """Return the distribution that the heading of a line's section names, by default "DISCRETE"."""
    for word in line.heading:
        if word not in ("REPLACE", "ADD", "MULTIPLY"):
            return word
    return "DISCRETE"


def _require_supported_distribution(heading: Line) -> None:
    """Raise a ModelError if a heading names a distribution that its section cannot have."""
    if heading.section in ("STOCH", "NAME"):
        return
    supported = ["DISCRETE"]
    if heading.section == "INDEP":
        supported += ["UNIFORM", "NORMAL"]
    distribution = _distribution(heading)
    if distribution not in supported:
        raise heading.error(
            f"{heading.section} {distribution} is not supported. Use {' or '.join(supported)}."
        )
