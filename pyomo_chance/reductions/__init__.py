"""Rewrites of a program into another program, or into one deterministic problem."""
