"""The argument `solver` of `stochastic_value`."""

import pyomo.environ as pyo
import pytest
from helpers import newsvendor

from pyomo_chance import ModelError, stochastic_value


@pytest.mark.parametrize("solver", ["gdb", "highs", "glpk", 3, ["gbd"]])
def test_another_solver_is_refused(solver):
    with pytest.raises(ModelError, match=r"solver=.* is not the name of a pyomo_chance solver. Pass .*gbd"):
        stochastic_value(newsvendor(), solver)


@pytest.mark.parametrize("solver", [None, "", "chance", "extensive"])
def test_the_default_and_our_own_names_are_valid(solver):
    assert stochastic_value(newsvendor(), solver).evpi == pytest.approx(stochastic_value(newsvendor()).evpi)


def test_a_solver_that_the_user_has_registered_is_valid():
    class Wrapper:
        def solve(self, model, **options):
            return pyo.SolverFactory("extensive").solve(model, **options)

    pyo.SolverFactory.register("wrapper")(Wrapper)
    try:
        value = stochastic_value(newsvendor(), "wrapper")
    finally:
        pyo.SolverFactory.unregister("wrapper")
    assert value.evpi == pytest.approx(stochastic_value(newsvendor()).evpi)
