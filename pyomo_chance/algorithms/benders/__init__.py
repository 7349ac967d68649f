"""Benders decomposition: a master, an oracle that gives it cuts, and the loop between the two."""
