"""Minimising a CVaR with only the scenarios of its tail in the engine."""
