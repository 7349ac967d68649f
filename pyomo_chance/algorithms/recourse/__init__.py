"""The recourse evaluator, which finds each scenario's best second stage for a given first stage.

`evaluator` shares the scenarios among threads or workers. Each of these has a `LocalEvaluator` from `local`,
which uses the fastest `StageSolver` that fits the stage: that of `linear`, `quadratic` or `interior`, and
else the general one of `bunches`. The linear solver rests on `family`, which `sddp` uses too.
"""
