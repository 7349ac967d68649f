"""Which scenarios must agree on which variables."""

import numpy as np

from ...core import Floats, Ints, Refusal, tolerances as tol
from ...core.arrays import sums
from ...program import Program


def require_separable_risk(program: Program) -> None:
    """The mean of the bundles' own risks bounds the true risk only if that is a plain term of the cost."""
    core, tied = program.core, np.zeros(program.core.width, dtype=bool)
    for rows in program.random_rows:
        used = rows.variables()
        tied[used[used < core.width]] = True
    tied |= core.rows.uses() | core.curved_columns
    for risk in (risk for risk in program.risks if tied[risk.column]):
        raise Refusal(
            f"cannot split the {risk.name} among the scenarios, as it is not a plain term of the objective"
        )


class Consensus:
    """Arrays have a row for each scenario, and a column for each shared variable.

    Attributes:
        shared: The first-stage variables and those of a tree's nodes, numbered as in one scenario.
        stages: The columns of each stage that is shared, in the order of their decisions, and each
            scenario's node there.
        owners: A number for each variable of each node.
        shares: The scenarios' probabilities, none of which is quite zero.
    """

    def __init__(self, program: Program) -> None:
        size, first = program.scenarios.size, np.flatnonzero(~program.is_risk)
        nodes = sorted(program.recourse.nodes if program.recourse else (), key=lambda node: node[2].max())
        parts = [
            (first, np.zeros(size, dtype=np.intp)),
            *((program.core.width + at, labels) for _, at, labels in nodes),
        ]
        self.shared, self.stages = np.concatenate([at for at, _ in parts]), list[tuple[Ints, Ints]]()
        owners, start = list[Ints](), 0
        for at, labels in parts:
            before = sum(block.shape[1] for block in owners)
            self.stages.append((before + np.arange(len(at)), labels))
            owners.append(start + labels[:, None] * len(at) + np.arange(len(at)))
            start += (int(labels.max()) + 1) * len(at)
        self.owners: Ints = np.hstack(owners)
        self.shares = np.maximum(program.scenarios.mass, tol.MASS) / size
        self.integer = program.columns[2][self.shared]
        self._order = np.lexsort([labels for _, labels in parts[::-1]])

    def mean(self, values: Floats) -> Floats:
        """Each value replaced by its mean over its node."""
        weights, owners = np.repeat(self.shares, values.shape[1]), self.owners.ravel()
        totals = sums(owners, weights * values.ravel()) / np.maximum(sums(owners, weights), tol.TINY)
        return totals[self.owners]

    def most_typical(self, values: Floats, stage: int) -> Floats:
        """For each node of a stage, the values of its scenario that is nearest to the node's mean."""
        columns, labels = self.stages[stage]
        order = np.lexsort((np.abs(values - self.mean(values))[:, columns].sum(axis=1), labels))
        return values[order[np.searchsorted(labels[order], labels)]][:, columns]

    def bundles(self, count: int) -> list[Ints]:
        """A tree is cut into subtrees. Otherwise scenarios are dealt out, so that the bundles are alike."""
        if len(self.stages) > 1:
            return [np.sort(part) for part in np.array_split(self._order, count)]
        return [self._order[k::count] for k in range(count)]
