"""One module or package for each solver name. A method says which programs it accepts, and solves them."""
