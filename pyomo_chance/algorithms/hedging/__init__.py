"""Decomposition by scenarios: each bundle of them decides for itself, and prices make them agree."""
