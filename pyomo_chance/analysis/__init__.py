"""Analysing a decision: its reliability, its outcomes, and how it compares with others."""
