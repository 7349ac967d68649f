"""Solving one deterministic problem, with the engine that suits it and fallbacks if that one fails."""
