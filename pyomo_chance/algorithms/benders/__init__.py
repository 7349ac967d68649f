"""Benders decomposition: a master problem, an oracle that gives it cuts, and the loop between the two.

`search` drives `loop` over a `master` and an `oracle`, with the help of `stabilisation` and `strengthening`.
`integer` and `enumeration` extend the method to integer recourse.
"""
