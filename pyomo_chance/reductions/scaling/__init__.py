"""Scaling of a program's columns, rows and objective, so that no method depends on the user's units.

`program` has the entry points. The steps are:

1. `monomials` reads all rows as sums of monomials.
2. `sizes` estimates from these how large each variable is likely to be, which gives its unit.
3. `substitution` rewrites the nonlinear atoms in the new units.
4. `factors` chooses a factor for each row and a unit for the objective.
5. `scaler` applies all this to each part of the program.
"""
