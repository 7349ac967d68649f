"""Optimisation under uncertainty in Pyomo.

The public interface is the names in `__all__` and `ScenarioTable`, the solver and transformation names, and
the attributes of the objects that they return. All submodules are private.
"""

from typing import TYPE_CHECKING

from . import _startup, plugins as _plugins  # noqa: F401
from ._version import __version__
from .algorithms.sampling.guarantees import discard_budget, sample_size, violation_bound
from .analysis.comparison import Comparison, ComparisonEntry, compare
from .analysis.duals import scenario_duals
from .analysis.evaluation import Distribution, Evaluation, Reliability, evaluate
from .analysis.optimality import OptimalityGap, optimality_gap
from .analysis.plots import plot_bounds, plot_distribution, plot_failures, plot_paths, plot_tradeoff
from .analysis.simulation import Simulation, simulate
from .analysis.stochastic import StochasticValue, stochastic_value
from .analysis.values import scenario_values
from .components.chance_constraint import ChanceConstraint
from .components.random_param import RandomParam
from .components.risk import CVaRObjective, cvar, expectation, nested_cvar
from .components.scenario_block import ScenarioBlock
from .components.stage_block import StageBlock
from .conversion.deterministic import make_stochastic
from .conversion.reduction import ScenarioReduction, reduce_scenarios
from .conversion.scenarios import from_scenarios
from .core.errors import ModelError, SolverUnavailableError, UnsupportedModelError
from .core.report import Attempt, Report
from .io.pickles import register_old_names as _register_old_names
from .io.smps.reader import read_smps
from .io.solutions.files import load_solution, save_solution
from .io.tables.reader import read_scenarios

# ScenarioTable needs pandas, which is optional and slow to import. So it is not in `__all__`.
if TYPE_CHECKING:
    from .io.tables.table import ScenarioTable as ScenarioTable
else:
    from ._lazy_exports import __getattr__  # noqa: F401

_register_old_names()

__all__ = [
    "Attempt",
    "CVaRObjective",
    "ChanceConstraint",
    "Comparison",
    "ComparisonEntry",
    "Distribution",
    "Evaluation",
    "ModelError",
    "OptimalityGap",
    "RandomParam",
    "Reliability",
    "Report",
    "ScenarioBlock",
    "ScenarioReduction",
    "Simulation",
    "SolverUnavailableError",
    "StageBlock",
    "StochasticValue",
    "UnsupportedModelError",
    "__version__",
    "compare",
    "cvar",
    "discard_budget",
    "evaluate",
    "expectation",
    "from_scenarios",
    "load_solution",
    "make_stochastic",
    "nested_cvar",
    "optimality_gap",
    "plot_bounds",
    "plot_distribution",
    "plot_failures",
    "plot_paths",
    "plot_tradeoff",
    "read_scenarios",
    "read_smps",
    "reduce_scenarios",
    "sample_size",
    "save_solution",
    "scenario_duals",
    "scenario_values",
    "simulate",
    "stochastic_value",
    "violation_bound",
]
