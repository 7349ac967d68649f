"""Cutting planes for convex problems: tangents, a pool of cuts, and a check that the cuts are valid."""
