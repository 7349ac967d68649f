"""The recourse evaluator, which finds each scenario's best second stage for a given first stage."""
