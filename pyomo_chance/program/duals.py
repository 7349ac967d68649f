"""The dual values of a solution."""

from dataclasses import dataclass, field
from typing import Any

from ..core import Floats


@dataclass(frozen=True)
class Duals:
    """The duals of a program's constraints, and the reduced costs of its first-stage variables.

    A row's dual is the rate at which the optimal cost rises as a constant is added to the row's function.
    It is thus positive at the row's upper bound and negative at its lower bound.

    Attributes:
        rows: The dual of each row of the program's core.
        columns: For each column of the core, the rate at which the cost rises with its active bound.
        random: For each of the program's `modes`, a sparse (rows, scenarios) array of duals. These include
            the scenario's probability as a factor. The tuple is empty for a policy.
        recourse: The same for the constraints of the recourse, as a dense array.
        reliability: By name, the rate at which the cost rises with each chance constraint's probability.
    """

    rows: Floats
    columns: Floats
    random: tuple[Any, ...] = ()
    recourse: Floats | None = None
    reliability: dict[str, float] = field(default_factory=dict)
