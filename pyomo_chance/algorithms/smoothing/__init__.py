"""Smooth approximations of a quantile or a CVaR, and Newton steps on them."""
