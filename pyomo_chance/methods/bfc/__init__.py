"""The solver `bfc`: branch-and-fix coordination for two-stage mixed 0-1 quadratic models."""
