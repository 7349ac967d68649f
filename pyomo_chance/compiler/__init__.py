"""From a Pyomo model to a `Program`, and from an answer back to the model's variables."""
