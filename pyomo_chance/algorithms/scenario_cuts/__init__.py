"""Chance constraints by cuts on a master problem that has one binary variable for each scenario.

The method is that of Lodi, Malaguti, Nannicini and Thomopulos, "Nonlinear Chance-Constrained Problems with
Applications to Hydro Scheduling", and the numbers of equations and theorems are theirs. The master chooses a
decision and the scenarios that must hold. A subproblem checks whether the decision lies in each such
scenario's feasible set, and if not, returns a cut that separates the two.

These terms are used throughout:

    switch: A scenario's binary variable. It is 1, or on, where the chance constraint holds. The paper's z
        is 1 where it does not.
    requirement: The rows of a chance constraint, or those of its recovery, which apply where it is off.
    pattern: A value for every switch. With these fixed, the model is an ordinary convex problem.
    candidate: A point of the master that the tree has found, and whose integer variables are integer.
    cut family: A cut with one slope and a constant for each scenario. It can be lifted to rows without big-M.

Start reading at `steps`. It works on the relaxation in `root`, and has the tree's candidates judged in
`search`. That gets cuts from `direct` and `projected`, and `lifting` turns them into rows of the `master`.
"""
