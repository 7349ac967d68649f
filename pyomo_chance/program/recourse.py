"""The second stage of a program: the variables that are chosen once the data are known, and their problem.

The second stage is stored once, for a symbolic scenario, over the columns `[x, y]`. `RecourseCopies` gives
each of several scenarios its own columns for y, as an extensive form needs.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from ..core.arrays import NO_INDICES, indices_by_label
from .atoms import Atoms, NonlinearTerms, merge_terms
from .functions import Functions
from .graph import Graph, Node
from .problem import Problem
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Stage:
    """The recourse problem of one scenario, for a given first stage x.

        minimise over y     rows[0](x, y, data)
        subject to          rows[r](x, y, data) <= 0    for r >= 1, or == 0 where is_equality[r]
                            lower <= y <= upper,  y[integer] integer

    Attributes:
        rows: The cost and then the constraints. Column j of x is column j, and y follows x.
        is_equality: One flag per row. That of the cost is false.
        num_first_stage: The number of columns of x.
        lower, upper, integer: One value per recourse variable.
    """

    rows: Rows
    is_equality: Bools
    num_first_stage: int
    lower: Floats
    upper: Floats
    integer: Bools

    @property
    def num_recourse(self) -> int:
        """The number of recourse variables."""
        return len(self.lower)

    @property
    def constraints(self) -> Ints:
        """The indices of the rows that are constraints, which is all but row 0."""
        return np.arange(1, len(self.rows))


@dataclass(frozen=True, eq=False)
class Recourse:
    """The second stage of a program. A recourse variable's *position* is its index in y.

    Attributes:
        stage: One scenario's problem. Its cost is the part that all risk measures with recourse share; see
            `Risk.multiple`.
        elastic: The feasibility problem of `stage`, which minimises the largest violation of a constraint.
            That violation is one more variable, the last, and each equation is two inequalities.
        names: The name of each recourse variable.
        shared_variables: The variables that several scenarios share, as in a scenario tree. For each block of
            them: its name, the variables' positions, and each scenario's node. Scenarios with the same node
            have the same values.
        coupling: If the scenarios cannot be solved one by one, the reason, worded for a message.
        links: The positions of the auxiliary variables that stand for terms with the on/off binary of a
            switched block, and those terms, one row for each variable. None if there are none.
        factors: The number by which scaling has multiplied each of the user's constraints.
    """

    stage: Stage
    elastic: Stage
    names: tuple[str, ...]
    shared_variables: tuple[tuple[str, Ints, Ints], ...] = ()
    coupling: str | None = None
    links: tuple[Ints, Rows] | None = None
    factors: Floats | float = 1.0


class RecourseCopies:
    """An assignment of columns to the recourse variables of several scenarios.

    With two first-stage columns, two recourse variables and three scenarios, `columns` is
    `[[2, 3], [4, 5], [6, 7]]`. If the first two scenarios share variable 0, it is `[[2, 3], [2, 4], [5, 6]]`.

    Args:
        recourse: The second stage. Given a `Recourse`, scenarios in one node share its variables. Given a
            `Stage`, no variable is shared.
        scenarios: The scenarios that get copies. All arrays and methods refer to positions in this list.
        start: The first new column.
        without: The positions of recourse variables that get no columns.

    Attributes:
        columns: The column of each copy, with shape (scenarios, recourse variables), or -1 if there is none.
        owners: Two arrays with, for each new column, the first scenario that uses it and its variable.
        width: The number of columns, old and new.
    """

    def __init__(
        self, recourse: Recourse | Stage, scenarios: Ints, start: int, without: Ints = NO_INDICES
    ) -> None:
        shared_blocks: tuple[tuple[str, Ints, Ints], ...] = ()
        if isinstance(recourse, Stage):
            self._stage = recourse
        else:
            self._stage = recourse.stage
            shared_blocks = recourse.shared_variables
        num_variables = self._stage.num_recourse

        # Each (scenario, variable) gets a number, and a shared variable that of its node's first scenario.
        ids = np.arange(len(scenarios) * num_variables).reshape(len(scenarios), num_variables)
        for _, positions, labels in shared_blocks:
            _, first_in_node, node = np.unique(labels[scenarios], return_index=True, return_inverse=True)
            ids[:, positions] = ids[first_in_node[node]][:, positions]

        kept = np.delete(np.arange(num_variables), without)
        distinct_ids, offsets = np.unique(ids[:, kept], return_inverse=True)
        self.columns: Ints = np.full(ids.shape, -1)
        self.columns[:, kept] = start + offsets.reshape(len(scenarios), len(kept))
        self.owners: tuple[Ints, Ints] = np.divmod(distinct_ids, num_variables)
        self.width = start + len(distinct_ids)

    def with_columns(self, problem: Problem) -> Problem:
        """Append the new columns, with their bounds and integrality, to a problem with `start` columns."""
        stage = self._stage
        _, variables = self.owners
        return problem.with_columns(
            len(variables), stage.lower[variables], stage.upper[variables], stage.integer[variables]
        )

    def added_to(self, problem: Problem, features: Floats) -> Problem:
        """Append the new columns and each scenario's constraints to a problem. Its objective stays.

        `features` has the data of the stage's rows, with shape (features, scenarios).
        """
        stage = self._stage
        problem = self.with_columns(problem)
        scenario, constraint = np.indices((len(self.columns), len(stage.constraints))).reshape(2, -1)
        rows = self.place(stage.rows.instantiate(features, scenario, 1 + constraint), scenario)
        return problem.with_rows(rows, lower=np.where(stage.is_equality[1 + constraint], 0.0, -np.inf))

    def place(self, functions: Functions, scenarios: Ints) -> Functions:
        """Rewrite functions of `[x, y]` so that row i uses the copy of y of position `scenarios[i]`."""
        return move_columns(functions, self.columns, scenarios, self.width, self._stage.num_first_stage)


def move_columns(functions: Functions, columns: Ints, at: Ints, width: int, first: int = 0) -> Functions:
    """Move the variables of each row to other columns.

    In row i, each variable `j >= first` moves to the column `columns[at[i], j - first]`.

    Args:
        functions: The rows.
        columns: The new columns, with shape (copies, moved variables).
        at: The copy that each row uses.
        width: The number of columns of the result.
        first: The number of leading columns that stay where they are.
    """
    if functions.width <= first:
        return functions

    def new_columns(variables: Ints, rows: Ints) -> Ints:
        return np.where(variables < first, variables, columns[at[rows], np.maximum(variables - first, 0)])

    old = functions.linear
    indices = new_columns(old.indices, functions.entry_rows)
    # Sorting works in place, so the coefficients are copied.
    linear = sp.csr_array((old.data.copy(), indices, old.indptr), (len(functions), width))
    linear.sort_indices()

    new_terms: list[NonlinearTerms] = []
    for terms in functions.nonlinear_terms:
        for entries in indices_by_label(terms.atom):
            part = terms.select(entries)
            atom = int(terms.atom[entries[0]])
            node = terms.atoms.nodes[atom]
            if node.recourse or not first:
                # The atom becomes a template, which each entry fills in with its own columns.
                num_entries = len(part.row)
                data = part.data
                if data is None:
                    data = np.zeros((0, num_entries))
                moved = new_columns(part.columns_of(terms.atoms.tape(atom), num_entries), part.row)
                part = NonlinearTerms(
                    _template(node), part.row, np.zeros_like(part.atom), part.weight, data, moved
                )
            new_terms.append(part)
    return Functions(functions.constant, linear, merge_terms(new_terms))


def _template(node: Node) -> Atoms:
    """Return an atom as a template. Equal powers of all variables share one, which engines treat once."""
    if node.op == "pow" and node.args[0].op == "var" and node.args[1].op == "const":
        return power_atom(node.args[1].value)
    return _general_template(node)


@lru_cache(maxsize=64)
def power_atom(exponent: float) -> Atoms:
    """Return the template `variable ** exponent`."""
    graph = Graph()
    return Atoms([graph.node("pow", (graph.variable(0), graph.constant(exponent)))], paired=False)


@lru_cache(maxsize=4096)
def _general_template(node: Node) -> Atoms:
    """Return the template of a node. It is cached because only terms with the same `Atoms` are merged."""
    return Atoms([node], paired=False)
