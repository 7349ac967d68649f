"""Splits a program into one small problem for each stage, linked by the variables that later stages use.

`terms` flattens the program into one list of terms, `timing` finds the stage of each variable and of each
piece of data, and `graph` sorts the terms into a `StageProgram` for each stage.
"""
