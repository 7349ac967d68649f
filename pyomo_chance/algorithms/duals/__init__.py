"""The duals of a solution, whichever method has found it.

With its integer variables fixed, and with only the scenarios that it satisfies, a model is a continuous
problem whose optimum is that solution. Only the constraints near the solution matter to the duals, so that
problem can be kept small.
"""
