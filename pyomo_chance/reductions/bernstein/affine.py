"""Rows that are affine in independent random variables with known distributions.

These are the assumptions A1 and A2 of the Bernstein approximation in Kudela's thesis.
"""

import numpy as np
import scipy
import scipy.sparse as sp

from ...core import Floats, Ints, Refusal, tolerances as tol
from ...program import Functions, Program, RandomConstraint, Rows
from ...program.laws import Independent, Marginal, Multivariate, RandomParamInfo


class AffineRow:
    """One row of a chance constraint as `base(x) + sum of source_j * slope_j(x)`, the thesis' (4.5.14).

    The sources are independent. A multivariate normal is rewritten in terms of independent standard normals.

    Attributes:
        parts: The base, and then the slope of each source.
        sources: The distribution of each source.
        labels: The entry of a RandomParam that is behind each source.
    """

    def __init__(self, program: Program, chance: RandomConstraint, row: int) -> None:
        self._name = chance.rows.names[row]
        self.sources: list[Marginal] = []
        self.labels: list[str] = []
        entries, parts = self._split_by_entries(program, chance.rows, row)

        # The base and each source's slope are linear combinations of those parts.
        base = np.eye(1, len(parts))[0]
        slopes = []
        for param in dict.fromkeys(param for param, _ in entries):
            positions = [i for i, (owner, _) in enumerate(entries) if owner == param]
            columns = [entries[i][1] for i in positions]
            own_parts: Ints = 1 + np.array(positions)
            offsets, loadings = self._add_sources(program.params[param], columns)
            base[own_parts] = offsets
            for loading in loadings:
                slope = np.zeros(len(parts))
                slope[own_parts] = loading
                slopes.append(slope)
        self.parts = parts.linear_combinations(sp.csr_array(np.array([base, *slopes])))

    def _split_by_entries(
        self, program: Program, rows: Rows, row: int
    ) -> tuple[list[tuple[int, int]], Functions]:
        """Split the row into its part without data, and its slope in each entry of a RandomParam.

        Returns:
            The entries, each as the position of its RandomParam and its column there, and those functions.
        """
        # The entry behind each primitive, or None for one that is a nonlinear function of the data.
        origins: list[tuple[int, int] | None] = []
        for param in rows.in_place_arrays:
            origins += [(param, column) for column in range(len(program.params[param].keys))]
        for node in rows.derived.roots:
            origins.append(node.value if node.op == "data" else None)

        terms = slice(rows.starts[row], rows.starts[row + 1])
        mixing = sp.csr_array(rows.feature_matrix)
        primitives = np.unique(mixing[rows.feature[terms]].indices)
        used = [origins[primitive] for primitive in primitives]
        entries = [entry for entry in used if entry is not None]
        if (rows.factor[terms] >= rows.first_mixed).any() or len(entries) < len(used):
            remedy = "Make the nonlinear function a RandomParam of its own"
            raise self.refusal("it is not affine in the random data", remedy)
        features = np.column_stack([rows.feature_offsets, mixing[:, primitives].toarray()])
        count = 1 + len(primitives)
        return entries, rows.instantiate(features, np.arange(count), np.full(count, row))

    def _add_sources(self, param: RandomParamInfo, columns: list[int]) -> tuple[Floats, Floats]:
        """Add the sources behind some entries of a RandomParam.

        Returns:
            The offsets and the loadings, such that the entries are `offsets + new sources @ loadings`.
        """
        if isinstance(param.law, Independent):
            self.sources += [param.law.marginals[column] for column in columns]
            self.labels += [param.label(column) for column in columns]
            return np.zeros(len(columns)), np.eye(len(columns))
        title = f"RandomParam '{param.name}'"
        if param.law is None:
            raise self.refusal(f"{title} has samples but no distribution", "Declare it with distribution=")
        if not isinstance(param.law, Multivariate) or param.law.normal is None:
            raise self.refusal(
                f"{title} is neither independent nor normal", "Write it with independent params"
            )
        mean, covariance = param.law.normal
        variances, axes = np.linalg.eigh(covariance[np.ix_(columns, columns)])
        is_significant = variances > tol.NOISE / 10 * variances.max()
        loadings = (axes * np.sqrt(np.maximum(variances, 0))).T[is_significant]
        self.sources += [Marginal(scipy.stats.norm)] * len(loadings)
        self.labels += [param.name] * len(loadings)
        return mean[columns], loadings

    def refusal(self, cause: str, remedy: str) -> Refusal:
        """Return the error for a row that cannot be approximated."""
        return Refusal(f"cannot rewrite '{self._name}': {cause}", f"{remedy}.")

    def standardised(self, centres: list[float], units: list[float]) -> tuple[Functions, Functions]:
        """Return the base and the slopes in terms of the sources `(source - centre) / unit`."""
        base = self.parts.weighted_sum(np.array([1.0, *centres]))
        slopes = self.parts.take(1 + np.arange(len(units))).scaled(np.array(units))
        return base, slopes

    def normal_moments(self) -> tuple[Functions, Functions]:
        """Return a normal row's mean, and functions whose norm is its standard deviation."""
        for source, label in zip(self.sources, self.labels, strict=True):
            if source.name != "norm":
                cause = f"RandomParam '{label}' is {source.name}, not normal"
                raise self.refusal(cause, "Try chance.bernstein")
        deviations = [source.scale for source in self.sources]
        mean, slopes = self.standardised([source.loc for source in self.sources], deviations)
        return mean, slopes.take(np.flatnonzero(deviations))
