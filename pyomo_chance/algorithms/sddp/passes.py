"""The forward and backward passes of SDDP on one set of engines, which one thread or worker runs.

Pereira and Pinto, "Multi-Stage Stochastic Optimization Applied to Energy Planning".
"""

from collections.abc import Iterable

from ...core import Floats, Ints
from ...engines import Settings
from ...program.policy import Cut
from ...reductions.stagewise.graph import PolicyGraph
from .backward import BackwardPass
from .forward import Trajectories, forward_pass
from .subproblems import Subproblems


class Passes:
    """Runs the forward and backward passes of SDDP, with one subproblem for each node visited."""

    def __init__(self, graph: PolicyGraph, cuts: Iterable[Cut], settings: Settings) -> None:
        self.subproblems = Subproblems(graph, cuts, settings)
        self._backward_pass = BackwardPass(self.subproblems)

    def forward(self, paths: Ints, features: Floats | None = None, keep_values: bool = False) -> Trajectories:
        """Run the policy along these paths. The arguments are those of `forward_pass`."""
        return forward_pass(self.subproblems, paths, features, keep_values)

    def backward(self, trajectories: Trajectories, *, quick: bool = False) -> list[Cut]:
        """Add cuts at the states that a forward pass has visited, and return those that are new."""
        return self._backward_pass.run(trajectories.trial_states, quick=quick)

    def forward_and_backward(self, cuts_of_others: list[Cut], path: Ints) -> tuple[list[Cut], float]:
        """Take in the other members' cuts, and run one iteration. Return its new cuts and the path's cost."""
        self.subproblems.add_cuts(cuts_of_others)
        trajectories = self.forward(path[None])
        cuts = self.backward(trajectories, quick=True)
        if not cuts:
            # The outcomes that the quick pass has only bounded may still give a cut.
            cuts = self.backward(trajectories, quick=False)
        return cuts, float(trajectories.costs[0])
