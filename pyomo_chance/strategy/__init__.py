"""What happens around a method: choosing it, preparing its task, checking its result, and trying again.

`attempts.solve_certified` is the entry point. For each scaling that `rescaling` proposes, it runs the method
through `pipeline`, or for the solver `chance` the methods that `ranking` lists. `certification` checks each
result, `conclusion` says what the results prove together, and `reporting` completes the report.
"""
