"""The derived primitives of a `Rows`: data columns such as `d ** 2` that are computed from the samples."""

import numpy as np
import scipy.sparse as sp

from ..core import Floats, Ints, ModelError
from .numeric import evaluate
from .rows import Rows
from .scenarios import Scenarios


def derived_columns(rows: Rows, source: Scenarios, scenarios: slice | Ints) -> Floats:
    """Compute the derived primitives of some scenarios, with shape (scenarios, derived primitives).

    Raises:
        ModelError: If one of them is infinite or NaN.
    """
    samples = []
    for node in rows.derived.features:
        param, column = node.value
        samples.append(np.asarray(source.arrays[param][scenarios, column], dtype=float))
    derived = np.array(evaluate(rows.derived, None, samples)).T
    if not np.isfinite(derived).all():
        position, column = np.argwhere(~np.isfinite(derived))[0]
        scenario = np.arange(source.size)[scenarios][position]
        raise ModelError(
            f"{_first_row_using(rows, column)} is undefined in scenario {scenario}: a function of the "
            f"random data gives {derived[position, column]} there. Look for a division by zero, or a "
            "logarithm or root of a negative sample, and correct or remove that scenario."
        )
    return derived


def _first_row_using(rows: Rows, derived_column: int) -> str:
    """Return the name of the first row that depends on a derived primitive."""
    primitive = rows.primitive_count - len(rows.derived.roots) + derived_column
    features = sp.csr_array(rows.feature_matrix)[:, [primitive]].nonzero()[0]
    mixed_factors = [
        rows.first_mixed + index
        for index, atom_features in enumerate(rows.mixed_features)
        if np.isin(atom_features, features).any()
    ]
    is_affected = np.isin(rows.feature, features) | np.isin(rows.factor, mixed_factors)
    return rows.names[rows.row[is_affected][0]]
