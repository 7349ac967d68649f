"""The policy graph of a program: its stages, and the chain of outcomes that leads from one to the next.

Each constraint and each part of the cost goes to the first stage in which all of its variables and data are
known. A variable that a later stage uses is a *state*. It is handed from stage to stage until its last use.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core import Ints, Refusal, tolerances as tol
from ...core.arrays import NO_INDICES
from ...program import Problem, Program, RiskMeasure
from ...program.horizon import Chain
from ...program.policy import Cut
from ...program.quadratic import hessian, is_semidefinite
from .stage import StageProgram
from .terms import Features, FlatProgram, TermList
from .timing import Timing, timing_of


@dataclass(frozen=True, eq=False)
class PolicyGraph:
    """A program as a sequence of stages.

    Attributes:
        stages: Stage 0 is the first decision, and stage t has the outcomes of the chain's stage t - 1.
        chain: The probabilities with which the outcomes follow each other.
        measure: The risk measure by which each stage judges its future cost.
        features: The numbering of the random data in all stages.
        width: The number of the program's columns, in all stages.
        paths: The outcomes that make up each of the program's scenarios, with the shape (scenarios,
            stages - 1). It is None if the tree is too large to list.
    """

    stages: tuple[StageProgram, ...]
    chain: Chain
    measure: RiskMeasure
    features: Features
    width: int
    paths: Ints | None

    @property
    def states(self) -> tuple[Ints, ...]:
        """For each stage, the program's columns of the states that it hands on."""
        return tuple(stage.own[stage.outgoing] for stage in self.stages)

    @property
    def max_outcomes(self) -> int:
        """The largest number of outcomes of any stage."""
        return max(stage.num_outcomes for stage in self.stages)

    def constant_cuts(self) -> tuple[Cut, ...]:
        """Return a cut without slopes for each stage with one node whose future cost has an obvious bound.

        That bound is the sum of the later stages' `cost_lower_bound`.
        """
        cuts = []
        future_cost = 0.0
        for t in reversed(range(len(self.chain))):
            future_cost += self.stages[t + 1].cost_lower_bound
            has_one_node = self.chain.probabilities[t].shape[0] == 1
            if future_cost > -tol.NO_BOUND and has_one_node:
                zeros = np.zeros(len(self.stages[t].outgoing))
                cuts.append(Cut(stage=t, node=0, value=future_cost, slopes=zeros, point=zeros))
        return tuple(cuts)


def policy_graph(program: Program) -> PolicyGraph:
    """Split a program into its stages.

    Raises:
        Refusal: If the program has a chance constraint, a nonlinear constraint, a cost that is not linear or
            convex quadratic in each stage, or a risk measure or data that cannot be split by stages.
    """
    if program.chances:
        raise Refusal(f"cannot split ChanceConstraint '{program.chances[0].name}' by stages")
    flat = FlatProgram(program)
    timing = timing_of(program, flat.features)
    term_stages = _stages_of_terms(flat, timing)
    last_use = _last_use(flat.terms, term_stages, timing)

    num_stages = len(timing.chain) + 1
    order = np.argsort(term_stages, kind="stable")
    starts = np.searchsorted(term_stages[order], np.arange(num_stages + 1))
    builder = _StageBuilder(program, flat, timing, last_use)
    stages = []
    incoming = NO_INDICES
    for t in range(num_stages):
        stage = builder.build(t, incoming, flat.terms.take(order[starts[t] : starts[t + 1]]))
        _require_convex_cost(stage, flat.row_names[0])
        stages.append(stage)
        incoming = stage.own[stage.outgoing]
    return PolicyGraph(tuple(stages), timing.chain, flat.measure, flat.features, len(last_use), timing.paths)


def _stages_of_terms(flat: FlatProgram, timing: Timing) -> Ints:
    """Return the stage of each term, which is the first in which all terms of its unit are known.

    A unit is a constraint, a square or product in the cost, or any other single term of the cost.
    """
    terms = flat.terms
    variable_stages = np.append(timing.variable_stages, 0)  # Column -1, the number one, is always known.
    known_from = np.maximum.reduce(
        [variable_stages[terms.column], variable_stages[terms.second], timing.first_known[terms.feature]]
    )
    num_terms = len(known_from)
    # Constraints get negative keys, single terms their position, and groups the numbers after these.
    cost_keys = np.where(terms.group >= 0, num_terms + terms.group, np.arange(num_terms))
    _, units = np.unique(np.where(terms.row > 0, -terms.row, cost_keys), return_inverse=True)
    unit_stages = np.zeros(num_terms, dtype=np.intp)
    np.maximum.at(unit_stages, units, known_from)
    term_stages = unit_stages[units]

    uses_past_data = timing.last_known[terms.feature] < term_stages
    if uses_past_data.any():
        name = flat.row_names[terms.row[uses_past_data.argmax()]]
        raise Refusal(
            f"needs the past to enter a stage through variables, but {name} has the "
            "data of an earlier stage in a coefficient or a function",
            "Declare those data in the stage that uses them, with transitions= if they follow from the past.",
        )
    return term_stages


def _last_use(terms: TermList, term_stages: Ints, timing: Timing) -> Ints:
    """Return for each of the program's columns the last stage that decides or uses it."""
    last_use = timing.variable_stages.copy()
    for columns in (terms.column, terms.second):
        is_variable = columns >= 0
        np.maximum.at(last_use, columns[is_variable], term_stages[is_variable])
    return last_use


class _StageBuilder:
    """Builds the `StageProgram` of a stage from its terms, and renumbers rows, columns and features."""

    def __init__(self, program: Program, flat: FlatProgram, timing: Timing, last_use: Ints) -> None:
        self._timing = timing
        self._last_use = last_use
        self._lower, self._upper, self._integer = program.columns
        self._is_equality = np.array(flat.is_equality)
        # The columns of risk measures belong to no stage, as the cuts take their place.
        is_risk = np.pad(program.is_risk, (0, len(last_use) - program.core.width))
        self._decided_in = np.where(is_risk, -1, timing.variable_stages)
        # The place of each of the program's columns in the stage being built. The extra entry keeps -1 at -1.
        self._local_column = np.full(len(last_use) + 1, -1)

    def build(self, t: int, incoming: Ints, terms: TermList) -> StageProgram:
        """Return stage t, given the program's columns of its incoming states, and its terms."""
        decided = np.flatnonzero(self._decided_in == t)
        passing = incoming[self._last_use[incoming] > t]
        own = np.append(decided, passing)
        local_column = self._local_column
        local_column[incoming] = np.arange(len(incoming))
        local_column[decided] = len(incoming) + np.arange(len(decided))

        # Every stage has row 0, the cost, and feature 0, the number one.
        rows, local_rows = np.unique(np.append(0, terms.row), return_inverse=True)
        features, local_features = np.unique(np.append(0, terms.feature), return_inverse=True)
        local_terms = replace(
            terms,
            row=local_rows[1:],
            column=local_column[terms.column],
            second=local_column[terms.second],
            feature=local_features[1:],
        )
        link_terms = _links_to_next_stage(
            local_column[passing], first_row=len(rows), first_column=len(incoming) + len(decided)
        )
        outcome_columns = self._timing.outcome_columns[t - 1] if t else np.arange(1)
        return StageProgram(
            incoming=incoming,
            own=own,
            outgoing=np.flatnonzero(self._last_use[own] > t),
            box=self._box(np.append(incoming, decided), num_copies=len(passing)),
            terms=TermList.joined([local_terms, link_terms]),
            is_equality=np.append(self._is_equality[rows], np.ones(len(passing), dtype=bool)),
            features=features,
            outcomes=self._timing.feature_values[np.ix_(features, outcome_columns)],
        )

    def _box(self, columns: Ints, num_copies: int) -> Problem:
        """Return the bounds of these columns, followed by free ones for the copies and the future cost."""
        box = replace(Problem.box(self._lower[columns], self._upper[columns]), integer=self._integer[columns])
        return box.with_columns(num_copies + 1, -np.inf, np.inf)


def _links_to_next_stage(passing: Ints, first_row: int, first_column: int) -> TermList:
    """Return the rows `copy - state == 0` for states that pass through, and the future cost's term in row 0.

    Args:
        passing: The stage's columns of these incoming states.
        first_row: The number of the first new row.
        first_column: The column of the first copy. The future cost follows the last one.
    """
    count = len(passing)
    copy_rows = first_row + np.arange(count)
    rows = np.append(np.tile(copy_rows, 2), 0)
    columns = np.concatenate([passing, first_column + np.arange(count + 1)])
    coefficients = np.concatenate([-np.ones(count), np.ones(count + 1)])
    return TermList.linear(rows, columns, np.zeros_like(rows), coefficients)


def _require_convex_cost(stage: StageProgram, objective_name: str) -> None:
    """Raise a `Refusal` unless the stage's cost is convex in each outcome."""
    if stage.is_linear:
        return
    has_random_hessian = stage.terms.feature[stage.terms.second >= 0].any()
    outcomes = stage.outcomes if has_random_hessian else stage.outcomes[:, :1]
    for features in outcomes.T:
        if not is_semidefinite(hessian(stage.functions(features))):
            raise Refusal(
                "needs each stage's cost to be convex in its variables and its states, and "
                f"{objective_name} is not",
                "Write a cost that spans stages as a square, such as (y - before) ** 2.",
            )
