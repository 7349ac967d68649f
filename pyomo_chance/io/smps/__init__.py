"""Reading stochastic programs in the SMPS format.

An instance has three files. The core file is a deterministic problem in the MPS format, the time file assigns
its rows and columns to periods, and the stoch file says which of its numbers are random. The modules `core`,
`periods` and `stoch` parse one each, `sampling` lists or draws the scenarios, and `models` builds the Pyomo
model. As in the format, a row is a constraint or an objective, and a column is a variable.
"""
