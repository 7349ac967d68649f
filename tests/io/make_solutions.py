"""Writes the solution files of the current format version, which every later release must load."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "support"))

from helpers import newsvendor, solve
from multistage import Inventory

from pyomo_chance import save_solution
from pyomo_chance.io.solutions.document import VERSION

POLICY = Inventory(11, 4, "dc", markov=True, lag=True)

if __name__ == "__main__":
    folder = Path(__file__).parent / "solutions" / str(VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    for name, model, solver in (("decision", newsvendor(), "gbd"), ("policy", POLICY.model(), "sddp")):
        solve(model, solver)
        save_solution(model, folder / f"{name}.json")
