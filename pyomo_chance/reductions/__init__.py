"""Rewrites of a program into another program, or into one deterministic problem.

To another program, as a `base.Reduced` with the way back:
    quantiles           A chance constraint on one row with a random right-hand side, as an ordinary row.
    expectations        An expectation without recourse, as an ordinary row.
    cvar_approximation  A chance constraint as a CVaR constraint, which is safe but conservative.

To another program, which the caller interprets:
    scaling             The same program in units that suit the engines.
    penalties           A relaxation with huge penalties lowered.
    recession           Bounded programs that show whether a program is unbounded.

To deterministic problems:
    extensive           All scenarios in one problem. `risk_rows` ties the risk columns to their losses.
    bernstein           Convex rows that imply chance constraints whose distributions are known.
    stagewise           One small problem for each stage of a multistage program.
    squares             A problem's convex quadratics as sums of squares.
"""
