"""Functions of the variables and of one symbolic scenario, laid out for matrix products.

Each row is a sum of terms `coefficient * feature(data) * factor(x)`, as in a `Form`. Features and factors
are numbered, so the terms are four parallel arrays. With the variables x0 and x1 and a random d, the rows

    (2*d + 1) * x0 - 5
    d**2 * exp(x1) + sin(d * x0)

have the features `[1, 2*d + 1, d**2, d]`, the factors `[1, x0, x1, exp(x1), sin(d * x0)]`, and the terms

    row     coefficient     feature     factor
    0        1              1           1
    0       -5              0           0
    1        1              2           3
    1        1              0           4

Each feature is an affine function of the *primitives*, which are the data columns that are stored per
scenario: here the user's samples of d, and the derived column d**2. For a given x, all terms but those of
sin(d * x0) therefore add up to `b + W @ primitives`, and one matrix product evaluates them in all scenarios.

`Rows` holds no samples. A `Table` binds it to scenarios.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Floats, Ints
from ..core.arrays import MAX_DENSE_CELLS, concatenated_ranges, dense_if_small, sum_by_label
from .atoms import Atoms, NonlinearTerms
from .forms import Form
from .functions import Functions
from .graph import Node, Tape

# A large matrix of weights by row and feature is kept sparse if it has more cells per nonzero than this.
MIN_CELLS_PER_NONZERO = 40


class Rows:
    """Functions `g_r(x, data) = sum of coefficient * feature(data) * factor(x)`, one for each row r.

    Feature 0 is the constant 1. The factors are numbered in this order:

        0                           the constant 1
        1 .. width                  the variables: column j is factor 1 + j
        width + 1 .. first_mixed-1  the nonlinear atoms without data
        first_mixed ..              the *mixed* atoms, which contain both variables and data

    Args:
        forms: The expression of each row.
        names: The name of each row, for messages.
        width: The number of columns. Recourse columns, if any, follow those of the first stage.
        array_widths: The number of columns in each random param's sample array.
        check: Called between the steps of the layout. It may raise an exception to end a long compilation.

    Attributes:
        row, coefficient, feature, factor: One value per term, sorted by row.
        starts: The terms of row r are those from `starts[r]` up to `starts[r + 1]`.
        atoms: The nonlinear atoms without data.
        mixed_atoms: One `Atoms` for each mixed atom.
        mixed_features: For each mixed atom, the numbers of the features that its tape reads.
        in_place_arrays: The random params whose sample arrays are read without a copy. All their columns,
            in this order, are the first primitives.
        derived: The tape whose roots are the remaining primitives: nonlinear functions of the data, and
            single columns of the arrays that are not read in place.
        primitive_count: The number of primitives.
        feature_offsets, feature_matrix: The features are `feature_offsets + feature_matrix @ primitives`.
            The matrix has the shape (features, primitives), and is sparse unless it is small.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        names: Sequence[str],
        width: int,
        array_widths: Sequence[int],
        check: Callable[[], None] = lambda: None,
    ) -> None:
        check()
        self.names = tuple(names)
        self.width = width
        lengths = [len(form.terms) for form in forms]
        self.starts: Ints = np.concatenate([[0], np.cumsum(lengths)]).astype(np.intp)
        self.row: Ints = np.repeat(np.arange(len(forms)), lengths)
        self.coefficient = np.array([value for form in forms for value in form.terms.values()], dtype=float)

        self._number_factors([factor for form in forms for _, factor in form.terms])
        check()
        features = self._number_features([feature for form in forms for feature, _ in form.terms])
        check()
        self._lay_out_primitives(features, array_widths)
        self._lay_out_weights()

    def _number_factors(self, term_factors: list[Node]) -> None:
        """Collect the atoms, and give each term the number of its factor."""
        distinct = dict.fromkeys(term_factors)
        nonlinear = [node for node in distinct if node.degree and node.op != "var"]
        without_data = [node for node in nonlinear if not node.random]
        with_data = [node for node in nonlinear if node.random]
        self.atoms = Atoms(without_data)
        self.mixed_atoms = [Atoms([node]) for node in with_data]
        self.first_mixed = 1 + self.width + len(without_data)

        numbers = dict.fromkeys(distinct, 0)
        numbers.update({node: 1 + node.value for node in distinct if node.op == "var"})
        numbers.update({node: 1 + self.width + i for i, node in enumerate(without_data + with_data)})
        self.factor = np.array([numbers[node] for node in term_factors], dtype=np.intp)

    def _number_features(self, term_features: list[Node]) -> list[Node]:
        """Number the features of the terms and then those of the mixed atoms, and return them in order."""
        one = Node("const", (), 1.0, order=0)
        numbers: defaultdict[Node, int] = defaultdict(None, {one: 0})
        # Looking up a new feature gives it the next free number.
        numbers.default_factory = numbers.__len__
        self.feature = np.array([numbers[node] if node.random else 0 for node in term_features], np.intp)
        self.mixed_features: list[Ints] = []
        for atoms in self.mixed_atoms:
            self.mixed_features.append(np.array([numbers[node] for node in atoms.tapes[0].features], np.intp))
        return list(numbers)

    def _lay_out_primitives(self, features: list[Node], array_widths: Sequence[int]) -> None:
        """Choose the primitives, and express each feature as an affine function of them."""
        offsets = []
        entry_features: list[int] = []
        entry_nodes: list[Node] = []
        entry_values: list[float] = []
        for number, feature in enumerate(features):
            offset, summands = _flatten_sum(feature)
            offsets.append(offset)
            for node, coefficient in summands:
                entry_features.append(number)
                entry_nodes.append(node)
                entry_values.append(coefficient)

        used = dict.fromkeys(entry_nodes)
        data_nodes = [node for node in used if node.op == "data"]
        positions, num_in_place = self._choose_in_place_arrays(data_nodes, array_widths)
        self.derived = Tape([node for node in used if node not in positions], into_features=True)
        positions.update({node: num_in_place + i for i, node in enumerate(self.derived.roots)})
        self.primitive_count = num_in_place + len(self.derived.roots)

        self.feature_offsets = np.array(offsets)
        coordinates = (entry_features, [positions[node] for node in entry_nodes])
        matrix = sp.csr_array((entry_values, coordinates), shape=(len(features), self.primitive_count))
        self.feature_matrix: Any = dense_if_small(matrix)

    def _choose_in_place_arrays(
        self, data_nodes: list[Node], array_widths: Sequence[int]
    ) -> tuple[dict[Node, int], int]:
        """Choose the sample arrays to read in place: those of which a third of the columns or more is used.

        Returns:
            The position among the primitives of each data node in those arrays, and their total width.
        """
        num_used = np.bincount([node.value[0] for node in data_nodes], minlength=len(array_widths))
        starts = {}
        total_width = 0
        for param, width in enumerate(array_widths):
            if num_used[param] and 3 * num_used[param] >= width:
                starts[param] = total_width
                total_width += width
        self.in_place_arrays = list(starts)

        positions = {}
        for node in data_nodes:
            param, column = node.value
            if param in starts:
                positions[node] = starts[param] + column
        return positions, total_width

    def _lay_out_weights(self) -> None:
        """Find the cell of a (rows, features) matrix to which each term without a mixed atom adds."""
        num_features = len(self.feature_offsets)
        self._separable_terms = np.flatnonzero(self.factor < self.first_mixed)
        flat_indices = (self.row * num_features + self.feature)[self._separable_terms]
        self._nonzero_cells, self._cell_of_term = np.unique(flat_indices, return_inverse=True)
        num_cells = len(self) * num_features
        is_mostly_zero = MIN_CELLS_PER_NONZERO * len(self._nonzero_cells) < num_cells
        self._has_sparse_weights = num_cells > MAX_DENSE_CELLS and is_mostly_zero

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_linear(self) -> bool:
        """Whether every row is affine in the variables, for any fixed scenario."""
        return not (self.atoms.nodes or self.mixed_atoms)

    @property
    def is_affine_in_data(self) -> bool:
        """Whether every row is affine in the random data, for any fixed x."""
        return not self.mixed_atoms and all(node.op == "data" for node in self.derived.roots)

    def scaled(self, factors: Floats) -> "Rows":
        """Return a copy in which each row is multiplied by its entry of `factors`."""
        rows = copy.copy(self)
        rows.coefficient = self.coefficient * factors[self.row]
        return rows

    def linear_terms(self) -> "Rows":
        """Return a copy in which only the terms that are linear in a variable are nonzero."""
        is_linear = self._is_linear_term()
        rows = copy.copy(self)
        rows.coefficient = self.coefficient * is_linear
        rows.factor = self.factor * is_linear
        rows.atoms = Atoms([])
        rows.mixed_atoms = []
        rows.mixed_features = []
        rows.first_mixed = 1 + self.width
        rows._lay_out_weights()
        return rows

    def has_fixed_left_side(self, first_stage: int) -> Bools:
        """Return a mask of the rows of the form `h(x) <= f(data)`, in the first `first_stage` columns."""
        has_random_coefficient = (self.factor > 0) & (self.feature > 0)
        varies = has_random_coefficient | (self.factor >= self.first_mixed)
        if self.width > first_stage:
            # This covers the recourse variables, and also all atoms, since they may contain one.
            varies |= self.factor > first_stage
        return np.bincount(self.row, varies, len(self)) == 0

    def variables(self, quadratic: bool = True, linear: bool = True) -> Ints:
        """Return the sorted columns that the rows use.

        Args:
            quadratic: Whether an appearance in an atom of degree two counts.
            linear: Whether an appearance in a linear term counts.
        """
        nodes: list[Node] = []
        for atoms in (self.atoms, *self.mixed_atoms):
            nodes.extend(node for node in atoms.nodes if quadratic or node.degree > 2)
        in_atoms = np.array([node.value for node in Tape(nodes).variables], dtype=np.intp)
        in_linear_terms = self.factor[self._is_linear_term() & linear] - 1
        return np.union1d(in_linear_terms, in_atoms)

    def _is_linear_term(self) -> Bools:
        return (self.factor > 0) & (self.factor <= self.width)

    def factor_values(self, x: Floats) -> Floats:
        """Return the values at x of the factors before `first_mixed`, which contain no data."""
        return np.concatenate([[1.0], x[: self.width], self.atoms.values(x)])

    def affine_in_primitives(self, x: Floats) -> tuple[Floats, Any]:
        """Return (b, W) such that the rows at x, without their mixed atoms, are `b + W @ primitives`.

        W has the shape (rows, primitives), and is dense or sparse.
        """
        terms = self._separable_terms
        term_weights = self.coefficient[terms] * self.factor_values(x)[self.factor[terms]]
        cell_weights = sum_by_label(self._cell_of_term, term_weights, len(self._nonzero_cells))
        shape = (len(self), len(self.feature_offsets))
        if self._has_sparse_weights:
            by_feature = sp.csr_array((cell_weights, np.divmod(self._nonzero_cells, shape[1])), shape=shape)
        else:
            by_feature = np.zeros(shape)
            by_feature.ravel()[self._nonzero_cells] = cell_weights
        return by_feature @ self.feature_offsets, by_feature @ self.feature_matrix

    def features(self, primitives: Floats) -> Floats:
        """Compute the (features, scenarios) array from a (scenarios, primitives) array."""
        return np.asarray(self.feature_matrix @ primitives.T) + self.feature_offsets[:, None]

    def instantiate(self, features: Floats, scenarios: Ints, rows: Ints) -> Functions:
        """Substitute data into some rows, which makes them deterministic.

        Args:
            features: The data, with shape (features, scenarios).
            scenarios, rows: Row i of the result is row `rows[i]` with the data `features[:, scenarios[i]]`.
        """
        # An entry is one term of one row of the result.
        lengths = self.starts[rows + 1] - self.starts[rows]
        terms = concatenated_ranges(self.starts[rows], lengths)
        new_row = np.repeat(np.arange(len(rows)), lengths)
        values = self.coefficient[terms] * features[self.feature[terms], scenarios[new_row]]
        factor = self.factor[terms]

        is_constant = factor == 0
        constant = sum_by_label(new_row[is_constant], values[is_constant], len(rows))

        has_variable = ~is_constant & (values != 0)
        is_linear = has_variable & (factor <= self.width)
        indptr = np.searchsorted(new_row[is_linear], np.arange(len(rows) + 1))
        linear = sp.csr_array((values[is_linear], factor[is_linear] - 1, indptr), (len(rows), self.width))
        linear.sum_duplicates()
        if self.is_linear:
            return Functions(constant, linear)

        entries = np.flatnonzero(has_variable & ~is_linear & (factor < self.first_mixed))
        nonlinear = [
            NonlinearTerms(self.atoms, new_row[entries], factor[entries] - 1 - self.width, values[entries])
        ]
        for index in np.unique(factor[has_variable & (factor >= self.first_mixed)]) - self.first_mixed:
            entries = np.flatnonzero(has_variable & (factor == self.first_mixed + index))
            data = features[np.ix_(self.mixed_features[index], scenarios[new_row[entries]])]
            atom = np.zeros_like(entries)
            nonlinear.append(
                NonlinearTerms(self.mixed_atoms[index], new_row[entries], atom, values[entries], data)
            )
        return Functions(constant, linear, tuple(part for part in nonlinear if len(part.row)))

    def deterministic(self) -> Functions:
        """Return all rows as `Functions`. None of them may contain data."""
        rows = np.arange(len(self))
        return self.instantiate(np.ones((1, 1)), np.zeros_like(rows), rows)


def _flatten_sum(feature: Node) -> tuple[float, list[tuple[Node, float]]]:
    """Write a feature as an offset plus a list of (node, coefficient), in which no node is a sum."""
    if feature.op == "const":
        return feature.value, []
    if feature.op != "sum":
        return 0.0, [(feature, 1.0)]
    offset, coefficients = feature.value
    summands: list[tuple[Node, float]] = []
    for arg, coefficient in zip(feature.args, coefficients, strict=True):
        inner_offset, inner_summands = _flatten_sum(arg)
        offset += coefficient * inner_offset
        summands.extend((node, coefficient * inner) for node, inner in inner_summands)
    return offset, summands
