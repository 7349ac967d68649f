"""The solver `gbd`: generalized Benders decomposition, for continuous and for integer recourse."""
