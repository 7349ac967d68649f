"""The backward pass of SDDP, which makes new cuts at the trial states of a forward pass.

At a trial state s of stage t - 1, each outcome k of stage t has a value Q_k and a gradient g_k in the state.
With the probabilities, or the worst-case weights of the risk measure, as w_k, the optimality cut is

    theta >= sum_k w_k * (Q_k + g_k @ (state - s)).

An infeasible outcome gives a feasibility cut instead. The pass goes from the last stage to the first, so that
each stage is solved with the cuts that it has just received.
"""

from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints
from ...core.arrays import concatenated_ranges, sum_by_label
from ...program.policy import Cut
from .forward import TrialStates
from .node import Node, StageSolutions
from .subproblems import Subproblems

# Where outcomes are sampled, a quick pass solves this many, and bounds the others by the stored duals.
OUTCOMES_SOLVED_PER_PASS = 4

# The multiples of this number spread evenly over the unit interval, so that each outcome gets its turn.
GOLDEN_RATIO_FRACTION = 0.6180339887

# A quick pass solves all outcomes of a Markov stage, which gives each node before it a cut, if these are at
# most this many times as many as the outcomes that can follow the visited node.
MAX_OUTCOMES_PER_SUCCESSOR = 10


class Successors(NamedTuple):
    """The solved outcomes that can follow some trial states.

    A *transition* is a pair of a trial state and an outcome that can follow it. The transitions are sorted by
    their trial state.

    Attributes:
        trials: The nodes and states that get cuts.
        counts: The number of transitions of each trial state.
        probabilities: The probability of each transition.
        solutions: The solved subproblems. Transitions with the same state and outcome may share one.
        subproblem: The position in `solutions` of each transition.
    """

    trials: TrialStates
    counts: Ints
    probabilities: Floats
    solutions: StageSolutions
    subproblem: Ints


class BackwardPass:
    """Runs backward passes, and adds their cuts to the subproblems."""

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems = subproblems
        self._graph = subproblems.graph
        self._num_samples_by_stage = [0] * len(self._graph.stages)

    def run(self, trial_states: list[TrialStates], *, quick: bool) -> list[Cut]:
        """Add cuts at the trial states, and return those that are new.

        Args:
            trial_states: Those of each stage, from a forward pass.
            quick: Whether the pass may bound outcomes instead of solving them, and share cuts among nodes.
                It must then have only one trial state in each stage.
        """
        self._subproblems.select_cuts = True
        new_cuts: list[Cut] = []
        for t in range(len(trial_states), 0, -1):
            self._subproblems.settings.clock.check()
            trials = _without_duplicates(trial_states[t - 1])
            if quick and self._should_serve_all_nodes(t, trials.nodes[0]):
                successors = self._solve_for_all_nodes(t, trials.states)
            else:
                successors = self._solve_successors(t, trials)
            cuts = _feasibility_cuts(t - 1, successors) + self._optimality_cuts(t - 1, successors)
            new_cuts += self._subproblems.add_cuts(cuts)
        return new_cuts

    def _should_serve_all_nodes(self, t: int, node: int) -> bool:
        """Return whether all outcomes of stage t cost little more to solve than those after this node."""
        transitions = self._graph.chain.probabilities[t - 1]
        num_nodes, num_outcomes = transitions.shape
        num_successors = transitions.indptr[node + 1] - transitions.indptr[node]
        # In a tree each outcome follows only one node, so no other node could use its solution.
        nodes_share_outcomes = num_nodes == 1 or transitions.nnz > num_outcomes
        return bool(num_outcomes <= MAX_OUTCOMES_PER_SUCCESSOR * num_successors and nodes_share_outcomes)

    def _solve_for_all_nodes(self, t: int, state: Floats) -> Successors:
        """Solve or bound each outcome of stage t at one state, which then is a trial state of every node."""
        transitions = self._graph.chain.probabilities[t - 1]
        num_nodes, num_outcomes = transitions.shape
        solutions = None
        if self._subproblems.may_sample_outcomes(t):
            solutions = self._bound_by_stored_duals(t, state)
        if solutions is None:
            solutions = self._solve(t, np.arange(num_outcomes), np.repeat(state, num_outcomes, axis=1))
        trials = TrialStates(np.arange(num_nodes), np.repeat(state, num_nodes, axis=1))
        return Successors(
            trials, np.diff(transitions.indptr), transitions.data, solutions, transitions.indices
        )

    def _solve_successors(self, t: int, trials: TrialStates) -> Successors:
        """At each trial state, solve the outcomes of stage t that can follow its node."""
        transitions = self._graph.chain.probabilities[t - 1]
        counts = np.diff(transitions.indptr)[trials.nodes]
        entries = concatenated_ranges(transitions.indptr[trials.nodes], counts)
        solutions = self._solve(t, transitions.indices[entries], np.repeat(trials.states, counts, axis=1))
        return Successors(trials, counts, transitions.data[entries], solutions, np.arange(len(entries)))

    def _solve(self, t: int, outcomes: Ints, states: Floats) -> StageSolutions:
        """Return a lower bound and its slopes for each outcome of stage t, at its column of `states`.

        The bound is -inf if the outcome is feasible but its future cost has no cut yet.
        """
        stage = self._graph.stages[t]

        def solve(node: Node, positions: Ints) -> StageSolutions:
            node_states = states[:, positions]
            data = stage.outcomes[:, outcomes[positions]]
            solutions = node.solve(node_states, data, integer=False)
            if stage.is_integer:
                node.strengthen(solutions, node_states, data)
            if not self._subproblems.gives_lower_bounds(t, node):
                solutions.values[solutions.values < np.inf] = -np.inf
            return solutions

        return self._subproblems.solve_by_node(t, outcomes, solve)

    def _bound_by_stored_duals(self, t: int, state: Floats) -> StageSolutions | None:
        """Solve a few outcomes of stage t, and bound all of them by the dual solutions seen so far.

        Philpott and Guan, "On the Convergence of Stochastic Dual Dynamic Programming and Related Methods".

        Returns:
            The values and slopes of the bounds, or None if all outcomes have to be solved. That is so where
            some may be infeasible, which stored duals cannot show, or have no finite value.
        """
        subproblems = self._subproblems
        stage = self._graph.stages[t]
        node = subproblems.node(t, 0)
        if not subproblems.gives_lower_bounds(t, node) or t in subproblems.stages_seen_infeasible:
            return None
        offsets = stage.offsets(np.repeat(state, stage.num_outcomes, axis=1), stage.outcomes)
        sample = self._sample_outcomes(t, node, offsets)
        solved = node.solve(
            np.repeat(state, len(sample), axis=1), stage.outcomes[:, sample], integer=False, store_duals=True
        )
        if not np.isfinite(solved.values).all():
            return None
        bounds = StageSolutions.empty(stage, stage.num_outcomes)
        bounds.values, best = node.stored_duals.best_bounds(offsets)
        bounds.slopes = stage.slopes(node.stored_duals.duals[:, best], stage.outcomes)
        return bounds

    def _sample_outcomes(self, t: int, node: Node, offsets: Floats) -> Ints:
        """Choose outcomes spread evenly from the cheapest to the most expensive, and others each time."""
        num_outcomes = offsets.shape[1]
        if node.stored_duals.duals.size:
            estimates, _ = node.stored_duals.best_bounds(offsets)
            order = np.argsort(estimates)
        else:
            order = np.arange(num_outcomes)
        self._num_samples_by_stage[t] += 1
        shift = self._num_samples_by_stage[t] * GOLDEN_RATIO_FRACTION % 1
        ranks = (np.arange(OUTCOMES_SOLVED_PER_PASS) + shift) * num_outcomes / OUTCOMES_SOLVED_PER_PASS
        return order[ranks.astype(np.intp)]

    def _optimality_cuts(self, t: int, successors: Successors) -> list[Cut]:
        """Return a cut for stage t at each trial state whose successors all have a finite value."""
        nodes, states = successors.trials
        counts = successors.counts
        trial_of_transition = np.repeat(np.arange(len(nodes)), counts)
        values = successors.solutions.values[successors.subproblem]
        is_finite = np.isfinite(values)
        gets_cut = np.ones(len(nodes), dtype=bool)
        if not is_finite.all():
            gets_cut[trial_of_transition[~is_finite]] = False
            values = np.where(is_finite, values, 0.0)

        weights = self._graph.measure.stage_weights(trial_of_transition, successors.probabilities, values)
        cut_values = sum_by_label(trial_of_transition, weights * values)
        if len(states):
            first_transitions = np.cumsum(counts) - counts
            weighted_slopes = successors.solutions.slopes[:, successors.subproblem] * weights
            slopes = np.add.reduceat(weighted_slopes, first_transitions, axis=1)
        else:
            slopes = np.zeros_like(states)
        return [
            Cut(t, int(nodes[k]), float(cut_values[k]), slopes[:, k], states[:, k])
            for k in np.flatnonzero(gets_cut)
        ]


def _feasibility_cuts(t: int, successors: Successors) -> list[Cut]:
    """Return a cut for stage t from each infeasible successor, with the most violated first."""
    solutions = successors.solutions
    if not solutions.distances.any():
        return []
    nodes, states = successors.trials
    trial_of_transition = np.repeat(np.arange(len(nodes)), successors.counts)
    cuts = []
    for transition in np.flatnonzero(solutions.distances[successors.subproblem]):
        i = successors.subproblem[transition]
        k = trial_of_transition[transition]
        distance = float(solutions.distances[i])
        cuts.append(
            Cut(t, int(nodes[k]), distance, solutions.slopes[:, i], states[:, k], is_feasibility=True)
        )
    return sorted(cuts, key=lambda cut: -cut.value)


def _without_duplicates(trials: TrialStates) -> TrialStates:
    if len(trials.nodes) <= 1:
        return trials
    _, distinct = np.unique(np.vstack([trials.nodes, trials.states]), axis=1, return_index=True)
    return TrialStates(trials.nodes[distinct], trials.states[:, distinct])
