"""The statistics of scenario samples: guarantees, in-sample bias and scenario reduction.

- `guarantees`: Sample sizes, discard budgets and confidence intervals.
- `optimism`: How much less reliable a solution is on new data than in its own sample.
- `representatives`: Scenario reduction, in the steps of `scenario_space`, `k_means` and `matching`.
"""
