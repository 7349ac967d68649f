"""The solver `bfc`: branch-and-fix coordination for two-stage mixed 0-1 quadratic models.

`method` is the entry point. `tree` branches on the first stage, and `nodes` bounds each node with the solvers
in `relaxations`. `structure` builds their problems, whose costs `squares` writes as sums of squares.
"""
