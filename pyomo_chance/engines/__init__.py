"""Thin wrappers that give HiGHS, SCIP, Ipopt, PIQP and Gurobi one interface."""

from .base import Rebuilt, Session, Settings, Solution, set_first_bounds
