"""The test of whether a lower bound proves a solution optimal."""

import math

from hypothesis import given, strategies as st

from pyomo_chance.core.gap import cutoff, gap_closed, tree_gap_closed


@given(cost=st.floats(1, 1e9), sign=st.sampled_from([-1, 1]), gap=st.floats(1e-6, 0.1))
def test_the_gap_is_relative_to_the_cost_whatever_its_sign(cost, sign, gap):
    assert gap_closed(sign * cost, sign * cost - 0.99 * gap * cost, gap)
    assert not gap_closed(sign * cost, sign * cost - 1.01 * gap * cost, gap)
    assert not tree_gap_closed(sign * cost, sign * cost - 1.2 * gap * cost, gap)


def test_nothing_is_proven_without_a_solution_or_without_a_bound():
    assert not gap_closed(math.inf, math.inf, 0.1)
    assert not gap_closed(1.0, -math.inf, 0.1)
    assert cutoff(math.inf, 0.1) == math.inf
