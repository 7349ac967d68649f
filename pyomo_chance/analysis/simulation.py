"""`simulate`: the policy of the last solve, run on drawn paths or on the user's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.pyomoobject import PyomoObject

from ..algorithms.sampling.guarantees import mean_interval
from ..algorithms.sddp.forward import Trajectories
from ..algorithms.sddp.team import Team
from ..compiler.expressions import component_of
from ..compiler.model import Compiled, compile_model
from ..compiler.policies import shape_hash, stored_policy, valid_policy
from ..compiler.reader import Compiler
from ..compiler.replay import Replay
from ..compiler.timeline import Timeline
from ..core import Clock, Floats, ModelError, SearchEnded
from ..core.arguments import check_integer, check_probability, generator_from_seed
from ..core.workers.pool import worker_pool
from ..methods.base import Options
from ..program import Scenarios
from ..program.policy import Policy
from ..reductions.scaling.program import ScaledProgram, scale
from ..reductions.stagewise.graph import policy_graph
from .evaluation import Distribution
from .frames import frame_by_path
from .values import is_slice, values_by_scenario

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`. `simulation[item]` is the value of a Var or an expression on each path.

    Attributes:
        size: The number of paths.
        confidence: The level of the interval.
        objective: The `Distribution` of the paths' totals. A total is infinitely bad where the policy has
            no feasible decision.
        interval: A confidence interval for the mean of the objective. It is valid if the paths were drawn.
        failures: The number of paths on which the policy has no feasible decision.
        failed_at: For each path, the stage in which that happens, or None. Its Vars are NaN from there on.

    Example:
        At most 5 units can be bought in a day, so the second path fails in stage 1:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, StageBlock, expectation, simulate
        >>> def day(b, t):
        ...     b.need = RandomParam(samples=[1, 3])
        ...     b.bought = pyo.Var(bounds=(0, 5))
        ...     b.met = pyo.Constraint(expr=b.bought >= b.need)
        >>> m = pyo.ConcreteModel()
        >>> m.day = StageBlock([0, 1], rule=day)
        >>> m.cost = pyo.Objective(expr=expectation(m.day[0].bought + m.day[1].bought))
        >>> results = pyo.SolverFactory("sddp").solve(m)
        >>> paths = simulate(m, samples={"need": [[2, 4], [1, 6]]})
        >>> paths.failures, paths.failed_at
        (1, [None, 1])
    """

    size: int
    confidence: float
    objective: Distribution
    interval: tuple[float, float]
    failures: int
    failed_at: list[Any]
    _compiled: Compiled = field(compare=False)
    _replay: Replay = field(compare=False)
    # The values of all of the program's columns, with the shape (paths, columns).
    _values: Floats = field(compare=False)

    def __getitem__(self, item: PyomoObject | IndexedComponent_slice | Sequence[PyomoObject]) -> NDArray[Any]:
        """Return the value of a component, an expression or a relation on each path.

        Args:
            item: Whatever `scenario_values` takes, or a list or a slice of such items.

        Returns:
            An array as from `scenario_values`, with the path on axis 0. A list or a slice adds axis 1.

        Raises:
            ModelError: If the item belongs to another model, or has a Var that the model does not use.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, StageBlock, expectation, simulate
            >>> def day(b, t):
            ...     b.need = RandomParam(samples=[1, 3])
            ...     b.bought = pyo.Var(bounds=(0, 5))
            ...     b.met = pyo.Constraint(expr=b.bought >= b.need)
            >>> m = pyo.ConcreteModel()
            >>> m.day = StageBlock([0, 1], rule=day)
            >>> m.cost = pyo.Objective(expr=expectation(m.day[0].bought + m.day[1].bought))
            >>> results = pyo.SolverFactory("sddp").solve(m)
            >>> paths = simulate(m, samples={"need": [[2, 4], [1, 3]]})
            >>> paths[m.day[:].bought].round(6).tolist()
            [[2.0, 4.0], [1.0, 3.0]]
        """
        if isinstance(item, (list, tuple)) or is_slice(item):
            return np.stack([self[part] for part in item], axis=1)
        return values_by_scenario(item, "A simulation", self._point_for)

    def to_frame(self) -> DataFrame:
        """Convert the simulation to a pandas DataFrame.

        Returns:
            A row for each path, with a column "objective", and a column for each Var and each entry of a
            RandomParam under its full name.

        Raises:
            SolverUnavailableError: If pandas is not installed.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import RandomParam, StageBlock, expectation, simulate
            >>> def day(b, t):
            ...     b.need = RandomParam(samples=[1, 3])
            ...     b.bought = pyo.Var(bounds=(0, 5))
            ...     b.met = pyo.Constraint(expr=b.bought >= b.need)
            >>> m = pyo.ConcreteModel()
            >>> m.day = StageBlock([0, 1], rule=day)
            >>> m.cost = pyo.Objective(expr=expectation(m.day[0].bought + m.day[1].bought))
            >>> results = pyo.SolverFactory("sddp").solve(m)
            >>> frame = simulate(m, samples={"need": [[2, 4], [1, 3]]}).to_frame()
            >>> frame["day[1].bought"].round(6).tolist()
            [4.0, 3.0]
        """
        translator = self._compiled.compiler.translator
        columns = {"objective": self.objective.values}
        for j, variable in enumerate(translator.variables):
            if component_of(variable) is not None:
                columns[variable.name] = self._values[:, j]
        params = [param for param in translator.params if param.parent_block() is not None]
        for param, table in zip(params, self._replay.scenarios(params).arrays, strict=True):
            for key, j in param._columns.items():
                columns[param[key].name] = table[:, j]
        return frame_by_path(columns, self.size)

    def _point_for(self, compiler: Compiler) -> tuple[Floats, Floats, Scenarios]:
        """Return the first-stage values, the recourse values and the data for what a compiler has met."""
        simulated = self._compiled.compiler
        if compiler.model is not simulated.model:
            raise ModelError(
                "That belongs to another model than the one that was simulated. Pass a part of it."
            )
        translator = compiler.translator
        translator.order_by_stage()
        column_of = {id(variable): j for j, variable in enumerate(simulated.translator.variables)}
        columns = []
        for variable in translator.variables:
            if id(variable) not in column_of:
                raise ModelError(
                    f"'{variable.name}' is in no active constraint or objective, so the policy gives it no "
                    "value."
                )
            columns.append(column_of[id(variable)])
        values = self._values[:, columns]
        # The first stage is the same on every path.
        x = values[0, : translator.num_first_stage]
        y = values[:, translator.num_first_stage :]
        return x, y, self._replay.scenarios(translator.params)

    def __repr__(self) -> str:
        """Return a summary with the mean of the objective or, if some paths fail, their number."""
        if self.failures:
            stage = next(stage for stage in self.failed_at if stage is not None)
            summary = (
                f"the policy has no feasible decision on {self.failures:,} of them, such as one in stage "
                f"{stage!r}"
            )
        else:
            low, high = self.interval
            summary = (
                f"objective: mean {self.objective.mean:.8g} in [{low:.8g}, {high:.8g}] at confidence "
                f"{self.confidence:g}"
            )
        return f"{self.size:,} paths\n  {summary}"


def simulate(
    model: BlockData,
    size: int = 1000,
    seed: int | np.random.Generator | None = None,
    samples: Mapping[str, ArrayLike] | None = None,
    confidence: float = 0.99,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> Simulation:
    """Run the policy of the last solve by `sddp` on drawn or given paths. The model is not changed.

    Args:
        model: A model with a StageBlock, which `sddp` has solved or a policy has been loaded into.
        size: The number of paths to draw.
        seed: An integer or a NumPy Generator that makes the draw repeatable.
        samples: Given paths instead of drawn ones, as `{name of a RandomParam within its stage: array}`.
            Each array has the axes path, stage and index.
        confidence: The level of the interval for the mean of the objective.
        workers: The number of local processes that run the paths, as for a solver.
        executor: A `concurrent.futures.Executor` or a Dask client to run them on, as for a solver.

    Returns:
        A printable `Simulation`, with the objective and the value of every variable on each path.

    Raises:
        ModelError: If the model has no StageBlock or no policy, if its variables or states have changed
            since the policy was made, or if `samples` or another argument is invalid.

    Example:
        Each of two days buys the 1 or 3 units that it needs, so the expected cost is 4:

        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import RandomParam, StageBlock, expectation, simulate
        >>> def day(b, t):
        ...     b.need = RandomParam(samples=[1, 3])
        ...     b.bought = pyo.Var(bounds=(0, 5))
        ...     b.met = pyo.Constraint(expr=b.bought >= b.need)
        >>> m = pyo.ConcreteModel()
        >>> m.day = StageBlock([0, 1], rule=day)
        >>> m.cost = pyo.Objective(expr=expectation(m.day[0].bought + m.day[1].bought))
        >>> results = pyo.SolverFactory("sddp").solve(m)
        >>> low, high = simulate(m, size=200, seed=0).interval
        >>> low < 4 < high
        True
        >>> history = [[2, 4], [1, 3]]
        >>> simulate(m, samples={"need": history}).objective.values.round(6).tolist()
        [6.0, 4.0]
    """
    confidence = check_probability(confidence, "confidence")
    options = Options(workers=workers, executor=executor)
    compiled = compile_model(model)
    size = check_integer(size, "size", 1)
    timeline, policy = _timeline_and_policy(compiled)
    if samples is None:
        replay = Replay.drawn(timeline, size, generator_from_seed(seed))
    else:
        replay = Replay.given(timeline, samples)

    # The policy is stored in the user's units, and runs in those of the scaled program.
    scaled = scale(compiled.program)
    program = scaled.program
    policy = policy.rescaled(1 / scaled.units, 1 / scaled.cost_unit)
    if policy.first is not None and valid_policy(compiled):
        # Several first decisions may be equally good, so the one that the solve reported is fixed.
        program = replace(program, core=program.core.with_bounds(policy.first, policy.first))
    graph = policy_graph(program)
    for states, policy_states in zip(graph.states, policy.states, strict=True):
        if not np.array_equal(states, policy_states):
            raise ModelError(
                f"StageBlock '{timeline.block.name}' has other states than its policy. Solve it again."
            )

    features = None
    if samples is not None:
        params = compiled.compiler.translator.params
        features = graph.features.values(program.with_scenarios(replay.scenarios(params)))
    with worker_pool(workers, executor) as pool:
        team = Team(graph, policy.cuts, options.settings(Clock(), pool))
        try:
            trajectories = team.simulate(replay.paths, features, keep_values=True)
        except SearchEnded as ended:
            raise ModelError(
                f"The policy could not be run, as a stage ended {ended.status.value}. Solve the model again."
            ) from None
    return _in_user_units(compiled, scaled, replay, trajectories, confidence)


def _timeline_and_policy(compiled: Compiled) -> tuple[Timeline, Policy]:
    """Return the model's stages and its stored policy, or raise an error if it has no policy that fits."""
    timeline = compiled.compiler.timeline
    if timeline is None:
        raise ModelError(
            "simulate runs a policy for a StageBlock, and this model has none. Use evaluate(model)."
        )
    stored = stored_policy(compiled)
    title = f"StageBlock '{timeline.block.name}'"
    remedy = "Solve with SolverFactory('sddp') first."
    if stored is None:
        raise ModelError(f"{title} has no policy. {remedy}")
    if stored.shape != shape_hash(compiled.program):
        raise ModelError(f"{title} has other variables or stages than its policy was made for. {remedy}")
    return timeline, stored.policy


def _in_user_units(
    compiled: Compiled, scaled: ScaledProgram, replay: Replay, trajectories: Trajectories, confidence: float
) -> Simulation:
    """Convert the trajectories of the scaled program to a `Simulation`."""
    # The values can be large, so they are converted in place.
    values = trajectories.values
    assert values is not None
    lower, upper, is_integer = compiled.program.columns
    values *= scaled.units
    values.clip(lower, upper, out=values)
    values[:, is_integer] = values[:, is_integer].round()

    totals = scaled.program.sign * trajectories.costs + scaled.program.offset
    sense = int(np.sign(scaled.program.sign))
    num_failures = int((trajectories.failed_at >= 0).sum())
    if num_failures:
        interval = (sense * np.inf, sense * np.inf)
    else:
        interval = mean_interval(totals, confidence)

    failed_at: list[Any] = [None] * len(totals)
    for path in np.flatnonzero(trajectories.failed_at >= 0):
        # The policy's stage 0 is the first-stage decision, which comes before the timeline's stages.
        failed_at[path] = replay.timeline.label(int(trajectories.failed_at[path]) - 1)
    return Simulation(
        size=len(totals),
        confidence=confidence,
        objective=Distribution(totals, weights=None, sense=sense),
        interval=interval,
        failures=num_failures,
        failed_at=failed_at,
        _compiled=compiled,
        _replay=replay,
        _values=values,
    )
