"""A program as one small problem for each stage, linked by the variables that later stages use."""
