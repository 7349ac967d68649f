"""The options of `sl1qp`, and their checks."""

import math
from dataclasses import dataclass

from ...core import ModelError, arguments
from ..base import GuaranteeOptions, option


@dataclass(frozen=True)
class SmoothOptions(GuaranteeOptions):
    """The options of `sl1qp`. `stop` and `hessian` choose between its defaults and the paper's rules."""

    width: float | None = option(
        None, "The kernel's half-width, in standard deviations of each constraint; from the data by default."
    )
    shift: float | None = option(
        None, "How far below zero the smooth quantile must be, in the same units; searched by default."
    )
    start: str | None = option(
        None, "'scenario', 'cvar', 'pnd', or 'values' for the variables' own; automatic by default."
    )
    max_iterations: int = option(1000, "Trust-region iterations before it reports a failure to converge.")
    stop: str = option("gain", "'gain' ends where no step gains enough, and 'kkt' by the paper's KKT test.")
    hessian: str = option(
        "largest",
        "Build the Hessian from each scenario's 'largest' constraint, or weight them by 'multipliers'.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(start=(None, "scenario", "cvar", "pnd", "values"))
        if self.confidence is not None and self.validation is None:
            raise ModelError(
                "sl1qp needs held-out scenarios for confidence=. Add for example validation=0.4."
            )
        self._check_choices(stop=("gain", "kkt"), hessian=("largest", "multipliers"))
        arguments.check_integer(self.max_iterations, "max_iterations", 1)
        if self.width is not None and not 0 < arguments.check_nonnegative(self.width, "width") < math.inf:
            raise ModelError(f"width must be above 0, not {self.width}. Leave it out to have it chosen.")
        is_finite_number = isinstance(self.shift, (int, float)) and math.isfinite(self.shift)
        if self.shift is not None and not is_finite_number:
            raise ModelError(
                f"shift must be a number such as 0.1, not {self.shift!r}. Leave it out to search it."
            )

    @property
    def is_automatic(self) -> bool:
        """Whether the start, the shift and the width are all left to the method."""
        return self.start is None and self.shift is None and self.width is None
