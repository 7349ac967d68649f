"""Building new stochastic models from the models that users already have.

The entry points are `make_stochastic` in `deterministic`, `from_scenarios` in `scenarios`, and
`reduce_scenarios` in `reduction`. The other modules serve these.
"""
