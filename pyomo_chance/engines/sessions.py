"""The choice of engine for a linear program."""

from ..program import Problem
from .base import Settings
from .gurobi import Gurobi
from .highs import Highs
from .linear import LinearSession


def open_linear(problem: Problem, settings: Settings, checked: bool = False) -> LinearSession:
    return (Gurobi if settings.lp_solver == "gurobi" else Highs)(problem, settings, checked)
