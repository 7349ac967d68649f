"""Each plot shows the numbers it is given."""

import asset_allocation
import farmer
import matplotlib
import numpy as np
import pytest
from helpers import solve
from matplotlib import pyplot
from problems import case

from pyomo_chance import ModelError, evaluate, plot_bounds, plot_distribution, plot_failures, plot_tradeoff

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_tradeoff():
    returns = asset_allocation.sample_returns(4000, 5)
    results = solve(asset_allocation.build(returns[:1000]), validation={"r": returns[1000:]})
    inside, held_out = plot_tradeoff(results).lines
    assert list(inside.get_ydata()) == [point.objective for point in results.report.path]
    assert list(held_out.get_xdata()) == [point.validation["safe"] for point in results.report.path]


def test_distribution_marks_the_bad_tail():
    """The farmer maximises a profit, so the bad tail of that model is the lower one."""

    def marks(ax):
        return [line.get_xdata()[0] for line in ax.lines]

    values = np.arange(1.0, 101)
    assert marks(plot_distribution(values, 0.9)) == pytest.approx([50.5, 90, 95.5])
    assert marks(plot_distribution(values, 0.9, tail="lower")) == pytest.approx([50.5, 11, 5.5])
    m = farmer.build()
    solve(m, "gbd")
    ax = plot_distribution(evaluate(m), 0.9)
    assert marks(ax) == pytest.approx([108390, 48820, 48820])
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_failures_and_bounds():
    m = case("joint rows").model()
    results = solve(m, "branch_cut")
    evaluation = evaluate(m)
    ax = plot_failures(evaluation)
    rows = evaluation["part[0].rows"].failing_rows
    assert {
        label.get_text(): bar.get_width() for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    } == rows
    assert [line.get_ydata()[-1] for line in plot_bounds(results).lines] == [
        results.report.objective,
        results.report.bound,
    ]


@pytest.mark.parametrize("plot", [plot_tradeoff, plot_distribution, plot_failures, plot_bounds])
def test_the_wrong_argument_is_explained(plot):
    with pytest.raises(ModelError, match=r"Pass|takes"):
        plot("results")
