"""The solver `pnd`: Pool & Discard, a local method for convex chance constraints."""
