"""Smooth approximations of a quantile or a CVaR (`smooth_tail`), and Newton steps on them (`newton`)."""
