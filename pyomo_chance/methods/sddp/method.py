"""The solver `sddp`: its options, what it promises, and how a training becomes an outcome and a report."""

from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.sampling.guarantees import mean_interval
from ...core import Report, Status, arguments, run_search
from ...program import Outcome, Program
from ...program.check import with_exact_risks
from ...program.policy import Policy
from ...reductions.stagewise.graph import policy_graph
from ..base import Method, Options, Promise, Task, no_reductions, option
from .stopping import TimeLimit, stopping_rules
from .training import Training

# The confidence level of `report.interval`.
CONFIDENCE = 0.99


@dataclass(frozen=True)
class StagewiseOptions(Options):
    """The options of `sddp`."""

    iterations: int = option(1000, "The maximum number of iterations, each a forward and a backward pass.")
    seed: int | None = option(None, "The seed for sampling paths; by default each run samples the same ones.")

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.check_integer(self.iterations, "iterations", 1)
        self._check_optional_integers(seed=0)


@dataclass(kw_only=True, repr=False)
class StagewiseReport(Report):
    """The report of `sddp`.

    Attributes:
        interval: A 99% confidence interval for the policy's expected objective. If the objective is exact,
            both ends equal it.
        paths: The number of paths on which the policy was evaluated.
        iterations: The number of forward and backward passes.
        stopping_rule: "gap", "bound stalled", "iterations" or "time limit". It means nothing if the model
            is infeasible or unbounded, or if an engine has failed.
        cuts: The number of cuts that the policy keeps.
    """

    interval: tuple[float, float] | None = None
    paths: int = 0
    iterations: int = 0
    stopping_rule: str = ""
    cuts: int = 0

    def _details(self) -> list[str]:
        lines = [f"{self.iterations:,} iterations, {self.cuts:,} cuts, stopping rule: {self.stopping_rule}"]
        if self.interval is not None and self.interval[0] < self.interval[1]:
            low, high = self.interval
            lines.append(
                f"the objective is the mean of {self.paths:,} paths, in [{low:.8g}, {high:.8g}] at 99%"
            )
        return lines


def promise(program: Program, options: StagewiseOptions) -> Promise:
    """Promise a proof if the tree can be listed and no stage after the first has integer variables.

    Raises:
        Refusal: If the program cannot be split into stages.
    """
    graph = program.derived(policy_graph)
    if graph.paths is None or any(stage.is_integer for stage in graph.stages[1:]):
        return Promise.SAFE
    return Promise.PROOF


def run(task: Task) -> Outcome:
    """Train a policy, evaluate it, and return it with its first-stage decision and its lower bound."""
    graph = task.program.derived(policy_graph)
    training = Training(task, graph, stopping_rules(task, graph))
    status = training.train()
    report = _training_report(training)
    if status is Status.UNBOUNDED and graph.paths is None:
        # Without a list of the paths, no ray can be checked.
        report.notes.append(
            "The cost of a stage kept falling, so the model may be unbounded. Give its variables bounds."
        )
        status = Status.FAILED
    if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
        return Outcome(status, report)

    policy = training.policy()
    report.cuts = len(policy.cuts)
    if not training.is_evaluated:
        ending = run_search(lambda: training.evaluate_in_remaining_time(policy), task.settings.clock)
        if ending is Status.INFEASIBLE:
            status = ending
    return _outcome_of_policy(task.program, training, policy, status, report)


def _training_report(training: Training) -> StagewiseReport:
    # A training that no rule has ended is reported like one that the clock has interrupted.
    rule_name = TimeLimit.name if training.rule is None else training.rule.name
    report = StagewiseReport(iterations=training.progress.iterations, stopping_rule=rule_name)
    if training.num_initial_cuts:
        report.notes.append(
            f"Training went on from the {training.num_initial_cuts:,} cuts of the last solve."
        )
    return report


def _outcome_of_policy(
    program: Program, training: Training, policy: Policy, status: Status, report: StagewiseReport
) -> Outcome:
    """Return the outcome of an evaluated policy, and enter the evaluation in the report.

    The outcome has the values of all stages if the policy was run on every path, and otherwise the simulated
    mean as its estimate. It has no solution unless the cost of each path is finite.
    """
    on_all_paths = training.on_all_paths
    costs = training.simulated_costs if on_all_paths is None else on_all_paths.costs
    report.paths = len(costs)
    report.scenarios = len(costs)  # For a tree that can be listed, certification puts its size here.
    outcome = Outcome(status, report, bound=training.progress.lower_bound, policy=policy, gave_up_proof=True)

    if training.first_stage is None or not len(costs) or not np.isfinite(costs).all():
        num_failures = np.count_nonzero(costs == np.inf)
        if num_failures:
            report.notes.append(
                f"The policy has no feasible decision on {num_failures:,} of {len(costs):,} paths."
            )
        if status is Status.FEASIBLE:
            return replace(outcome, status=Status.FAILED)
        return outcome

    x = training.first_stage[: program.core.width]
    outcome = replace(outcome, x=x, policy=replace(policy, first=x))
    if on_all_paths is None:
        report.interval = _objective_interval(program, *mean_interval(costs, CONFIDENCE))
        if not program.derived(policy_graph).measure.is_mean:
            report.notes.append("The objective is the policy's mean, but the bound is on its nested risk.")
        return replace(outcome, estimate=float(costs.mean()))

    exact_cost = training.progress.exact_cost
    assert exact_cost is not None and on_all_paths.values is not None
    report.interval = _objective_interval(program, exact_cost, exact_cost)
    y = on_all_paths.values[:, len(x) :] if program.recourse else None
    gave_up_proof = training.rule is None or training.rule.is_limit
    return replace(outcome, x=with_exact_risks(program, x, y), y=y, gave_up_proof=gave_up_proof)


def _objective_interval(program: Program, low_cost: float, high_cost: float) -> tuple[float, float]:
    """Convert an interval of costs to one of the user's objective, which may be maximised."""
    low, high = sorted([program.objective(low_cost), program.objective(high_cost)])
    return low, high


METHOD = Method(
    name="sddp",
    summary="Stochastic dual dynamic programming, for many stages",
    options=StagewiseOptions,
    promise=promise,
    run=run,
    reductions=no_reductions,
    needs=(),
)
