"""The solver `sl1qp`: smooth quantiles, minimised by an l1-penalty trust-region method.

`method` explains the idea and declares the solver. For each point from `starts`, `tuning` adjusts the smooth
constraints and has them solved by the trust-region method in `penalty`. Its quadratic program is in
`model`, and `steering` chooses its penalties.
"""
