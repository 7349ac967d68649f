"""A model as arrays and functions, and the check of an answer against it."""
