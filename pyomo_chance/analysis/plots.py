"""Plots of results. Matplotlib is optional, so it is imported only when a figure is needed."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core import ModelError, Progress, Report
from ..core.arguments import check_choice, check_integer, check_probability
from ..core.errors import import_optional
from .evaluation import Distribution, Evaluation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pyomo.contrib.solver.common.results import Results
    from pyomo.opt import SolverResults


def plot_tradeoff(results: SolverResults | Results | Report, ax: Axes | None = None) -> Axes:
    """Plot the objective against the reliability, as the solver `pnd` discards more and more scenarios.

    One line has the reliability in the model's scenarios. If the solve had `validation=`, another has it
    in the held-out ones. Of several chance constraints, the lowest reliability is shown.

    Args:
        results: What `SolverFactory("pnd").solve` returned, or its `report`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: If these are not results of `pnd` for a model with a ChanceConstraint.
        SolverUnavailableError: If Matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import ChanceConstraint, RandomParam, plot_tradeoff
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
        >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.6)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> ax = plot_tradeoff(pyo.SolverFactory("pnd").solve(m, rule="greedy"))
        >>> ax.lines[0].get_xydata().round(6).tolist()
        [[1.0, 50.0], [0.8, 40.0], [0.6, 30.0]]
    """
    remedy = "Pass what SolverFactory('pnd').solve returned for a model with a ChanceConstraint."
    path = _required_field(results, "path", remedy)
    _required_field(path[0], "reliability", remedy)
    objectives = [point.objective for point in path]

    ax = _prepare_axes(ax, xlabel="reliability", ylabel="objective")
    for field, label in (("reliability", "in sample"), ("validation", "held out")):
        if getattr(path[0], field):
            reliabilities = [min(getattr(point, field).values()) for point in path]
            ax.plot(reliabilities, objectives, marker="o", markersize=3, label=label)
    ax.legend()
    return ax


def plot_distribution(
    outcomes: Evaluation | Distribution | ArrayLike,
    level: float = 0.95,
    tail: Literal["upper", "lower"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a histogram of outcomes, with lines at their mean, their VaR and their CVaR.

    An outcome that is NaN or infinite has no bar. It counts as infinitely far out in the tail, and the
    legend gives the probability of such outcomes.

    Args:
        outcomes: What `evaluate` returned, the `objective` of an evaluation or a simulation, or one value
            per equally likely scenario.
        level: The level of the VaR and the CVaR, a number near one.
        tail: "upper" or "lower". By default it is the bad tail of an objective, and else the upper one.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: If there is not one number per scenario, or if `level` or `tail` is invalid.
        SolverUnavailableError: If Matplotlib is not installed.

    Example:
        >>> from pyomo_chance import plot_distribution
        >>> ax = plot_distribution(range(1, 101), level=0.9)
        >>> [line.get_label() for line in ax.lines]
        ['mean: 50.5', '90% VaR: 90', '90% CVaR: 95.5']
    """
    level = check_probability(level, "level")
    check_choice(tail, "tail", (None, "upper", "lower"))
    distribution = _as_distribution(outcomes)
    # The losses are the outcomes times this sign, so that the chosen tail is their upper one.
    sign = {"upper": 1, "lower": -1, None: distribution.sense}[tail]
    is_finite = np.isfinite(distribution.values)
    losses = Distribution(np.where(is_finite, sign * distribution.values, np.inf), distribution.weights)
    num_scenarios = len(is_finite)
    weights = distribution.weights
    if weights is None:
        weights = np.full(num_scenarios, 1 / num_scenarios)

    ax = _prepare_axes(ax, xlabel="outcome", ylabel="probability")
    num_bins = min(int(num_scenarios**0.5) + 5, 80)
    ax.hist(distribution.values[is_finite], num_bins, weights=weights[is_finite], alpha=0.6)
    _mark(ax, "mean", sign * losses.mean, colour="black", style=":")
    _mark(ax, f"{100 * level:g}% VaR", sign * losses.quantile(level), colour="C1", style="--")
    _mark(ax, f"{100 * level:g}% CVaR", sign * losses.cvar(level), colour="C3", style="-")
    if is_finite.all():
        ax.legend()
    else:
        ax.legend(title=f"no value in {weights[~is_finite].sum():.2%}")
    return ax


def plot_failures(evaluation: Evaluation, most: int = 10, ax: Axes | None = None) -> Axes:
    """Plot a bar for each of the constraints that fail most often, with the worst at the top.

    Args:
        evaluation: What `evaluate` returned.
        most: The maximum number of bars.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: If `evaluation` is something else, or if `most` is not a positive integer.
        SolverUnavailableError: If Matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, evaluate, plot_failures
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=35)
        >>> m.demand = RandomParam(samples=[10, 20, 30, 40])
        >>> m.served = pyo.Constraint(expr=m.stock >= m.demand)
        >>> ax = plot_failures(evaluate(m))
        >>> ax.get_yticklabels()[0].get_text(), float(ax.patches[0].get_width())
        ('served', 0.25)
    """
    if not isinstance(evaluation, Evaluation):
        raise ModelError(
            f"plot_failures takes what evaluate(model) returns, not {type(evaluation).__name__}."
        )
    max_bars = check_integer(most, "most", 1)
    failures: list[tuple[str, float]] = []
    for result in evaluation.constraints.values():
        failures += result.failing_rows.items()
    worst = sorted(failures, key=lambda failure: -failure[1])[:max_bars]
    worst.reverse()  # Matplotlib draws the first bar at the bottom.
    names = [name for name, _ in worst]
    probabilities = [probability for _, probability in worst]

    ax = _prepare_axes(ax, xlabel="probability of failing", ylabel="")
    bars = ax.barh(range(len(worst)), probabilities, tick_label=names)
    ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.grid(False, axis="y")
    ax.margins(x=0.15)
    if not worst:
        ax.text(0.5, 0.5, "no constraint fails", ha="center", transform=ax.transAxes)
    return ax


def plot_bounds(results: SolverResults | Results | Report, ax: Axes | None = None) -> Axes:
    """Plot the objective of the best solution and the proven bound over the time of a solve.

    Args:
        results: What the `solve` of any pyomo_chance solver returned, or its `report`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: If these are not the results of a pyomo_chance solver.
        SolverUnavailableError: If Matplotlib is not installed.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, plot_bounds
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, None))
        >>> m.demand = RandomParam(samples=[10, 20, 30])
        >>> m.served = pyo.Constraint(expr=m.stock >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> ax = plot_bounds(pyo.SolverFactory("extensive").solve(m))
        >>> {line.get_label(): round(line.get_ydata()[-1]) for line in ax.lines}
        {'best solution': 30, 'proven bound': 30}
    """
    progress = _required_field(results, "progress", "Pass what a pyomo_chance solver's solve returned.")
    ax = _prepare_axes(ax, xlabel="seconds", ylabel="objective")
    for field, label in (("objective", "best solution"), ("bound", "proven bound")):
        points = [point for point in progress if math.isfinite(getattr(point, field))]
        if points:
            seconds = [point.seconds for point in points]
            values = [getattr(point, field) for point in points]
            marker = "." if len(points) < 50 else None
            ax.step(seconds, values, where="post", marker=marker, label=label)
    ax.set_xlim(left=0)
    _zoom_to_first_gap(ax, progress)
    if ax.lines:
        ax.legend()
    return ax


def plot_paths(values: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot a fan chart: the median over the paths, and the bands that hold 50%, 80% and 98% of them.

    Args:
        values: A row for each path and a column for each stage, such as `simulation[m.month[:].held]`.
            Values that are NaN or infinite are left out.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ModelError: If the values are not a two-dimensional array of numbers.
        SolverUnavailableError: If Matplotlib is not installed.

    Example:
        >>> from pyomo_chance import plot_paths
        >>> ax = plot_paths([[0, 1, 2], [0, 2, 4], [0, 6, 9]])
        >>> median = ax.lines[0]
        >>> median.get_ydata().tolist()
        [0.0, 2.0, 4.0]
    """
    array = np.asarray(values)
    if not _has_numbers(array, ndim=2):
        raise ModelError(
            "plot_paths takes a row for each path and a column for each stage. Pass something like "
            "simulate(model)[model.month[:].held]."
        )
    ax = _prepare_axes(ax, xlabel="stage", ylabel="value")
    masked = np.ma.masked_invalid(array.astype(float))
    stages = np.flatnonzero(masked.count(axis=0))
    levels = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
    quantiles = np.nanquantile(masked.filled(np.nan)[:, stages], levels, axis=0)

    (median_line,) = ax.plot(stages, quantiles[levels.index(0.5)], label="median")
    colour = median_line.get_color()
    # Band k lies between the k-th quantiles from either end. The inner bands are darker.
    for k, label in enumerate(("98%", "80%", "50%")):
        opacity = 0.12 + 0.08 * k
        ax.fill_between(
            stages, quantiles[k], quantiles[-1 - k], color=colour, alpha=opacity, lw=0, label=label
        )
    ax.legend()
    return ax


def _prepare_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Give the axes, or those of a new figure, their labels and the style that all plots share."""
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "Plotting", "Run `pip install matplotlib`.")
        _, ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(alpha=0.3)
    ax.ticklabel_format(useOffset=False)
    return ax


def _required_field(results: Any, name: str, remedy: str) -> Any:
    """Return a field of a report or of the results that hold it, or raise if it is missing or empty."""
    report = getattr(results, "report", results)
    field = getattr(report, name, None)
    if not field:
        raise ModelError(f"These results have no {name} to plot. {remedy}")
    return field


def _has_numbers(array: np.ndarray, ndim: int) -> bool:
    """Return whether an array has this many axes, is not empty, and holds real numbers or booleans."""
    return array.ndim == ndim and array.size > 0 and array.dtype.kind in "fiub"


def _as_distribution(outcomes: Any) -> Distribution:
    """Convert the `outcomes` argument of `plot_distribution`."""
    if isinstance(outcomes, Evaluation):
        outcomes = outcomes.objective
    if isinstance(outcomes, Distribution):
        return outcomes
    values = np.asarray(outcomes)
    if not _has_numbers(values, ndim=1):
        raise ModelError(
            "There is no outcome to plot. Pass evaluate(model) for a model with an objective, or "
            "scenario_values(expression) for one number per scenario."
        )
    return Distribution(values.astype(float), weights=None)


def _mark(ax: Axes, name: str, value: float, colour: str, style: str) -> None:
    """Draw a vertical line at a statistic. One that is infinite appears only in the legend."""
    position = value if math.isfinite(value) else math.nan
    ax.axvline(position, color=colour, linestyle=style, label=f"{name}: {value:.5g}")


def _zoom_to_first_gap(ax: Axes, progress: list[Progress]) -> None:
    """Limit the vertical axis to the first finite gap, with as much again above and below it.

    The earliest bounds are often so weak that they would flatten the rest of the plot.
    """
    for point in progress:
        gap = abs(point.objective - point.bound)
        if 0 < gap < math.inf:
            bottom, top = ax.get_ylim()
            low, high = sorted((point.objective, point.bound))
            ax.set_ylim(max(bottom, low - gap), min(top, high + gap))
            return
