"""Plots of results, on Matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from typing import Any

import numpy as np

from ..core import ModelError
from ..core.arguments import one_of, share, whole_number
from ..core.errors import library
from .evaluation import Distribution, Evaluation


def _axes(ax: Any, x: str, y: str) -> Any:
    if ax is None:
        pyplot = library("matplotlib.pyplot", "Plotting", "Run `pip install matplotlib`.")
        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(alpha=0.3)
    ax.ticklabel_format(useOffset=False)
    return ax


def _part(results: Any, name: str, remedy: str) -> Any:
    found = getattr(getattr(results, "report", results), name, None)
    if not found:
        raise ModelError(f"These results have no {name} to plot. {remedy}")
    return found


def plot_tradeoff(results: Any, ax: Any = None) -> Any:
    """The objective against the least reliability, along the path of `pnd`."""
    remedy = "Pass what SolverFactory('pnd').solve returned for a model with a ChanceConstraint."
    path = _part(results, "path", remedy)
    _part(path[0], "reliability", remedy)
    ax = _axes(ax, "reliability", "objective")
    for name, label in (("reliability", "in sample"), ("validation", "held out")):
        if getattr(path[0], name):
            shares = [min(getattr(point, name).values()) for point in path]
            ax.plot(shares, [point.objective for point in path], marker="o", markersize=3, label=label)
    ax.legend()
    return ax


def plot_distribution(outcomes: Any, level: float = 0.95, tail: str | None = None, ax: Any = None) -> Any:
    """A histogram with the mean, the VaR and the CVaR.

    Args:
        outcomes: What `evaluate` returned, its `objective`, or one value per equally likely scenario.
        tail: "upper" or "lower". By default the bad one for an evaluation, and else the upper.
    """
    level = share(level, "level")
    one_of(tail, "tail", (None, "upper", "lower"))
    outcomes = outcomes.objective if isinstance(outcomes, Evaluation) else outcomes
    if not isinstance(outcomes, Distribution):
        values = np.asarray(outcomes)
        if values.ndim != 1 or not len(values) or values.dtype.kind not in "fiub":
            raise ModelError(
                "There is no outcome to plot. Pass evaluate(model) for a model with an objective, or "
                "scenario_values(expression) for one number per scenario."
            )
        outcomes = Distribution(values.astype(float), None)
    sign = outcomes.sense if tail is None else 1 if tail == "upper" else -1
    losses = Distribution(
        np.where(np.isfinite(outcomes.values), sign * outcomes.values, np.inf), outcomes.weights
    )
    finite = np.isfinite(losses.values)
    weights = np.full(len(finite), 1 / len(finite)) if losses.weights is None else losses.weights
    ax = _axes(ax, "outcome", "probability")
    ax.hist(
        sign * losses.values[finite], min(int(len(finite) ** 0.5) + 5, 80), weights=weights[finite], alpha=0.6
    )
    marks = {
        "mean": losses.mean,
        f"{100 * level:g}% VaR": losses.quantile(level),
        f"{100 * level:g}% CVaR": losses.cvar(level),
    }
    for (name, value), colour, style in zip(
        marks.items(), ("black", "C1", "C3"), (":", "--", "-"), strict=True
    ):
        at = sign * value if math.isfinite(value) else math.nan
        ax.axvline(at, color=colour, linestyle=style, label=f"{name}: {sign * value:.5g}")
    ax.legend(title=None if finite.all() else f"no value in {weights[~finite].sum():.2%}")
    return ax


def plot_failures(evaluation: Any, most: int = 10, ax: Any = None) -> Any:
    """The rows that fail most often, from what `evaluate` returned."""
    if not isinstance(evaluation, Evaluation):
        raise ModelError(
            f"plot_failures takes what evaluate(model) returns, not {type(evaluation).__name__}."
        )
    rows = [item for c in evaluation.constraints.values() for item in c.failing_rows.items()]
    rows = sorted(rows, key=lambda item: -item[1])[: whole_number(most, "most", 1)][::-1]
    ax = _axes(ax, "probability of failing", "")
    ax.bar_label(
        ax.barh(range(len(rows)), [p for _, p in rows], tick_label=[name for name, _ in rows]),
        fmt="%.3g",
        padding=3,
    )
    ax.grid(False, axis="y")
    ax.margins(x=0.15)
    if not rows:
        ax.text(0.5, 0.5, "no row fails", ha="center", transform=ax.transAxes)
    return ax


def plot_bounds(results: Any, ax: Any = None) -> Any:
    """The best objective and the proven bound over time."""
    progress = _part(results, "progress", "Pass what a pyomo_chance solver's solve returned.")
    ax = _axes(ax, "seconds", "objective")
    for name, label in (("objective", "best answer"), ("bound", "proven bound")):
        points = [(p.seconds, getattr(p, name)) for p in progress if math.isfinite(getattr(p, name))]
        if points:
            ax.step(
                *zip(*points, strict=True),
                where="post",
                marker="." if len(points) < 50 else None,
                label=label,
            )
    ax.set_xlim(left=0)
    for first in [p for p in progress if 0 < abs(p.objective - p.bound) < math.inf][:1]:
        # The earliest bounds are often so weak that they would flatten the rest.
        (low, high), gap = ax.get_ylim(), abs(first.objective - first.bound)
        ends = sorted((first.objective, first.bound))
        ax.set_ylim(max(low, ends[0] - gap), min(high, ends[1] + gap))
    if ax.lines:
        ax.legend()
    return ax


def plot_paths(values: Any, ax: Any = None) -> Any:
    """A fan chart: the median over the paths, and the bands that hold 50%, 80% and 98% of them.

    Args:
        values: A row for each path and a column for each stage, such as `simulation[m.month[:].held]`.
    """
    array = np.asarray(values)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "fiub":
        raise ModelError(
            "plot_paths takes a row for each path and a column for each stage. Pass something like "
            "simulate(model)[model.month[:].held]."
        )
    ax, array = _axes(ax, "stage", "value"), np.ma.masked_invalid(array.astype(float))
    stages = np.flatnonzero(array.count(axis=0))
    levels = np.nanquantile(array.filled(np.nan)[:, stages], [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99], axis=0)
    (median,) = ax.plot(stages, levels[3], label="median")
    for k, label in enumerate(("98%", "80%", "50%")):
        ax.fill_between(
            stages,
            levels[k],
            levels[-1 - k],
            color=median.get_color(),
            alpha=0.12 + 0.08 * k,
            lw=0,
            label=label,
        )
    ax.legend()
    return ax
