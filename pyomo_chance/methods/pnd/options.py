"""The options of `pnd`, and the discard budgets that follow from them."""

import math
from dataclasses import dataclass, replace

from ...algorithms.pooling.budget import DiscardBudget
from ...algorithms.sampling.guarantees import discard_budget
from ...core import ModelError, Refusal
from ...program import Program, Rows
from ..base import GuaranteeOptions, option

# Cutting planes on a warm linear program beat Ipopt if only a few squares, shared by all scenarios, need
# them. By default, rows with up to this many squares in all are linearized.
MAX_LINEARIZED_SQUARES = 20


@dataclass(frozen=True)
class PoolAndDiscardOptions(GuaranteeOptions):
    """The options of `SolverFactory("pnd")`."""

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

    def in_sample(self) -> GuaranteeOptions:
        return replace(self, validation=None, confidence=None, discard=None)

    @property
    def uses_full_budget(self) -> bool:
        """Whether it discards as much as the probabilities allow, and so solves the model as it is stated."""
        return self.discard is None and self.confidence is None and self.validation is None

    def should_linearize(self, program: Program) -> bool:
        """Say whether nonlinear rows are replaced by cutting planes (section 4.3.3 of the thesis)."""
        if self.linearize is not None:
            return self.linearize
        all_rows = [constraint.rows for constraint in program.random_constraints]
        if not all(_is_linear_but_for_squares(rows) for rows in all_rows):
            return False
        if sum(len(rows.atoms.nodes) for rows in all_rows) > MAX_LINEARIZED_SQUARES:
            return False
        return self.nlp_solver is None and program.core.is_linear and not program.core.integer.any()

    def discard_budgets(self, program: Program) -> list[DiscardBudget]:
        """Return the budget of each of `program.stated_chances`. With `validation=` it is only a first try.

        Raises:
            ModelError: If `discard=` or `confidence=` asks for more than the sample allows.
            Refusal: If the guarantee of `confidence=` does not apply to the program.
        """
        chances = program.stated_chances
        counts: list[float]
        if self.confidence is not None and self.validation is None:
            counts = list(_guaranteed_counts(program, self.confidence))
        elif self.discard is not None:
            counts = [self.discard] * len(chances)
        else:
            counts = [math.inf] * len(chances)
        if self.discard and self.validation is None and chances:
            _check_discard_count(program, self.discard)
        return [
            DiscardBudget(program.scenarios.discard_budget(chance.probability), count)
            for chance, count in zip(chances, counts, strict=True)
        ]


def _is_linear_but_for_squares(rows: Rows) -> bool:
    """Say whether all nonlinear parts of some rows are squares of single variables, without data inside."""
    if rows.mixed_atoms:
        return False
    return all(
        rows.atoms.is_quadratic.all() and len(tape.variables) == 1 for tape in rows.atoms.tapes.values()
    )


def _check_discard_count(program: Program, count: int) -> None:
    """Raise a `ModelError` if no chance constraint lets this many scenarios fail."""
    scenarios = program.scenarios
    max_failures, name = max((scenarios.max_failures(c.probability), c.name) for c in program.stated_chances)
    if count > max_failures:
        raise ModelError(
            f"discard={count} is more than ChanceConstraint '{name}' allows: at most {max_failures} "
            f"of {scenarios.size} scenarios may fail. Lower discard=, or the probability."
        )


def _guaranteed_counts(program: Program, confidence: float) -> list[int]:
    """Return how many scenarios each chance constraint may discard by Theorem 4.2.12 of the thesis.

    The constraints share `1 - confidence` equally, so that all of them hold at that confidence.
    """
    core = program.core
    remedy = "Add validation=, with which the guarantee holds for any model."
    if program.scenarios.weights is not None:
        cause = "cannot apply confidence=, which needs equally likely samples, to unequal probabilities"
        raise Refusal(cause, remedy, instead=("pnd",))
    if core.integer.any():
        name = program.variable_names[core.integer.argmax()]
        cause = f"cannot apply confidence=, which needs a convex model, as variable '{name}' is integer"
        raise Refusal(cause, remedy, instead=("pnd",))

    num_free_variables = max(int((core.lower < core.upper).sum()), 1)
    confidence_of_each = 1 - (1 - confidence) / max(len(program.stated_chances), 1)
    counts = []
    for chance in program.stated_chances:
        try:
            count = discard_budget(
                size=program.scenarios.size,
                dimension=num_free_variables,
                probability=chance.probability,
                confidence=confidence_of_each,
            )
        except ModelError as error:
            raise ModelError(f"ChanceConstraint '{chance.name}': {error}") from None
        counts.append(count)
    return counts
