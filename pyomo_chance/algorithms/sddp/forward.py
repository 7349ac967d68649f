"""The forward pass of SDDP, which runs the policy of the current cuts along given paths."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints
from .node import Node, StageSolutions
from .subproblems import Subproblems


class TrialStates(NamedTuple):
    """The states in which a forward pass has left one stage.

    Attributes:
        nodes: The node at which each was reached.
        states: The outgoing states, with one column for each.
    """

    nodes: Ints
    states: Floats


@dataclass
class Trajectories:
    """The costs and decisions of a policy on some paths.

    Attributes:
        costs: The total cost of each path. It is +inf if the policy had no feasible decision on the path, and
            -inf if a subproblem was unbounded and got its decision from an artificial box.
        failed_at: The stage in which each path had no feasible decision, or -1.
        values: The program's variables, with the shape (paths, columns), or None if they were not kept. They
            are NaN from a path's failure on.
        trial_states: Those of each stage, from the first to the one before the last that was reached.
    """

    costs: Floats
    failed_at: Ints
    values: Floats | None
    trial_states: list[TrialStates] = field(default_factory=list)


def forward_pass(
    subproblems: Subproblems, paths: Ints, features: Floats | None, keep_values: bool
) -> Trajectories:
    """Solve the stages in order on all paths at once, and hand each outgoing state to the next stage.

    Args:
        subproblems: The stages with their cuts.
        paths: The outcome of each stage after the first, with the shape (paths, stages - 1).
        features: Data to use in place of those of the outcomes, with the shape (all features, paths), or
            None. The outcomes then only choose the nodes.
        keep_values: Whether to keep the values of all variables.
    """
    graph = subproblems.graph
    trajectories, states = _start_paths(subproblems, len(paths), keep_values)
    # `alive` lists the paths that have been feasible so far. Paths with the same history share their
    # subproblems, and `history` has the column of `states` and the entry of `nodes` for each living path.
    alive = np.arange(len(paths))
    history: Ints = np.zeros(len(paths), dtype=np.intp)
    nodes = history[:1]
    for t in range(1, len(graph.stages)):
        trajectories.trial_states.append(TrialStates(nodes, states))
        stage = graph.stages[t]
        outcomes = paths[alive, t - 1]
        if features is None:
            distinct, subproblem_of_path = _distinct(history * stage.num_outcomes + outcomes)
            data = stage.outcomes[:, outcomes[distinct]]
        else:
            distinct = np.arange(len(alive))
            subproblem_of_path = distinct
            data = features[np.ix_(stage.features, alive)]

        solutions = _decide(subproblems, t, outcomes[distinct], states[:, history[distinct]], data)
        is_feasible = solutions.values < np.inf
        stage_costs = np.where(is_feasible, solutions.values - solutions.y[-1], 0.0)
        trajectories.costs[alive] += stage_costs[subproblem_of_path]
        if trajectories.values is not None:
            decisions = np.where(is_feasible, solutions.y[:-1], np.nan)
            trajectories.values[np.ix_(alive, stage.own)] = decisions.T[subproblem_of_path]

        nodes = graph.chain.node_before(t, outcomes[distinct])
        states = solutions.y[stage.outgoing]
        history = subproblem_of_path
        if not is_feasible.all():
            subproblems.stages_seen_infeasible.add(t)
            survives = is_feasible[subproblem_of_path]
            trajectories.failed_at[alive[~survives]] = t
            alive = alive[survives]
            position_among_feasible = np.cumsum(is_feasible) - 1
            history = position_among_feasible[subproblem_of_path[survives]]
            nodes = nodes[is_feasible]
            states = states[:, is_feasible]
            if not len(alive):
                break
    trajectories.costs[trajectories.failed_at >= 0] = np.inf
    return trajectories


def _start_paths(subproblems: Subproblems, num_paths: int, keep_values: bool) -> tuple[Trajectories, Floats]:
    """Return trajectories that hold only the first stage, and its outgoing state as a column."""
    graph = subproblems.graph
    stage = graph.stages[0]
    solution = subproblems.solve_first_stage()
    values = None
    if keep_values:
        values = np.full((num_paths, graph.width), np.nan)
        num_columns = stage.own.max(initial=-1) + 1
        values[:, :num_columns] = solution.x[:num_columns]
    trajectories = Trajectories(np.full(num_paths, solution.cost), np.full(num_paths, -1), values)
    return trajectories, solution.x[stage.own[stage.outgoing], None]


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the first position of each distinct key, and for each key its number among the distinct ones."""
    if len(keys) <= 1:
        positions = np.arange(len(keys))
        return positions, positions
    _, first_positions, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first_positions, numbers


def _decide(subproblems: Subproblems, t: int, outcomes: Ints, states: Floats, data: Floats) -> StageSolutions:
    """Solve stage t for each column of `states` and `data`."""
    subproblems.settings.clock.check()
    # The duals from a single path help the backward pass to bound the outcomes that it does not solve.
    wants_duals = len(outcomes) == 1 and subproblems.may_sample_outcomes(t)

    def solve(node: Node, positions: Ints) -> StageSolutions:
        store_duals = wants_duals and subproblems.gives_lower_bounds(t, node)
        return node.decide(states[:, positions], data[:, positions], store_duals=store_duals)

    return subproblems.solve_by_node(t, outcomes, solve)
