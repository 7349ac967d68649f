"""The training loop of stochastic dual dynamic programming (SDDP).

Pereira and Pinto, "Multi-Stage Stochastic Optimization Applied to Energy Planning".

The cost of all later stages is a convex function of a stage's outgoing state, which cuts approximate from
below. A stage's problem with its cuts gives a decision for any state, so the cuts are a policy. Each
iteration improves them:

1. Forward pass: sample a path, and solve its stages in order. This gives a trial state for each stage.
2. Backward pass: from the last stage to the first, solve each outcome at the trial state, and add the
   weighted sum of their tangents as a cut to the stage before.
3. Bound: the first stage's optimum with its cuts is a lower bound on the optimal cost.
4. Stopping test: ask the rules of `stopping.py`.

If the tree is small enough to list, some iterations take all of its paths at once, as nested Benders
decomposition does. Their forward pass gives the policy's exact cost, and so a proof of optimality.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...algorithms.sddp.forward import Trajectories
from ...algorithms.sddp.team import Team
from ...core import Floats, Ints, Status, StopSolve, run_search
from ...program.policy import Cut, Policy
from ...reductions.stagewise.graph import PolicyGraph
from ..base import Task
from .simulation_size import MAX_PATHS, MIN_BATCH, MIN_PATHS, next_batch_size, num_paths_to_simulate
from .stopping import StoppingRule, TrainingProgress, first_rule_met

# Training may use this share of a time limit. The rest is left for evaluating the policy.
TRAINING_TIME_SHARE = 0.88

# At most this many of a simulation's infeasible paths get a forward and backward pass of their own.
MAX_PATHS_TO_REPAIR = 20

# The log shows the mean cost of this many of the latest paths.
PATHS_IN_LOGGED_MEAN = 20


class Training:
    """Trains a policy until a stopping rule is met, and evaluates it.

    Args:
        task: If its program has a policy from an earlier solve, training continues from those cuts.
        graph: The task's program, split into stages.
        rules: The stopping rules, in order of precedence.

    Attributes:
        progress: What the stopping rules look at.
        rule: The rule that has ended the training. It stays None if a subproblem has ended it, by being
            infeasible or unbounded or by failing.
        num_initial_cuts: The number of cuts taken over from an earlier solve.
        first_stage: The latest first-stage decision, or None before there is one.
        on_all_paths: The current policy's run on every path of the tree, or None if there is none.
        simulated_costs: The cost of each path in the final simulation, if there is one.
    """

    def __init__(self, task: Task, graph: PolicyGraph, rules: Sequence[StoppingRule]) -> None:
        self._task = task
        self._graph = graph
        self._rules = rules
        self._clock = task.settings.clock
        initial_cuts = task.program.policy.cuts if task.program.policy else ()
        self.num_initial_cuts = len(initial_cuts)
        if not initial_cuts:
            initial_cuts = graph.constant_cuts()
        self._team = Team(graph, initial_cuts, task.settings)
        # The number of cuts is part of the seed, so that a continued training draws new paths.
        self._rng = np.random.default_rng([task.options.seed or 0, self.num_initial_cuts])
        self.progress = TrainingProgress()
        self.rule: StoppingRule | None = None
        self.first_stage: Floats | None = None
        self.on_all_paths: Trajectories | None = None
        self.simulated_costs: Floats = np.zeros(0)

    def train(self) -> Status:
        """Add cuts until a stopping rule is met, or a subproblem ends the solve, and return the status."""
        loop = self._train_on_sampled_paths if self._graph.paths is None else self._train_on_listed_tree
        with self._clock.limited_to(self._clock.remaining, TRAINING_TIME_SHARE):
            status = run_search(loop, self._clock)
        if self.rule is None and status is Status.STOPPED:
            # The clock has interrupted a pass, so the loop could not ask the rules itself.
            self.progress.is_out_of_time = True
            rule = self._rule_met()
            if rule is not None:
                return self._stop(rule)
        return status

    def policy(self) -> Policy:
        """Return the policy of the cuts that the subproblems hold."""
        return Policy(self._graph.states, self._team.leader.subproblems.active_cuts())

    def _train_on_sampled_paths(self) -> Status:
        """Run SDDP on a tree that is too large to list, and end with a simulation of the policy."""
        while True:
            rule = self._rule_met()
            if rule is None:
                self._iterate_on_sampled_paths()
                continue
            paths, costs = self._simulate()
            if rule.is_limit or not self._repair(paths[costs == np.inf]):
                self.simulated_costs = costs
                return self._stop(rule)

    def _train_on_listed_tree(self) -> Status:
        """Alternate between cheap iterations on sampled paths and one iteration on all paths."""
        assert self._graph.paths is not None
        while True:
            self._iterate_between_full_passes(len(self._graph.paths))
            trajectories = self._forward_pass_on_all_paths(self._team)
            self._update_bound()
            rule = self._rule_met()
            if rule is not None:
                return self._stop(rule)
            self._backward_pass_on_all_paths(trajectories)
            # Training only ends with an evaluated policy, and new cuts have made the evaluation outdated.
            if self.on_all_paths is not None:
                rule = self._rule_met()
                if rule is not None:
                    return self._stop(rule)
            self._update_bound()

    def _rule_met(self) -> StoppingRule | None:
        return first_rule_met(self._rules, self.progress)

    def _stop(self, rule: StoppingRule) -> Status:
        self.rule = rule
        return rule.status(self.progress)

    def _iterate_on_sampled_paths(self) -> list[Cut]:
        """Run one iteration for each member of the team, and return the new cuts."""
        paths = self._graph.chain.draw(self._team.size, self._rng)
        cuts, costs = self._team.forward_and_backward(paths)
        self.progress.iterations += len(paths)
        self.progress.path_costs += costs
        self._update_bound()
        self._extend_bound_history(cuts, costs)
        return cuts

    def _update_bound(self) -> None:
        """Solve the first stage with the current cuts for the lower bound, and log it."""
        progress = self.progress
        self._solve_first_stage(self._team)
        detail = f"iteration {progress.iterations:,}"
        recent_costs = np.array(progress.path_costs[-PATHS_IN_LOGGED_MEAN:])
        if len(recent_costs) and np.isfinite(recent_costs).all():
            detail += f", last paths {self._task.program.objective(float(recent_costs.mean())):.6g}"
        cost = math.inf if progress.exact_cost is None else progress.exact_cost
        self._clock.record_progress(cost, progress.lower_bound, detail)

    def _solve_first_stage(self, team: Team) -> None:
        solution = team.leader.subproblems.solve_first_stage()
        self.first_stage = solution.x
        self.progress.lower_bound = max(self.progress.lower_bound, solution.lower_bound)

    def _extend_bound_history(self, cuts: list[Cut], costs: list[float]) -> None:
        """Record the bound for each new path, or start anew if the cuts still have to repair the policy."""
        is_regular = np.isfinite(costs).all() and not any(cut.is_feasibility for cut in cuts)
        if is_regular or not cuts:
            self.progress.bound_history += [self.progress.lower_bound] * len(costs)
        else:
            self.progress.bound_history = []

    def _simulate(self) -> tuple[Ints, Floats]:
        """Run the policy on new sampled paths, and return these paths and their costs."""
        num_training_solves = self._team.leader.subproblems.num_solves
        num_paths = num_paths_to_simulate(self._graph, num_training_solves, self._team.size)
        paths = self._graph.chain.draw(num_paths, self._rng)
        return paths, self._team.simulate(paths).costs

    def _repair(self, infeasible_paths: Ints) -> bool:
        """Pass forward and backward along paths on which the policy fails. Return whether that gave a cut."""
        if not len(infeasible_paths):
            return False
        trajectories = self._team.leader.forward(infeasible_paths[:MAX_PATHS_TO_REPAIR])
        if not self._team.backward(trajectories):
            return False
        self.progress.bound_history = []
        return True

    def _iterate_between_full_passes(self, num_paths: int) -> None:
        """Iterate on sampled paths while that finds cuts, for about as long as a pass on all paths takes."""
        limits = [rule for rule in self._rules if rule.is_limit]
        if first_rule_met(limits, self.progress) is not None:
            return
        for _ in range(num_paths // (self._graph.max_outcomes * self._team.size)):
            cuts = self._iterate_on_sampled_paths()
            if not cuts or self._rule_met() is not None:
                return

    def _forward_pass_on_all_paths(self, team: Team) -> Trajectories:
        """Run the policy on every path, which gives its exact cost."""
        assert self._graph.paths is not None
        trajectories = team.leader.forward(self._graph.paths, keep_values=True)
        self.progress.exact_cost = self._risk_adjusted_cost(trajectories.costs)
        self.on_all_paths = trajectories
        return trajectories

    def _backward_pass_on_all_paths(self, trajectories: Trajectories) -> None:
        """Add cuts at all states of the tree. The exact cost stays known only if the policy is unchanged."""
        cost = self.progress.exact_cost
        self.on_all_paths = None
        self.progress.exact_cost = None
        self.progress.iterations += 1
        cuts = self._team.backward(trajectories)
        # An unbounded subproblem is solved in a box that grows, so it changes even without a new cut.
        if not cuts and cost != -math.inf:
            self.progress.exact_cost = cost
            self.on_all_paths = trajectories
            self.progress.is_out_of_cuts = True

    def _risk_adjusted_cost(self, costs: Floats) -> float:
        """Return the model's risk measure of the costs of all paths."""
        if (costs == np.inf).any():
            return math.inf
        if not np.isfinite(costs).all():
            return -math.inf
        return self._graph.measure.value(self._task.program.scenarios, costs)

    @property
    def is_evaluated(self) -> bool:
        """Whether the current policy has been run on all paths, or simulated."""
        return self.on_all_paths is not None or len(self.simulated_costs) > 0

    def evaluate_in_remaining_time(self, policy: Policy) -> Status:
        """Evaluate the policy of an interrupted training, as far as the time and its grace period allow.

        A tree that can be listed gets a short simulation first, in case the run on all paths does not finish.
        """
        settings = self._task.settings.in_overtime()
        team = Team(self._graph, policy.cuts, settings)
        self._solve_first_stage(team)
        num_paths = MAX_PATHS if self._graph.paths is None else MIN_PATHS
        batch_size = MIN_BATCH
        with suppress(StopSolve):
            while len(self.simulated_costs) < num_paths and batch_size >= MIN_BATCH:
                started = settings.clock.elapsed
                costs = team.simulate(self._graph.chain.draw(batch_size, self._rng)).costs
                self.simulated_costs = np.append(self.simulated_costs, costs)
                # Only the minimum number of paths is worth exceeding the time limit for.
                clock = self._clock if len(self.simulated_costs) >= MIN_PATHS else settings.clock
                batch_size = next_batch_size(batch_size, settings.clock.elapsed - started, clock.remaining)
            if self._graph.paths is not None:
                self._forward_pass_on_all_paths(team)
        return Status.STOPPED
