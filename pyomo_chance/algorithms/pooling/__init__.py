"""Solving for many scenarios while only the few rows that bind are in the engine."""
