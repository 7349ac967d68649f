"""The report of `pnd`, and the points of its reliability path."""

from dataclasses import dataclass, field

from ...core import Ints, Report


@dataclass(frozen=True)
class PathPoint:
    """One solution on the way from no discards to the last. Dicts are by the name of the chance constraint.

    Attributes:
        objective: The model's objective at this solution.
        discarded: How many scenarios were discarded.
        reliability: The probability of the model's own scenarios that hold.
        validation: The share of the held-out samples that hold. It is empty without `validation=`.
    """

    objective: float
    discarded: dict[str, int]
    reliability: dict[str, float]
    validation: dict[str, float]


@dataclass(kw_only=True, repr=False)
class PoolAndDiscardReport(Report):
    """The report of a Pool & Discard solve.

    Dicts are by the name of the chance constraint, and scenarios count from 0.

    Attributes:
        support: The scenarios that hold the solution where it is.
        discarded: The scenarios that the solution need not satisfy.
        path: The trade-off between reliability and objective, from the most reliable solution on.
        master_solves: How often the relaxed problem was solved.
    """

    support: dict[str, Ints] = field(default_factory=dict)
    discarded: dict[str, Ints] = field(default_factory=dict)
    path: list[PathPoint] = field(default_factory=list)
    master_solves: int = 0

    def _support_sizes(self) -> dict[str, int]:
        return {name: len(scenarios) for name, scenarios in self.support.items()}

    def _renumber(self, numbers: Ints) -> None:
        """Replace each scenario k by `numbers[k]`."""
        for by_name in (self.support, self.discarded):
            by_name.update({name: numbers[scenarios] for name, scenarios in by_name.items()})

    def _details(self) -> list[str]:
        """Return the lines that this method adds to the printed report."""
        lines = self._listed(self.discarded, self._describe_discards)
        return [*lines, f"{len(self.path):,} points on the path, {self.master_solves:,} master solves"]

    def _describe_discards(self, name: str) -> str:
        text = f"{len(self.discarded[name]):,} scenarios discarded"
        if name in self.support:
            text += f", {len(self.support[name]):,} in the support"
        return text
