"""The multipliers of an answer, whichever method has found it.

With its integer variables fixed, and with only the scenarios that hold, a model is a continuous problem whose
optimum is that answer. Only the rows near it matter to the multipliers, so that problem can be kept small.
"""
