"""Pooling: solving a problem with very many scenarios while the engine holds only the few rows that bind.

- `pool`: The loop that solves the master problem, finds violated rows and adds them. Start here.
- `master`: The master problem: the deterministic rows, and the scenario rows that were pooled so far.
- `constraint`: The scenarios of one random constraint: which are discarded, and which are near the boundary.
- `budget`: How much a chance constraint may discard.
- `cost_cuts`: Benders cuts that stand for recourse costs and CVaRs in the master problem.

Each scenario row has the form `g(x, scenario) <= 0`, so a positive value is a violation. A scenario's
*mass* is its probability times the number of scenarios, which is one if all are equally likely.
"""
