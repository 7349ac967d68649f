"""Stochastic dual dynamic programming: cuts for each stage's future cost, and the policy that they give."""
