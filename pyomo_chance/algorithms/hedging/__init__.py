"""Decomposition by scenarios: each bundle of them decides for itself, and multipliers make them agree.

`search` runs progressive hedging. `consensus` says who must agree on what, `bundles` solves the subproblems,
`hulls` takes the step for integer ones, and `heuristics` turns their decisions into feasible solutions.
"""
