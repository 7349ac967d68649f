"""The Bernstein approximation (4.5.16) as a convex problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Ints, Refusal, tolerances as tol
from ...program import Atoms, Functions, Problem, Program, RandomConstraint, Terms
from ...program.forms import Forms
from ...program.requirements import require_single_stage
from .affine import AffineRow
from .envelopes import Envelope, envelope

_SPARE = 1e-4
"""The share of a row's risk that covers the tails cut off lognormals."""
_LEAST_SCALE = tol.SIMPLEX


def _atoms() -> tuple[Atoms, Atoms]:
    """`t * exp((v * z - w) / t)` in the variables (z, w, t), and `z^2 / t` in (z, t)."""
    forms = Forms()
    z, w, t = (forms.of(forms.graph.node("var", (), j)) for j in range(3))
    v, inverse = forms.of(forms.graph.node("data", (), (0, 0))), forms.power(t, forms.constant(-1.0))
    exponent = forms.multiply(forms.subtract(forms.multiply(v, z), w), inverse)
    finite = forms.multiply(t, forms.apply("exp", exponent))
    normal = forms.multiply(forms.multiply(z, z), inverse)
    return Atoms([forms.node(finite)]), Atoms([forms.node(normal)])


_FINITE, _NORMAL = _atoms()


@dataclass(frozen=True)
class _Link:
    """Where a row's risk level enters: `-log(level) * x[column]` in `row`."""

    row: int
    column: int
    chance: int
    share: float
    lost: float


class Approximation:
    """For each row there is a scale t > 0, and for each source j its slope z_j and a bound w_j
    on `t * log E exp(source_j * z_j / t)`. Then `base + sum of w_j - t * log(risk) <= 0`.

    Attributes:
        origins: The chance constraint and row behind each row that was added to the core.
    """

    def __init__(self, program: Program) -> None:
        require_single_stage(program)
        self._problem = program.core
        self._links: list[_Link] = []
        self.origins: list[tuple[RandomConstraint, int]] = []
        for index, chance in enumerate(program.chances):
            if chance.probability == 1:
                cause = (
                    f"needs some risk to work with, but ChanceConstraint '{chance.name}' has probability 1"
                )
                raise Refusal(cause, "Lower it.")
            for row in range(len(chance.rows)):
                before = len(self._problem.rows)
                self._add(
                    AffineRow(program, chance, row), index, 1 / len(chance.rows), 1 - chance.probability
                )
                self.origins += [(chance, row)] * (len(self._problem.rows) - before)

    def problem(self, risks: Sequence[float]) -> Problem:
        """The approximation with this risk level for each chance constraint."""
        rows, links = self._problem.rows, self._links
        levels = [max(risks[k.chance] * k.share - k.lost, tol.TINY) for k in links]
        at = ([k.row for k in links], [k.column for k in links])
        penalties = sp.csr_array(([-math.log(level) for level in levels], at), shape=rows.linear.shape)
        return replace(self._problem, rows=rows.plus(penalties))

    def _add(self, row: AffineRow, chance: int, share: float, risk: float) -> None:
        count = len(row.sources)
        envelopes = [_envelope(row, j, _SPARE * risk * share / count) for j in range(count)]
        base, slopes = row.standardised([e.centre for e in envelopes], [e.unit for e in envelopes])
        curved = slopes.nonlinear_rows
        for j in (j for j in np.flatnonzero(curved) if not envelopes[j].sign):
            raise row.refusal(
                f"RandomParam '{row.labels[j]}' takes both signs and multiplies a nonlinear function",
                "Give that function a variable of its own",
            )
        # Everything is measured in a typical slope, so that t is near one.
        scale = float(np.abs(np.append(slopes.coefficient_sizes[1], slopes.constant)).max(initial=0.0)) or 1.0
        t = self._problem.width
        z, w = t + 1 + np.arange(count), t + 1 + count + np.arange(count)
        width = t + 1 + 2 * count
        problem = self._problem.with_columns(1, _LEAST_SCALE, np.inf).with_columns(2 * count, -np.inf, np.inf)
        signs = np.where(curved, [e.sign for e in envelopes], 1.0)
        definitions = slopes.scaled(signs / scale).plus_column(z, -signs, width)
        problem = problem.with_rows(definitions, np.where(curved, -np.inf, 0.0))
        problem = problem.with_rows(_cumulant_rows(envelopes, z, w, t, width))

        # The centres go with z, which for a nonlinear slope is only a bound on it.
        centres, units = np.array([(e.centre, e.unit) for e in envelopes]).reshape(-1, 2).T
        ratios = np.divide(centres, units, out=np.zeros(count), where=curved & (units != 0))
        if curved.any():
            base, _ = row.standardised(np.where(ratios, 0.0, centres).tolist(), [0.0] * count)
        added = np.concatenate([np.zeros(t + 1), ratios, np.ones(count)])
        total = base.scaled(np.array([1 / scale])).plus(sp.csr_array(added[None, :]))
        self._links.append(_Link(len(problem.rows), t, chance, share, sum(e.lost for e in envelopes)))
        self._problem = problem.with_rows(total)


def _envelope(row: AffineRow, index: int, spare: float) -> Envelope:
    found = envelope(row.sources[index], spare)
    if found is None:
        raise row.refusal(
            f"RandomParam '{row.labels[index]}' is {row.sources[index].name}, "
            "which has no usable moment generating function",
            "Use normal, uniform, finite discrete or lognormal data",
        )
    return found


def _cumulant_rows(envelopes: Sequence[Envelope], z: Ints, w: Ints, t: int, width: int) -> Functions:
    """`z^2 / (2 t) <= w` for a normal source; `sum of p * t * exp((v * z - w) / t) <= t` for a finite one."""
    normal = np.array([e.values is None for e in envelopes])
    count, terms = len(envelopes), []
    linear = sp.csr_array((-np.ones(count), (np.arange(count), np.where(normal, w, t))), shape=(count, width))
    if normal.any():
        j = np.flatnonzero(normal)
        columns = np.array([z[j], 0 * j + t])
        terms.append(Terms(_NORMAL, j, 0 * j, np.full(len(j), 0.5), np.zeros((0, len(j))), columns))
    finite: list[Any] = [(j, e.values, e.weights) for j, e in enumerate(envelopes) if e.values is not None]
    if finite:
        j = np.concatenate([np.full(len(values), k) for k, values, _ in finite])
        values, weights = np.concatenate([f[1] for f in finite]), np.concatenate([f[2] for f in finite])
        terms.append(Terms(_FINITE, j, 0 * j, weights, values[None, :], np.array([z[j], w[j], 0 * j + t])))
    return Functions(np.zeros(count), linear, tuple(terms))
