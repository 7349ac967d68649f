"""StageBlock: the stages of a multi-period model, each written once with its own outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.param import Param

from ..core import Floats, Ints, ModelError
from .construction import Shared, removed_on_error
from .random_param import RandomParam
from .rows import in_model_order, split_row_labels
from .samples import as_probabilities


@ModelComponentFactory.register("One block per stage, each with its own outcomes.")
class StageBlock(IndexedBlock):
    """One block for each stage of a multistage model, each with its own random outcomes.

    The rows of a stage's RandomParams are its outcomes, and are seen before its decisions. A Var that a
    later stage uses is a state. The solver `sddp` finds a policy without listing the tree of all paths,
    and `simulate` runs that policy.

    Args:
        *stages: An ordered set.
        rule: A function of a stage's block and its index that fills the block, as for a Block. Other
            keywords of a Block work too.
        probabilities: `{stage: weights}` for the stages whose outcomes are not equally likely, or a
            function of the parent block that returns such a dict.
        transitions: `{stage: matrix}` for a Markov chain, or a function that returns it. Row i has the
            probabilities of that stage's outcomes after outcome i of the stage before.

    Raises:
        ModelError: If the set is missing or has no order, or if the probabilities or transitions do not
            fit the stages and their outcomes.

    Example:
        Each day needs 1 or 3 units. The price rises from 1 to 3, so day 0 also buys the 3 units that
        day 1 may need. The expected cost is 2 + 3:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, StageBlock, expectation
        >>> def day(b, t):
        ...     b.need = RandomParam(samples=[1, 3])
        ...     b.bought = pyo.Var(bounds=(0, None))
        ...     b.held = pyo.Var(bounds=(0, 10))
        ...     before = b.parent_component()[t - 1].held if t > 0 else 0
        ...     b.balance = pyo.Constraint(expr=b.held == before + b.bought - b.need)
        >>> m = pyo.ConcreteModel()
        >>> m.day = StageBlock([0, 1], rule=day)
        >>> m.cost = pyo.Objective(expr=expectation(m.day[0].bought + 3 * m.day[1].bought))
        >>> round(pyo.SolverFactory("sddp").solve(m).report.objective, 6)
        5.0
    """

    # Like a ScenarioBlock, this component holds recourse. It has no `nodes=` to number.
    _labels = None

    def __init__(
        self, *stages: Any, probabilities: Any = None, transitions: Any = None, **keywords: Any
    ) -> None:
        if not stages:
            raise ModelError(
                "A StageBlock needs its stages. Pass an ordered set, as in StageBlock(m.T, rule=month)."
            )
        super().__init__(*stages, **keywords)
        self._given = Shared({"probabilities": probabilities, "transitions": transitions})
        # The values of the recourse variables, and the policy, from the last solve.
        self._answer: Any = None
        self._policy = Shared(None)

    @staticmethod
    def around(component: Any) -> Any:
        """Return the block of the stage that a component lies in, or None."""
        block = component.parent_block()
        while block is not None and not isinstance(block.parent_component(), StageBlock):
            block = block.parent_block()
        return block

    def construct(self, data: Any = None) -> None:
        """Fill the stages, and check their probabilities. Pyomo calls this."""
        if self._constructed:
            return
        with removed_on_error(self):
            super().construct(data)
            if not self.index_set().isordered():
                raise ModelError(
                    f"StageBlock '{self.name}' has a set without an order. Pass a RangeSet or a list."
                )
            # Without a rule the stages are still empty, so they are checked when the model is compiled.
            if self._rule is not None:
                self._outcome_probabilities()

    def update_after_discretization(self) -> None:
        """Refuse new points of a ContinuousSet. `pyomo.dae` calls this."""
        raise ModelError(
            f"StageBlock '{self.name}' has linked its stages before their set was discretised. "
            "Declare it after the discretisation."
        )

    def _stage_title(self, stage: Any) -> str:
        return f"Stage {stage!r} of StageBlock '{self.name}'"

    def _argument_by_stage(self, name: str) -> Mapping[Any, Any]:
        """Return the argument "probabilities" or "transitions" as a checked dict by stage."""
        given = self._given.value[name]
        if given is None:
            return {}
        if callable(given):
            given = given(self.parent_block())
        if not isinstance(given, Mapping):
            raise ModelError(
                f"StageBlock '{self.name}' takes {name}= by stage. Pass a dict such as {{1: ...}}."
            )
        for stage in given:
            if stage not in self.index_set():
                raise ModelError(
                    f"StageBlock '{self.name}' has {name}= for {stage!r}, which is none of its stages."
                )
        return given

    def _outcome_probabilities(self) -> list[Floats]:
        """Return, for each stage, the matrix of its outcomes' probabilities.

        A matrix has a column for each outcome. It has a row for each outcome of the stage before if the
        stage has `transitions=`, and otherwise a single row.
        """
        probabilities = self._argument_by_stage("probabilities")
        transitions = self._argument_by_stage("transitions")
        matrices: list[Floats] = []
        for stage in self.index_set():
            title = self._stage_title(stage)
            num_outcomes = self._num_outcomes(stage)
            if stage in transitions:
                if stage in probabilities:
                    raise ModelError(
                        f"{title} has transitions=, and also probabilities=. Give it probabilities= alone."
                    )
                if not matrices:
                    raise ModelError(
                        f"{title} has transitions=, but no stage comes before it. Give it probabilities= "
                        "alone."
                    )
                num_before = matrices[-1].shape[1]
                matrix = self._transition_matrix(stage, transitions[stage], num_before, num_outcomes)
            elif stage in probabilities:
                weights, row_labels = split_row_labels(probabilities[stage])
                weights = as_probabilities(weights, title)
                matrix = in_model_order(weights, row_labels, self[stage])[np.newaxis]
            elif num_outcomes is None:
                matrix = np.ones((1, 1))
            else:
                matrix = np.full((1, num_outcomes), 1 / num_outcomes)

            if num_outcomes is not None and num_outcomes != matrix.shape[1]:
                raise ModelError(
                    f"{title} has {num_outcomes} outcomes but {matrix.shape[1]} probabilities. Pass one for "
                    "each."
                )
            matrices.append(matrix)
        return matrices

    def _num_outcomes(self, stage: Any) -> int | None:
        """Return the number of rows in a stage's RandomParams, or None if it has no RandomParam."""
        if stage not in self:
            return None
        params = stage_params(self[stage])
        if not params:
            return None
        num_outcomes = len(params[0]._samples_as_given)
        for other in params[1:]:
            if len(other._samples_as_given) != num_outcomes:
                raise ModelError(
                    f"{self._stage_title(stage)} has {num_outcomes} outcomes in {params[0]._title} but "
                    f"{len(other._samples_as_given)} in {other._title}. Row i is one outcome: give "
                    "them equally many rows."
                )
        return num_outcomes

    def _transition_matrix(self, stage: Any, given: Any, num_before: int, num_outcomes: int | None) -> Floats:
        """Check a stage's `transitions=`, and return them as a (num_before, num_outcomes) array.

        A DataFrame is matched by label to the outcomes of the stage before and of this one.
        """
        title = self._stage_title(stage)
        try:
            matrix = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                f"{title} has transitions= that are not a matrix of numbers. Pass a list of rows."
            ) from None
        if matrix.ndim != 2 or len(matrix) != num_before or num_outcomes not in (None, matrix.shape[1]):
            raise ModelError(
                f"{title} has a transition matrix of shape {matrix.shape}. Give it a row for each of the "
                f"{num_before} outcomes of the stage before, and a column for each of its own "
                f"{num_outcomes or 'outcomes'}."
            )
        if hasattr(given, "columns"):
            previous = self.index_set().prev(stage)
            if previous in self:
                matrix = matrix.take(_outcome_positions(given.index, self[previous]), axis=0)
            if stage in self:
                matrix = matrix.take(_outcome_positions(given.columns, self[stage]), axis=1)
        rows = [
            as_probabilities(row, f"{title}, in row {i} of its transitions=,") for i, row in enumerate(matrix)
        ]
        return np.array(rows)


def _outcome_positions(labels: Any, stage: BlockData) -> Ints:
    """Return the position in a pandas Index of each of a stage's outcomes."""
    _, row_labels = split_row_labels(labels.to_series())
    return in_model_order(np.arange(len(labels)), row_labels, stage)


def stage_params(stage: BlockData) -> list[RandomParam]:
    """Return the RandomParams in a stage's block and in its active sub-blocks."""
    return [param for param in stage.component_objects(Param, active=True) if isinstance(param, RandomParam)]
