"""The one scaling of a program's columns, rows and cost, so that no method depends on the user's units."""
