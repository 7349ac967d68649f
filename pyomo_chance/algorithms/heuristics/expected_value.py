"""The two simpler problems beside a stochastic program, from section 2.4 of Kudela's thesis."""

from dataclasses import replace

import numpy as np

from ...core import Floats
from ...engines import Settings, Solution
from ...program import Program
from ...program.check import cost_with_recourse
from ...reductions.extensive import ExtensiveForm
from ..deterministic.solving import solve_any
from ..recourse.evaluator import RecourseEvaluator
from ..recourse.local import RecourseChoices


def expected_value(program: Program, settings: Settings) -> Solution:
    """(2.4.4): the model in its mean scenario."""
    return solve_any(ExtensiveForm(program.on(program.scenarios.mean())).problem, settings)


def expected_value_is_a_bound(program: Program) -> bool:
    """Jensen's inequality proves it if the data enter linearly and never multiply a recourse variable."""
    first = program.core.width
    return all(
        rows.is_affine_in_data
        and not ((rows.feature > 0) & (rows.factor > first) & (rows.width > first)).any()
        for rows in program.random_rows
    )


def wait_and_see(anticipative: Program, settings: Settings, convex: bool) -> float:
    """(2.4.2): the mean of the scenarios' own optima, for a program in which every variable is recourse."""
    x: Floats = np.zeros(anticipative.core.width)
    if anticipative.recourse is None:
        return anticipative.core.cost(x)
    separate = replace(anticipative, recourse=replace(anticipative.recourse, nodes=()))
    costs = RecourseEvaluator(separate, settings, RecourseChoices(convex)).solve(x, complete=True).costs
    return cost_with_recourse(anticipative, x, costs)
