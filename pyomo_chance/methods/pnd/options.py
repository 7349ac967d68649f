"""The options of `pnd`, and how far they let it discard."""

import math
from dataclasses import dataclass

from ...algorithms.pooling.group import Allowance
from ...algorithms.sampling.guarantees import discard_budget
from ...core import ModelError, Refusal
from ...program import Program
from ..base import GuaranteeOptions, option


@dataclass(frozen=True)
class PoolAndDiscardOptions(GuaranteeOptions):
    rule: str = option("fast", "'fast', or 'greedy' for the thesis' rule of trying each support scenario.")
    linearize: bool | None = option(None, "Use cuts for nonlinear rows (section 4.3.3); by default if quick.")
    discard: int | None = option(None, "Discard at most this many scenarios of each chance constraint.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choices(rule=("fast", "greedy"), linearize=(None, True, False))
        self._check_optional_integers(discard=0)
        if self.confidence is not None and self.discard is not None and self.validation is None:
            raise ModelError("discard= and confidence= each say how far to discard. Pass only one.")

    @property
    def max_discards(self) -> int | None:
        return self.discard

    @property
    def spends_the_probability(self) -> bool:
        """Whether it discards as much as the model allows, and so solves the model as it is stated."""
        return self.discard is None and self.confidence is None and self.validation is None

    def allowances(self, program: Program) -> list[Allowance]:
        """What each stated chance constraint may discard, or with `validation=` may discard at first."""
        scenarios, chances = program.scenarios, program.stated_chances
        counts = [math.inf if self.discard is None else self.discard] * len(chances)
        if self.validation is None and self.confidence is not None:
            counts = list(_guaranteed_counts(program, self.confidence))
        if self.validation is None and self.discard and chances:
            most, name = max((scenarios.most_failures(c.probability), c.name) for c in chances)
            if self.discard > most:
                raise ModelError(
                    f"discard={self.discard} is more than ChanceConstraint '{name}' allows: at most {most} "
                    f"of {scenarios.size} scenarios may fail. Lower discard=, or the probability."
                )
        budgets = (scenarios.budget(chance.probability) for chance in chances)
        return [Allowance(*pair) for pair in zip(budgets, counts, strict=True)]


def _guaranteed_counts(program: Program, confidence: float) -> list[int]:
    """Theorem 4.2.12 for each chance constraint, with the doubt shared equally among them."""
    core, scenarios = program.core, program.scenarios
    remedy = "Add validation=, with which the guarantee holds for any model."
    if scenarios.weights is not None:
        cause = "cannot apply confidence=, which needs equally likely samples, to unequal probabilities"
        raise Refusal(cause, remedy, instead=("pnd",))
    if core.integer.any():
        name = program.variable_names[core.integer.argmax()]
        cause = f"cannot apply confidence=, which needs a convex model, as variable '{name}' is integer"
        raise Refusal(cause, remedy, instead=("pnd",))
    counts, dimension = [], max(int((core.lower < core.upper).sum()), 1)
    each = 1 - (1 - confidence) / max(len(program.stated_chances), 1)
    for chance in program.stated_chances:
        try:
            count = discard_budget(
                size=scenarios.size, dimension=dimension, probability=chance.probability, confidence=each
            )
        except ModelError as error:
            raise ModelError(f"ChanceConstraint '{chance.name}': {error}") from None
        counts.append(count)
    return counts
