"""Heuristics that find a feasible solution quickly, without a proof of its quality."""
