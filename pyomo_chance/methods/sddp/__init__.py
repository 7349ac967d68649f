"""The solver `sddp`: stochastic dual dynamic programming for many stages, and nested Benders for trees."""
