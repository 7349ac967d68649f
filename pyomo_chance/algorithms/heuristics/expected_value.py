"""The expected value problem and the wait-and-see value: two simplifications of a stochastic program.

The first replaces the data by their mean, and the second lets every decision wait for the data. See section
2.4 of Jakub Kůdela, "Advanced Decomposition Methods in Stochastic Convex Optimization".
"""

from dataclasses import replace

import numpy as np

from ...core import Floats
from ...engines import Settings, Solution
from ...program import Program
from ...program.check import cost_with_recourse
from ...reductions.extensive import ExtensiveForm
from ..deterministic.solving import solve_unknown_convexity
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseOptions


def solve_expected_value_problem(program: Program, settings: Settings) -> Solution:
    """Solve the model in its mean scenario. This is Kůdela's (2.4.4)."""
    in_mean_scenario = program.with_scenarios(program.scenarios.mean())
    return solve_unknown_convexity(ExtensiveForm(in_mean_scenario).problem, settings)


def expected_value_is_a_bound(program: Program) -> bool:
    """Whether Jensen's inequality makes the expected value problem's optimum a lower bound.

    For a convex program it does if the data enter linearly, and never multiply a recourse variable.
    """
    num_first_stage = program.core.width
    for rows in program.random_rows:
        if not rows.is_affine_in_data:
            return False
        # Factor 0 is the constant, so those after the first-stage variables may hold recourse variables.
        multiplies_later_factor = (rows.feature > 0) & (rows.factor > num_first_stage)
        if rows.width > num_first_stage and multiplies_later_factor.any():
            return False
    return True


def wait_and_see_cost(anticipative: Program, settings: Settings, convex: bool) -> float:
    """The mean of the scenarios' own optimal costs. This is Kůdela's (2.4.2).

    Args:
        anticipative: The program with every variable as a recourse variable.
        convex: Whether the scenarios' problems may be treated as convex.
    """
    x: Floats = np.zeros(anticipative.core.width)
    if anticipative.recourse is None:
        return anticipative.core.cost(x)
    # Without the nodes of a scenario tree, no scenario shares a decision with another.
    independent = replace(anticipative, recourse=replace(anticipative.recourse, shared_variables=()))
    evaluator = RecourseEvaluator(independent, settings, RecourseOptions(convex))
    costs = evaluator.solve(x, complete=True).costs
    return cost_with_recourse(anticipative, x, costs)
