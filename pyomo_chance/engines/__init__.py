"""Thin wrappers that give HiGHS, SCIP, Ipopt, PIQP and Gurobi one interface."""
