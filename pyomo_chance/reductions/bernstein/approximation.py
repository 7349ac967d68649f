"""The Bernstein approximation of chance constraints as a convex problem, (4.5.16) of Kudela's thesis.

A row `base(x) + sum of source_j * slope_j(x) <= 0` fails with at most a given risk if, for some t > 0,

    base(x) + sum of w_j - t * log(risk) <= 0,  where  w_j >= t * log E exp(source_j * z_j / t)

and z_j is slope_j(x). So each row gets the new columns t, z and w. The rows of a joint chance constraint
share its risk equally.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Ints, Refusal, tolerances as tol
from ...program import Atoms, Functions, NonlinearTerms, Problem, Program, RandomConstraint
from ...program.forms import FormAlgebra
from ...program.requirements import require_single_stage
from .affine import AffineRow
from .envelopes import Envelope, envelope

# This share of a row's risk covers the tails that are cut off its lognormal sources.
RISK_SHARE_FOR_TAILS = 1e-4


def _cumulant_atoms() -> tuple[Atoms, Atoms]:
    """Build `t * exp((v * z - w) / t)` in (z, w, t) with the datum v, and `z^2 / t` in (z, t)."""
    forms = FormAlgebra()
    z = forms.from_node(forms.graph.node("var", (), 0))
    w = forms.from_node(forms.graph.node("var", (), 1))
    t = forms.from_node(forms.graph.node("var", (), 2))
    v = forms.from_node(forms.graph.node("data", (), (0, 0)))
    inverse = forms.power(t, forms.constant(-1.0))
    exponent = forms.multiply(forms.subtract(forms.multiply(v, z), w), inverse)
    finite = forms.multiply(t, forms.apply("exp", exponent))
    normal = forms.multiply(forms.multiply(z, z), inverse)
    return Atoms([forms.to_node(finite)]), Atoms([forms.to_node(normal)])


FINITE_ATOM, NORMAL_ATOM = _cumulant_atoms()


@dataclass(frozen=True)
class _RiskTerm:
    """The place of one term `-t * log(risk)`, which changes with the risk level.

    Attributes:
        row: The row of the problem that has it.
        column: The column of t.
        chance: The position of the chance constraint.
        share: This row's share of that constraint's risk.
        lost: The part of the row's risk that covers cut-off tails.
    """

    row: int
    column: int
    chance: int
    share: float
    lost: float


class Approximation:
    """The approximation of all chance constraints of a program, for any risk levels.

    Attributes:
        origins: The chance constraint and its row behind each row that was added to the core.
    """

    def __init__(self, program: Program) -> None:
        require_single_stage(program)
        self._problem = program.core
        self._risk_terms: list[_RiskTerm] = []
        self.origins: list[tuple[RandomConstraint, int]] = []
        for position, chance in enumerate(program.chances):
            if chance.probability == 1:
                cause = (
                    f"needs some risk to work with, but ChanceConstraint '{chance.name}' has probability 1"
                )
                raise Refusal(cause, "Lower it.")
            share = 1 / len(chance.rows)
            for row in range(len(chance.rows)):
                rows_before = len(self._problem.rows)
                self._add_row(AffineRow(program, chance, row), position, share, 1 - chance.probability)
                self.origins += [(chance, row)] * (len(self._problem.rows) - rows_before)

    def problem(self, risks: Sequence[float]) -> Problem:
        """Return the convex problem with this risk level for each chance constraint."""
        coefficients = []
        for term in self._risk_terms:
            risk = max(risks[term.chance] * term.share - term.lost, tol.TINY)
            coefficients.append(-math.log(risk))
        rows = [term.row for term in self._risk_terms]
        columns = [term.column for term in self._risk_terms]
        added = sp.csr_array((coefficients, (rows, columns)), shape=self._problem.rows.linear.shape)
        return replace(self._problem, rows=self._problem.rows.plus(added))

    def _add_row(self, row: AffineRow, chance: int, share: float, risk: float) -> None:
        """Add the columns and rows for one row of a chance constraint, except for its risk term."""
        count = len(row.sources)
        envelopes = [_envelope(row, j, RISK_SHARE_FOR_TAILS * risk * share / count) for j in range(count)]
        centres = np.array([source.centre for source in envelopes])
        units = np.array([source.unit for source in envelopes])
        base, slopes = row.standardised(centres.tolist(), units.tolist())
        is_nonlinear = slopes.nonlinear_rows
        _require_one_sign(row, envelopes, np.flatnonzero(is_nonlinear))
        # Everything is measured in a typical slope, so that t is near one.
        scale = float(np.abs(np.append(slopes.coefficient_sizes[1], slopes.constant)).max(initial=0.0))
        if not scale:
            scale = 1.0

        t = self._problem.width
        z = t + 1 + np.arange(count)
        w = z + count
        problem = self._problem.with_columns(1, tol.SIMPLEX, np.inf).with_columns(2 * count, -np.inf, np.inf)
        # z equals a linear slope. It only bounds a nonlinear one, from the side that its source's sign gives.
        signs = np.where(is_nonlinear, [source.sign for source in envelopes], 1.0)
        definitions = slopes.scaled(signs / scale).plus_column(z, -signs, problem.width)
        problem = problem.with_rows(definitions, np.where(is_nonlinear, -np.inf, 0.0))
        problem = problem.with_rows(_cumulant_rows(envelopes, z, w, t, problem.width))

        # The centre of such a source must multiply that bound too, so it moves from the base to z.
        z_coefficients = np.divide(centres, units, out=np.zeros(count), where=is_nonlinear & (units != 0))
        if is_nonlinear.any():
            base, _ = row.standardised(np.where(z_coefficients, 0.0, centres).tolist(), [0.0] * count)
        added = np.concatenate([np.zeros(t + 1), z_coefficients, np.ones(count)])
        main_row = base.scaled(np.array([1 / scale])).plus(sp.csr_array(added[None, :]))
        lost = sum(source.lost for source in envelopes)
        self._risk_terms.append(_RiskTerm(len(problem.rows), t, chance, share, lost))
        self._problem = problem.with_rows(main_row)


def _envelope(row: AffineRow, index: int, spare: float) -> Envelope:
    """Return the envelope of one of a row's sources, or refuse the row."""
    result = envelope(row.sources[index], spare)
    if result is None:
        raise row.refusal(
            f"RandomParam '{row.labels[index]}' is {row.sources[index].name}, "
            "which has no usable moment generating function",
            "Use normal, uniform, finite discrete or lognormal data",
        )
    return result


def _require_one_sign(row: AffineRow, envelopes: Sequence[Envelope], sources: Ints) -> None:
    """Refuse a nonlinear slope whose source changes sign, as their product is not convex."""
    for j in sources:
        if not envelopes[j].sign:
            raise row.refusal(
                f"RandomParam '{row.labels[j]}' takes both signs and multiplies a nonlinear function",
                "Give that function a variable of its own",
            )


def _cumulant_rows(envelopes: Sequence[Envelope], z: Ints, w: Ints, t: int, width: int) -> Functions:
    """Return the row that bounds w for each source.

    For a normal source it is `z^2 / (2 t) - w <= 0`. For one with the values v and the probabilities p it is
    `sum of p * t * exp((v * z - w) / t) - t <= 0`.
    """
    count = len(envelopes)
    is_normal = np.array([source.values is None for source in envelopes])
    subtracted = np.where(is_normal, w, t)
    linear = sp.csr_array((-np.ones(count), (np.arange(count), subtracted)), shape=(count, width))

    terms = []
    if is_normal.any():
        rows = np.flatnonzero(is_normal)
        columns = np.array([z[rows], np.full_like(rows, t)])
        no_data = np.zeros((0, len(rows)))
        terms.append(
            NonlinearTerms(NORMAL_ATOM, rows, np.zeros_like(rows), np.full(len(rows), 0.5), no_data, columns)
        )

    owners = []
    values = []
    weights = []
    for j, source in enumerate(envelopes):
        if source.values is not None and source.weights is not None:
            owners.append(np.full(len(source.values), j))
            values.append(source.values)
            weights.append(source.weights)
    if owners:
        rows = np.concatenate(owners)
        columns = np.array([z[rows], w[rows], np.full_like(rows, t)])
        data = np.concatenate(values)[None, :]
        terms.append(
            NonlinearTerms(FINITE_ATOM, rows, np.zeros_like(rows), np.concatenate(weights), data, columns)
        )
    return Functions(np.zeros(count), linear, tuple(terms))
