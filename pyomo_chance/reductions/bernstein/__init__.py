"""Chance rows with known distributions, rewritten as convex rows that imply them."""
