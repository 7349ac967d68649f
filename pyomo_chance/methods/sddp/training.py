"""Passes until a stopping rule holds, and the evaluation of the policy that they leave."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algorithms.sampling.guarantees import mean_interval
from ...algorithms.sddp.passes import Trajectories
from ...algorithms.sddp.team import Team
from ...core import Floats, Report, Status, Stop, gap_closed, status_of, tree_gap_closed
from ...program import Outcome
from ...program.check import with_risks
from ...program.policy import Policy
from ...reductions.stagewise.graph import PolicyGraph
from ..base import Task

_WINDOW, _VISITS, _STALL_GAP = 20, 4, 1e-4
"""The bound has stalled when so many iterations, and so many for each outcome of a stage, have raised it by
less than this share, or than `rel_gap`."""
_FEWEST_PATHS, _MOST_PATHS, _SIMULATED_SHARE = 20, 2000, 0.2
"""The last simulation takes about this share of the solves of the training, within these numbers of paths."""
_CHEAP_SOLVES = 3000
"""It may always take this many solves."""
_TRAINING_SHARE = 0.88
"""The rest of a time limit is left for the evaluation."""
_LIMITS = ("iterations", "time limit")
CONFIDENCE = 0.99


class Training:
    """One solve.

    Attributes:
        rule: The stopping rule that has ended it.
        interval, paths: For the cost of the last evaluation.
    """

    def __init__(self, task: Task, graph: PolicyGraph) -> None:
        self._task, self._graph, self._clock = task, graph, task.settings.clock
        earlier = task.program.policy.cuts if task.program.policy else ()
        self._team, self._notes = Team(graph, earlier or graph.floors(), task.settings), list[str]()
        self._notes += [f"It went on from the {len(earlier):,} cuts of the last solve."] if earlier else []
        self._rng = np.random.default_rng([task.options.seed or 0, len(earlier)])
        self._bounds, self._costs, self._bound = list[float](), list[float](), -math.inf
        self._widest = max(stage.outcomes.shape[1] for stage in graph.stages)
        self._x: Floats | None = None
        self._exact: Trajectories | None = None  # The policy on all paths, for as long as it has no new cut.
        self._simulated: Floats = np.zeros(0)
        self.iterations, self.paths, self.rule = 0, 0, "time limit"
        self.interval: tuple[float, float] | None = None

    def run(self) -> Outcome:
        clock, report = self._clock, Report(notes=self._notes)
        with clock.at_most(clock.remaining, _TRAINING_SHARE):
            status = status_of(
                self._on_sampled_paths if self._graph.paths is None else self._on_the_tree, clock
            )
        if status is Status.UNBOUNDED and self._graph.paths is None:
            self._notes.append(
                "The cost of a stage kept falling, so the model may be unbounded. Bound its Vars."
            )
            status = Status.FAILED
        if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
            return Outcome(status, report)
        policy = Policy(self._graph.states, self._team.own.cuts)
        if self._exact is None and not len(self._simulated):
            ending = status_of(lambda: self._evaluate_in_time(policy), clock)
            status = ending if ending is Status.INFEASIBLE else status
        return self._outcome(status, report, policy)

    def _outcome(self, status: Status, report: Report, policy: Policy) -> Outcome:
        program, exact = self._task.program, self._exact
        costs = self._simulated if exact is None else exact.costs
        self.paths = len(costs)
        if self._x is None or not len(costs) or not np.isfinite(costs).all():
            if failures := np.count_nonzero(costs == np.inf):
                self._notes.append(
                    f"The policy has no feasible decision on {failures:,} of {len(costs):,} paths."
                )
            status = Status.FAILED if status is Status.FEASIBLE else status
            return Outcome(status, report, bound=self._bound, policy=policy, is_cut_short=True)
        x = self._x[: program.core.width]
        outcome = Outcome(status, report, x, self._bound, is_cut_short=True, policy=replace(policy, first=x))
        if exact is not None and exact.values is not None:
            self.interval = (self._value(exact), self._value(exact))
            y, is_cut_short = exact.values[:, len(x) :] if program.recourse else None, self.rule in _LIMITS
            return replace(outcome, x=with_risks(program, x, y), y=y, is_cut_short=is_cut_short)
        self.interval = mean_interval(costs, CONFIDENCE)
        if not self._graph.measure.is_mean:
            self._notes.append("The objective is the policy's mean, but the bound is on its nested risk.")
        return replace(outcome, estimate=float(costs.mean()))

    def _note_bound(self, cost: float = math.inf) -> None:
        self._x, bound = self._team.own.first_stage()
        self._bound, detail = max(self._bound, bound), f"iteration {self.iterations:,}"
        if len(recent := np.array(self._costs[-_WINDOW:])) and np.isfinite(recent).all():
            detail += f", last paths {self._task.program.objective(float(recent.mean())):.6g}"
        self._clock.step(cost, self._bound, detail)

    def _quick_passes(self) -> bool:
        """Whether they have made a cut."""
        cuts, costs = self._team.iterate(self._graph.chain.draw(self._team.size, self._rng))
        self.iterations, self._costs = self.iterations + self._team.size, self._costs + costs
        self._exact = None if cuts else self._exact
        self._note_bound()
        is_settled = np.isfinite(costs).all() and not any(cut.is_feasibility for cut in cuts)
        self._bounds = [*self._bounds, *[self._bound] * len(costs)] if is_settled or not cuts else []
        return bool(cuts)

    def _has_stalled(self) -> bool:
        gap = _STALL_GAP if self._task.options.rel_gap is None else self._task.settings.rel_gap
        window = max(_WINDOW, _VISITS * self._widest)
        before = self._bounds[-1 - window] if len(self._bounds) > window else -math.inf
        return before > -math.inf and gap_closed(self._bound, before, gap)

    def _on_sampled_paths(self) -> Status:
        """Where the simulation finds paths that fail, it learns from them and goes on."""
        while True:
            while self.iterations < self._task.options.iterations and not self._has_stalled():
                self._quick_passes()
            is_last = self.iterations >= self._task.options.iterations
            paths = self._graph.chain.draw(self._paths_to_simulate(), self._rng)
            costs = self._team.follow(paths).costs
            failing = paths[costs == np.inf][:_WINDOW]
            if is_last or not len(failing) or not self._team.learn_from(self._team.own.forward(failing)):
                self.rule, self._simulated = "iterations" if is_last else "bound stalled", costs
                return Status.FEASIBLE
            self._bounds = []

    def _paths_to_simulate(self) -> int:
        stages = self._graph.stages[1:]
        is_cheap = all(stage.is_linear and not stage.is_integer for stage in stages)
        solves = max(
            _SIMULATED_SHARE * self._team.own.solves * self._team.size, _CHEAP_SOLVES if is_cheap else 0
        )
        return int(np.clip(solves / max(len(stages), 1), _FEWEST_PATHS, _MOST_PATHS))

    def _on_the_tree(self) -> Status:
        """Quick passes for as long as one over the whole tree would take, and then such a pass."""
        graph, team, limit = self._graph, self._team, self._task.options.iterations
        assert graph.paths is not None
        while True:
            for _ in range(len(graph.paths) // (self._widest * team.size)):
                if self.iterations >= limit or not self._quick_passes() or self._has_stalled():
                    break
            self._exact = done = team.own.forward(graph.paths, keeps=True)
            self._note_bound(cost := self._value(done))
            if gap_closed(cost, self._bound, self._task.settings.rel_gap) and cost > -math.inf:
                self.rule = "gap"
                return Status.OPTIMAL
            if self.iterations >= limit:
                self.rule = "iterations"
                return Status.FEASIBLE
            self._exact, self.iterations = None, self.iterations + 1
            if not team.learn_from(done) and cost > -math.inf:
                self._exact, self.rule = done, "bound stalled"
                return Status.OPTIMAL if tree_gap_closed(cost, self._bound, 0.0) else Status.FEASIBLE
            self._note_bound()

    def _value(self, done: Trajectories) -> float:
        if not np.isfinite(done.costs).all():
            return math.inf if (done.costs == np.inf).any() else -math.inf
        return self._graph.measure.value(self._task.program.scenarios, done.costs)

    def _evaluate_in_time(self, policy: Policy) -> Status:
        """As much as fits into the time that is left, and into its grace."""
        settings = self._task.settings.in_overtime()
        team, size = Team(self._graph, policy.cuts, settings), 2
        self._x, bound = team.own.first_stage()
        self._bound = max(self._bound, bound)
        with suppress(Stop):
            while len(self._simulated) < (_FEWEST_PATHS if self._graph.paths is not None else _MOST_PATHS):
                started = settings.clock.elapsed
                self._simulated = np.append(
                    self._simulated, team.follow(self._graph.chain.draw(size, self._rng)).costs
                )
                left = (
                    self._clock.remaining
                    if len(self._simulated) >= _FEWEST_PATHS
                    else settings.clock.remaining
                )
                if (size := min(4 * size, int(size * left / (settings.clock.elapsed - started) / 1.5))) < 2:
                    break
            if self._graph.paths is not None:
                self._exact = team.own.forward(self._graph.paths, keeps=True)
        return Status.STOPPED
