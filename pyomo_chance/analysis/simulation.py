"""The policy of the last solve, run on drawn paths or on the user's own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algorithms.sampling.guarantees import mean_interval
from ..algorithms.sddp.passes import Trajectories
from ..algorithms.sddp.team import Team
from ..compiler.expressions import component_of
from ..compiler.model import Compiled, compile_model
from ..compiler.policies import shape_of, stored_policy, valid_policy
from ..compiler.reader import Compiler
from ..compiler.replay import Replay
from ..core import Clock, Ended, Floats, ModelError
from ..core.arguments import share, whole_number
from ..core.workers.pool import worker_pool
from ..methods.base import Options
from ..program.policy import Policy
from ..reductions.scaling.program import Scaled, scale
from ..reductions.stagewise.graph import policy_graph
from .evaluation import Distribution
from .frames import by_name
from .values import values_by_scenario


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`. `simulation[item]` is a Var's or an expression's value on each path.

    Attributes:
        objective: Each path's total. It is infinitely bad where the policy has no feasible decision.
        interval: Holds the mean of the objective at the confidence asked for, if the paths were drawn.
        failures: The number of paths on which the policy has no feasible decision.
        failed_at: For each path, the stage in which that happens, or None. Its Vars are NaN from there on.
    """

    size: int
    confidence: float
    objective: Distribution
    interval: tuple[float, float]
    failures: int
    failed_at: list[Any]
    _compiled: Compiled = field(compare=False)
    _replay: Replay = field(compare=False)
    _values: Floats = field(compare=False)

    def __getitem__(self, item: Any) -> Any:
        """As `scenario_values`, with the path on axis 0. A list or a slice of components adds an axis."""
        if isinstance(item, (list, tuple)) or hasattr(item, "wildcard_keys"):
            return np.stack([self[part] for part in item], axis=1)
        return values_by_scenario(item, "A simulation", self._at)

    def to_frame(self) -> Any:
        """A DataFrame with a row for each path, and columns for the objective, the Vars and the data."""
        translator = self._compiled.compiler.translator
        columns = {"objective": self.objective.values}
        columns |= {
            v.name: self._values[:, j]
            for j, v in enumerate(translator.variables)
            if component_of(v) is not None
        }
        params = [param for param in translator.params if param.parent_block() is not None]
        for param, table in zip(params, self._replay.scenarios(params).arrays, strict=True):
            columns |= {param[key].name: table[:, j] for key, j in param._columns.items()}
        return by_name(columns, self.size, "path")

    def _at(self, compiler: Compiler) -> tuple[Floats, Floats, Any]:
        """Both stages of the variables that a compiler has met, and its scenarios."""
        if compiler.model is not self._compiled.compiler.model:
            raise ModelError(
                "That belongs to another model than the one that was simulated. Pass a part of it."
            )
        translator, own = compiler.translator, self._compiled.compiler.translator
        translator.arrange()
        places = {id(variable): j for j, variable in enumerate(own.variables)}
        for variable in (v for v in translator.variables if id(v) not in places):
            raise ModelError(
                f"'{variable.name}' is in no active row or objective, so the policy gives it no value."
            )
        values = self._values[:, [places[id(variable)] for variable in translator.variables]]
        return (
            values[0, : translator.first_stage],
            values[:, translator.first_stage :],
            self._replay.scenarios(translator.params),
        )

    def __repr__(self) -> str:
        lines = [f"{self.size:,} paths"]
        if self.failures:
            stage = next(stage for stage in self.failed_at if stage is not None)
            lines.append(
                f"the policy has no feasible decision on {self.failures:,} of them, such as one in stage "
                f"{stage!r}"
            )
        else:
            low, high = self.interval
            lines.append(
                f"objective: mean {self.objective.mean:.8g} in [{low:.8g}, {high:.8g}] at confidence "
                f"{self.confidence:g}"
            )
        return "\n  ".join(lines)


def simulate(
    model: Any,
    size: int = 1000,
    seed: Any = None,
    samples: Mapping[Any, Any] | None = None,
    confidence: float = 0.99,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> Simulation:
    """Run the policy of the last solve by `sddp`. The model is not changed.

    Args:
        size, seed: How many paths to draw, and what makes the draw repeatable.
        samples: Other data instead, as `{name of a RandomParam within its stage: array}` with the axes
            path, stage and index.
        workers, executor: Where the paths are run, as for a solver.
    """
    confidence, options = share(confidence, "confidence"), Options(workers=workers, executor=executor)
    compiled, size = compile_model(model), whole_number(size, "size", 1)
    policy, timeline = _policy(compiled), compiled.compiler.timeline
    assert timeline is not None
    replay = Replay.drawn(timeline, size, seed) if samples is None else Replay.given(timeline, samples)
    scaled = scale(compiled.program)
    program, policy = scaled.program, policy.times(1 / scaled.units, 1 / scaled.cost_unit)
    if policy.first is not None and valid_policy(compiled):  # The first decision may have equals.
        program = replace(program, core=program.core.within(policy.first, policy.first))
    graph, params = policy_graph(program), compiled.compiler.translator.params
    if any(not np.array_equal(*pair) for pair in zip(graph.states, policy.states, strict=True)):
        raise ModelError(
            f"StageBlock '{timeline.block.name}' has other states than its policy. Solve it again."
        )
    features = None if samples is None else graph.features.values(program.on(replay.scenarios(params)))
    with worker_pool(workers, executor) as pool:
        team = Team(graph, policy.cuts, options.settings(Clock(), pool))
        try:
            done = team.follow(replay.paths, features, keeps=True)
        except Ended as ended:
            raise ModelError(
                f"The policy could not be run, as a stage ended {ended.status.value}. Solve the model again."
            ) from None
    return _simulation(compiled, scaled, replay, done, confidence)


def _simulation(
    compiled: Compiled, scaled: Scaled, replay: Replay, done: Trajectories, confidence: float
) -> Simulation:
    """In the user's units."""
    assert done.values is not None
    lower, upper, integer = compiled.program.columns
    values = np.multiply(done.values, scaled.units, out=done.values).clip(lower, upper, out=done.values)
    values[:, integer] = values[:, integer].round()
    totals, failed = scaled.program.sign * done.costs + scaled.program.offset, done.failed_at >= 0
    worst = float(np.sign(scaled.program.sign) * np.inf)
    interval = (worst, worst) if failed.any() else mean_interval(totals, confidence)
    stages = [replay.timeline.label(t - 1) if t >= 0 else None for t in done.failed_at.tolist()]
    objective = Distribution(totals, None, int(np.sign(worst)))
    return Simulation(
        len(totals), confidence, objective, interval, int(failed.sum()), stages, compiled, replay, values
    )


def _policy(compiled: Compiled) -> Policy:
    timeline, stored = compiled.compiler.timeline, stored_policy(compiled)
    if timeline is None:
        raise ModelError(
            "simulate runs a policy for a StageBlock, and this model has none. Use evaluate(model)."
        )
    if stored is None or stored.shape != shape_of(compiled.program):
        cause = "no policy" if stored is None else "other variables or stages than its policy was made for"
        raise ModelError(
            f"StageBlock '{timeline.block.name}' has {cause}. Solve with SolverFactory('sddp') first."
        )
    return stored.policy
