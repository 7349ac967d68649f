"""Rows that are affine in random params with known distributions: assumptions A1 and A2."""

from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from ...core import Floats, Refusal, tolerances as tol
from ...program import Functions, Program, RandomConstraint
from ...program.laws import Independent, Marginal, Multivariate, Param


class AffineRow:
    """A row as `base(x) + sum of source_j * slopes_j(x)`, (4.5.14), with independent sources.

    A multivariate normal is rewritten in terms of independent standard normals.

    Attributes:
        labels: The param entry behind each source.
    """

    def __init__(self, program: Program, chance: RandomConstraint, row: int) -> None:
        rows = chance.rows
        self._name = rows.names[row]
        origins: list[Any] = [(k, j) for k in rows.whole for j in range(len(program.params[k].keys))]
        origins += [node.value if node.op == "data" else None for node in rows.derived.roots]
        terms = slice(rows.starts[row], rows.starts[row + 1])
        mixing = sp.csr_array(rows.mixing)
        used = np.unique(mixing[rows.feature[terms]].indices)
        if (rows.factor[terms] >= rows.first_mixed).any() or any(origins[p] is None for p in used):
            remedy = "Make the nonlinear function a RandomParam of its own"
            raise self.refusal("it is not affine in the random data", remedy)
        features = np.column_stack([rows.offsets, mixing[:, used].toarray()])
        parts = rows.instantiate(features, np.arange(1 + len(used)), np.full(1 + len(used), row))

        # Each output row is a combination of the constant part and the entries' slopes.
        combinations = [np.eye(1, 1 + len(used))[0]]
        self.sources: list[Marginal] = []
        self.labels: list[str] = []
        for k in dict.fromkeys(origins[p][0] for p in used):
            at = np.array([1 + i for i, p in enumerate(used) if origins[p][0] == k])
            columns = [origins[used[i - 1]][1] for i in at]
            combinations[0][at], loadings = self._add_sources(program.params[k], columns)
            for loading in loadings:
                combinations.append(np.zeros(1 + len(used)))
                combinations[-1][at] = loading
        self.parts = parts.combined(sp.csr_array(np.array(combinations)))

    def _add_sources(self, param: Param, columns: list[int]) -> tuple[Floats, Floats]:
        """Some entries of a param as an offset plus a loading times each new source."""
        if isinstance(param.law, Independent):
            self.sources += [param.law.marginals[j] for j in columns]
            self.labels += [param.label(j) for j in columns]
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
        loadings = (axes * np.sqrt(np.maximum(variances, 0))).T[variances > tol.NOISE / 10 * variances.max()]
        self.sources += [Marginal(scipy.stats.norm)] * len(loadings)
        self.labels += [param.name] * len(loadings)
        return mean[columns], loadings

    def refusal(self, cause: str, remedy: str) -> Refusal:
        return Refusal(f"cannot rewrite '{self._name}': {cause}", f"{remedy}.")

    def standardised(self, centres: list[float], units: list[float]) -> tuple[Functions, Functions]:
        """The base and slopes for the sources `(source - centre) / unit`."""
        slopes = self.parts.take(1 + np.arange(len(units))).scaled(np.array(units))
        return self.parts.total(np.array([1.0, *centres])), slopes

    def normal_moments(self) -> tuple[Functions, Functions]:
        """The row's mean, and functions whose norm is its standard deviation."""
        for source, label in zip(self.sources, self.labels, strict=True):
            if source.name != "norm":
                cause = f"RandomParam '{label}' is {source.name}, not normal"
                raise self.refusal(cause, "Try chance.bernstein")
        mean, slopes = self.standardised([s.loc for s in self.sources], [s.scale for s in self.sources])
        return mean, slopes.take(np.flatnonzero([s.scale for s in self.sources]))
