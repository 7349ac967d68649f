"""A program split into its stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core import Floats, Ints, Refusal, tolerances as tol
from ...core.arrays import NO_INDICES
from ...program import Problem, Program, RiskMeasure
from ...program.horizon import Chain
from ...program.policy import Cut
from ...program.quadratic import hessian, is_semidefinite
from .stage import StageProgram
from .terms import Features, Flattened, TermList
from .timing import Timing, timing_of


@dataclass(frozen=True, eq=False)
class PolicyGraph:
    """Stage 0 is the first decision, and stage t has the outcomes of the chain's stage t - 1.

    Attributes:
        width: The number of the program's columns, in all stages.
        paths: The outcomes that make up each of the program's scenarios, if it has all.
    """

    stages: tuple[StageProgram, ...]
    chain: Chain
    measure: RiskMeasure
    features: Features
    width: int
    paths: Ints | None

    @property
    def states(self) -> tuple[Ints, ...]:
        return tuple(stage.own[stage.outgoing] for stage in self.stages)

    def floors(self) -> tuple[Cut, ...]:
        """Flat cuts from the variables' bounds, for stages with one node whose future has a floor."""
        cuts, total = list[Cut](), 0.0
        for t in range(len(self.chain) - 1, -1, -1):
            total, zeros = total + self.stages[t + 1].least_cost, np.zeros(len(self.stages[t].outgoing))
            if total > -tol.NO_BOUND and self.chain.probabilities[t].shape[0] == 1:
                cuts.append(Cut(t, 0, total, zeros, zeros))
        return tuple(cuts)


def policy_graph(program: Program) -> PolicyGraph:
    """Raises a `Refusal` if the program has no such form."""
    for chance in program.chances:
        raise Refusal(f"cannot split ChanceConstraint '{chance.name}' by stages")
    flat = Flattened(program)
    timing, terms = timing_of(program, flat.features), flat.terms
    when = _stages_of_terms(flat, timing)
    last_use = timing.variables.copy()
    for columns in (terms.column, terms.second):
        np.maximum.at(last_use, columns[columns >= 0], when[columns >= 0])
    splitter, order = _Splitter(program, flat, timing, last_use), np.argsort(when, kind="stable")
    ends = np.searchsorted(when[order], np.arange(len(timing.chain) + 2))
    stages = tuple(
        splitter.stage(t, terms.take(order[ends[t] : ends[t + 1]])) for t in range(len(timing.chain) + 1)
    )
    return PolicyGraph(stages, timing.chain, flat.measure, flat.features, len(last_use), timing.paths)


def _stages_of_terms(flat: Flattened, timing: Timing) -> Ints:
    """A row belongs to the first stage that knows all of it, and so does each part of the cost."""
    terms, decided = flat.terms, np.append(timing.variables, 0)
    own = np.maximum.reduce([decided[terms.column], decided[terms.second], timing.seen[terms.feature]])
    parts = np.where(terms.group >= 0, len(own) + terms.group, np.arange(len(own)))
    _, units = np.unique(np.where(terms.row > 0, -terms.row, parts), return_inverse=True)
    latest = np.zeros(len(own), dtype=np.intp)
    np.maximum.at(latest, units, own)
    for term in np.flatnonzero(timing.forgotten[terms.feature] < latest[units]):
        raise Refusal(
            f"needs the past to enter a stage through variables, but {flat.names[terms.row[term]]} has the "
            "data of an earlier stage in a coefficient or a function",
            "Declare those data in the stage that uses them, with transitions= if they follow from the past.",
        )
    return latest[units]


class _Splitter:
    def __init__(self, program: Program, flat: Flattened, timing: Timing, last_use: Ints) -> None:
        self._flat, self._timing, self._last_use, self._columns = flat, timing, last_use, program.columns
        self._equal, self._incoming = np.array(flat.equal), NO_INDICES
        self._decided = np.where(
            np.pad(program.is_risk, (0, len(last_use) - program.core.width)), -1, timing.variables
        )
        self._places = np.full(len(last_use) + 1, -1)

    def stage(self, t: int, terms: TermList) -> StageProgram:
        """It must be called for one stage after another."""
        incoming, places, timing = self._incoming, self._places, self._timing
        new, passing = np.flatnonzero(self._decided == t), incoming[self._last_use[incoming] > t]
        own, count = np.append(new, passing), len(incoming)
        places[incoming], places[new] = np.arange(count), count + np.arange(len(new))
        rows, row = np.unique(np.append(0, terms.row), return_inverse=True)
        features, feature = np.unique(np.append(0, terms.feature), return_inverse=True)
        local = TermList(
            row[1:], places[terms.column], places[terms.second], feature[1:], terms.coefficient, terms.group
        )
        # Each passing state equals its own copy, and the future cost counts once.
        copies, ones = len(rows) + np.arange(len(passing)), np.ones(len(passing))
        added = np.append(np.tile(copies, 2), 0)
        columns = np.concatenate([places[passing], count + len(new) + np.arange(len(passing) + 1)])
        local = TermList.joined(
            [local, TermList.linear(added, columns, 0 * added, np.concatenate([-ones, ones, np.ones(1)]))]
        )
        outgoing = np.flatnonzero(self._last_use[own] > t)
        outcomes = timing.table[np.ix_(features, timing.outcomes[t - 1] if t else np.arange(1))]
        equal, self._incoming = np.append(self._equal[rows], ones > 0), own[outgoing]
        stage = StageProgram(
            incoming,
            own,
            outgoing,
            self._box(np.append(incoming, new), len(passing)),
            local,
            equal,
            features,
            outcomes,
        )
        self._require_convex(stage)
        return stage

    def _box(self, columns: Ints, copies: int) -> Problem:
        lower, upper, integer = self._columns
        box = replace(Problem.box(lower[columns], upper[columns]), integer=integer[columns])
        return box.with_columns(copies + 1, -np.inf, np.inf)

    def _require_convex(self, stage: StageProgram) -> None:
        is_random = stage.terms.feature[stage.terms.second >= 0].any()
        outcomes: Floats = stage.outcomes[:, : None if is_random else int(not stage.is_linear)]
        if not all(is_semidefinite(hessian(stage.functions(features))) for features in outcomes.T):
            raise Refusal(
                "needs each stage's cost to be convex in its variables and its states, and "
                f"{self._flat.names[0]} is not",
                "Write a cost that spans stages as a square, such as (y - before) ** 2.",
            )
