"""Minimising a CVaR with only the scenarios of its tail in the engine.

`one_stage` and `two_stage` are the searches, and `reduced` is what they share. `selection` chooses the
scenarios of each reduced problem, and `guess` finds the point at which it first does so.
"""
