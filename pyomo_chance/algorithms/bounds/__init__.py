"""Bounds for chance-constrained programs: on the variables, on big-M values and on the objective."""
