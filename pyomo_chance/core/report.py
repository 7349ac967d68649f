"""What every solver tells the user about a solve."""

import math
from dataclasses import dataclass, field, fields

from .clock import Progress


@dataclass(kw_only=True, repr=False)
class Report:
    """What a solve did. Objectives are in the user's sense, and recomputed from the answer.

    Attributes:
        bound: A proven limit on the best possible objective; infinite if none is known.
        reliability: For each chance constraint, the probability of the scenarios that hold.
        reason: Why `chance` chose this method.
        progress: The objective and the bound over time.
        notes: Anything else the user should know about the answer.
    """

    method: str = ""
    status: str = ""
    objective: float | None = None
    bound: float | None = None
    scenarios: int = 0
    seconds: float = 0.0
    reliability: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    progress: list[Progress] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def _details(self) -> list[str]:
        """A line for each of a subclass's own numbers."""
        own = [f.name for f in fields(self)][len(fields(Report)) :]
        return [f"{name.replace('_', ' ')}: {getattr(self, name)}" for name in own]

    def __repr__(self) -> str:
        lines = [f"chosen because {self.reason}"] if self.reason else []
        lines += [] if self.objective is None else [f"objective: {self.objective:.8g}"]
        if self.bound is not None and math.isfinite(self.bound):
            lines.append(f"bound: {self.bound:.8g}")
        lines += [f"{name}: holds with probability {p:.6g} in sample" for name, p in self.reliability.items()]
        lines += [*self._details(), *(f"note: {note}" for note in self.notes)]
        title = f"{self.method}: {self.status}, {self.scenarios:,} scenarios, {self.seconds:.2f} s"
        return "\n  ".join([title, *lines])
