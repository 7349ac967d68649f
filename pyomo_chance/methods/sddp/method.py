"""The options of `sddp`, what it takes, and its report."""

from dataclasses import dataclass, replace

from ...core import Report, arguments
from ...program import Outcome, Program
from ...reductions.stagewise.graph import policy_graph
from ..base import Method, Options, Promise, Task, no_reductions, option
from .training import Training


@dataclass(frozen=True)
class StagewiseOptions(Options):
    iterations: int = option(1000, "It ends after this many forward and backward passes.")
    seed: int | None = option(None, "For the paths that it draws; by default each run draws the same.")

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.whole_number(self.iterations, "iterations", 1)
        self._check_optional_integers(seed=0)


@dataclass(kw_only=True, repr=False)
class StagewiseReport(Report):
    """What `sddp` did.

    Attributes:
        interval: Holds the policy's expected objective at 99% confidence. Both ends are the objective itself
            if that is exact.
        paths: How many paths the objective is the mean of.
        stopping_rule: "gap", "bound stalled", "iterations" or "time limit".
        cuts: How many the policy keeps.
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
    graph = program.derived(policy_graph)
    is_exact = graph.paths is not None and not any(stage.is_integer for stage in graph.stages[1:])
    return Promise.PROOF if is_exact else Promise.SAFE


def run(task: Task) -> Outcome:
    training = Training(task, task.program.derived(policy_graph))
    outcome = training.run()
    ends = training.interval and sorted(map(task.program.objective, training.interval))
    report = StagewiseReport(
        interval=(ends[0], ends[1]) if ends else None,
        paths=training.paths,
        iterations=training.iterations,
        stopping_rule=training.rule,
        cuts=len(outcome.policy.cuts) if outcome.policy else 0,
        notes=outcome.report.notes,
        scenarios=training.paths,  # Certification replaces it by the size of a tree that can be listed.
    )
    return replace(outcome, report=report)


_SUMMARY = "Stochastic dual dynamic programming, for many stages"
METHOD = Method("sddp", _SUMMARY, StagewiseOptions, promise, run, no_reductions, needs=())
