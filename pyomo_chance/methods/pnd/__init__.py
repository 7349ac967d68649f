"""The solver `pnd`: Pool & Discard, a local method for convex chance constraints.

From chapter 4 of Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex Optimization". A chance
constraint lets some scenarios fail. *Pooling* solves the problem in which all kept scenarios hold, with only
a few of their rows in the engine (see `algorithms.pooling`). *Discarding* gives up the scenarios that cost
most, until the discard budget is spent.

The map of the search, with the module of each step:

    run                                                                        method
      A chance constraint on a block has a search of its own.                  block_constraints
      Pool and discard:                                                        search
        rule="greedy", the thesis' rule: try each support scenario.            greedy
        rule="fast", the first of these that applies and succeeds:
          Where solves are expensive, discard at a guess, and descend.         shortcuts
          After a small change of the model, start at its last solution.       warm_start
          Otherwise search in full:                                            full_search
            1. Guess the solution.                                             subsample_guess, integer_guess
            2. Discard what is worst at the guess, and the rest in batches.    descent
            3. Without integers, run the greedy rule too if that is cheap.     greedy
            4. With integers, ties or infeasibility, try other points.         restarts
            5. Exchange a few discards at random.                              exchanges
        With validation=, bisect the budgets on the held-out scenarios.        validation
      Give the best solution a status and a lower bound.                       outcome

The steps share these parts:

    smoothed_guess   Newton steps on a smoothed quantile, which make or refine a guess.
    discard_order    The order in which each binding row would lose its scenarios.
    batches          The choice of one batch of discards from those orders.
    neighbours       The search among points that differ in one or two variables.
    path             The record of all confirmed solutions, and the best of them.
    quantile_rows    Chance constraints that have become ordinary rows before the search.
    options, report  What the user passes and gets.

Words that recur:

    mass       A scenario's probability times the number of scenarios. It is one if all are equally likely.
    budget     The mass, and the number of scenarios, that a chance constraint may discard.
    support    The scenarios whose rows hold the solution where it is.
    twins      Scenarios in which a row is identical. Nothing is gained until all of them are discarded.
    watched    The scenarios near the boundary, which are evaluated after each solve.
    spread     How much a row varies from scenario to scenario. It makes different rows comparable.
    confirmed  Checked against all scenarios and recorded on the path. The search returns nothing itself:
               the best confirmed solution is the result, also when a time limit interrupts it.
"""
