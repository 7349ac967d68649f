"""`simulate`, against a policy that is known in closed form."""

import matplotlib.figure
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import printed, solve
from multistage import Inventory

from pyomo_chance import ModelError, RandomParam, StageBlock, expectation, plot_bounds, plot_paths, simulate


def store(stages=20):
    """At most 5 can be made in a day, and holding costs, so the best policy makes what is needed."""

    def day(b, t):
        b.need = RandomParam(samples=[1, 2, 4])
        b.make = pyo.Var(bounds=(0, 5))
        b.held = pyo.Var(bounds=(0, 9))
        before = b.parent_component()[t - 1].held if t else 0
        b.balance = pyo.Constraint(expr=b.held == before + b.make - b.need)

    m = pyo.ConcreteModel()
    m.day = StageBlock(range(stages), rule=day, probabilities={1: [0, 0.5, 0.5]})
    m.cost = pyo.Objective(expr=7 + expectation(sum(3 * b.make + b.held for b in m.day.values())))
    return m


@pytest.fixture(scope="module")
def solved():
    m = store()
    solve(m, "sddp")
    return m


def test_drawn_paths(solved):
    """Each path makes what it needs, and the seed decides the paths."""
    before = printed(solved)
    paths = simulate(solved, size=400, seed=0)
    needs = paths[solved.day[:].need]
    assert needs.shape == (400, 20)
    assert set(needs[:, 1]) == {2, 4}
    assert paths[solved.day[7].make] == pytest.approx(needs[:, 7])
    assert paths.objective.values == pytest.approx(7 + 3 * needs.sum(axis=1))
    assert paths[solved.cost] == pytest.approx(paths.objective.values)
    assert paths[solved.day[2].make >= 3].tolist() == (needs[:, 2] == 4).tolist()
    assert paths.interval[0] < 7 + 3 * (19 * 7 / 3 + 3) < paths.interval[1] < paths.interval[0] + 6
    assert (
        simulate(solved, 400, seed=0).objective.mean
        == paths.objective.mean
        != simulate(solved, 400, 1).objective.mean
    )
    assert printed(solved) == before


def test_history_with_a_path_that_fails(solved):
    history = np.full((3, 20), 2.5)
    history[1, 12] = 6
    paths = simulate(solved, samples={"need": history})
    assert (paths.size, paths.failures, paths.failed_at) == (3, 1, [None, 12, None])
    assert paths.objective.values == pytest.approx([157, np.inf, 157])
    assert paths[solved.day[:].make][1] == pytest.approx([2.5] * 12 + [np.nan] * 8, nan_ok=True)
    assert "no feasible decision on 1 of them" in repr(paths)


def test_a_markov_chain_on_its_own_outcomes_as_history():
    case = Inventory(7, 4, "dc", markov=True, lag=True, sense=-1)
    m = case.model()
    solve(m, "sddp")
    drawn = simulate(m, 300, seed=0)
    assert drawn.interval[0] <= case.optimum() <= drawn.interval[1]
    again = simulate(
        m, samples={name: drawn[[b.component(name) for b in m.stage.values()]] for name in "dc"}, workers=2
    )
    assert again.objective.values == pytest.approx(drawn.objective.values)
    assert drawn[m.capacity] == pytest.approx(m.capacity.value)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"demand": np.ones((2, 20))}, "Pass {'need': array}"),
        ({"need": np.ones((2, 19))}, r"shape \(2, 19\).*20 stages"),
        ({"need": np.full((2, 20), np.nan)}, r"In samples=.*day\[0\].need"),
    ],
)
def test_bad_history(solved, samples, message):
    with pytest.raises(ModelError, match=message):
        simulate(solved, samples=samples)


def test_it_needs_a_policy_that_fits():
    m = store(3)
    solve(m, "extensive")
    with pytest.raises(ModelError, match=r"'day' has no policy.*sddp"):
        simulate(m)
    solve(m, "sddp")
    m.day[1].more = pyo.Var(bounds=(0, 1))
    m.day[1].row = pyo.Constraint(expr=m.day[1].more <= m.day[1].make)
    with pytest.raises(ModelError, match="other variables"):
        simulate(m)


def test_plots(solved):
    """The fan chart shows the median of the paths, and the plot of the bounds ends at the reported one."""
    paths = simulate(solved, 50, seed=0)
    ax = matplotlib.figure.Figure().subplots()
    made = paths[solved.day[:].make]
    assert plot_paths(made, ax).lines[0].get_ydata() == pytest.approx(np.median(made, axis=0))
    assert len(ax.collections) == 3
    with pytest.raises(ModelError, match="a row for each path"):
        plot_paths(paths)
    results = solve(store(), "sddp")
    assert (
        plot_bounds(results, matplotlib.figure.Figure().subplots()).lines[-1].get_ydata()[-1]
        == results.report.bound
    )


@pytest.mark.parametrize("seed", [-1, 1.5, "one", [1, -1]])
def test_a_bad_seed_is_refused(solved, seed):
    with pytest.raises(ModelError, match=r"seed must be an integer .* seed=0"):
        simulate(solved, size=2, seed=seed)


def test_every_seed_of_numpy_is_valid(solved):
    expected = simulate(solved, size=3, seed=1).objective.values
    for seed in (True, [1], np.random.SeedSequence(1), np.random.PCG64(1), np.random.default_rng(1)):
        assert np.array_equal(simulate(solved, size=3, seed=seed).objective.values, expected)
