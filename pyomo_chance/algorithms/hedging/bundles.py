"""The subproblems of progressive hedging: the whole model on a bundle of scenarios."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...core.arrays import sums
from ...core.workers.actors import Actors
from ...core.workers.threads import PayingThreads
from ...engines import Rebuilt, Settings, Solution, qp
from ...program import Functions, Problem, Program, Terms
from ...program.recourse import power_atom
from ...reductions.extensive import ExtensiveForm
from ..cutting_planes.search_box import SearchBox
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve, solve_any

_ROUGH_ACCURACY = 1e-5
Box = tuple[Floats, Floats]


@dataclass(frozen=True)
class Request:
    """One solve. Its arrays have a row for each scenario, and a column for each variable that they share.

    Attributes:
        slopes, curvatures: Added to the bundle's cost, as `slopes * x + curvatures * x**2 / 2`.
        box: Further lower and upper bounds, which are NaN or infinite where there is none.
        is_local: Whether a local optimum will do.
    """

    scenarios: Ints
    slopes: Floats
    curvatures: Floats
    box: Box | None
    gap: float
    is_local: bool = False


@dataclass(frozen=True)
class Reply:
    """`values` has each scenario's first-stage and then recourse values. `cost` has nothing added."""

    status: Status
    bound: float
    cost: float = np.inf
    values: Floats | None = None


class Bundles:
    """`shared` has the variables that scenarios may have to agree on, numbered as in one scenario."""

    def __init__(self, program: Program, shared: Ints, settings: Settings) -> None:
        self._program, self._shared, self._settings = program, shared, settings
        self._forms: dict[bytes, tuple[Problem, Ints]] = {}
        self._starts, self._threads = dict[bytes, Floats](), PayingThreads()
        parts, workers = (program.portable(), shared), settings.workers
        self._actors = Actors(len(workers), Bundles, lambda _: parts, settings) if workers else None

    def solve(self, requests: list[Request]) -> list[Reply]:
        if self._actors is not None and len(requests) > 1:
            count = len(self._actors)
            shares = self._actors.call("solve", [(requests[k::count],) for k in range(count)])
            return [shares[i % count][i // count] for i in range(len(requests))]
        self._forms = {r.scenarios.tobytes(): self._form(r.scenarios) for r in requests}
        is_linear = self._program.is_linear and not any(r.curvatures.any() for r in requests)
        calls = [partial(self._solve, r) for r in requests]
        if not is_linear or len(calls) == 1:
            return [call() for call in calls]
        return self._threads.run(calls, self._settings.linear_threads)

    def _form(self, scenarios: Ints) -> tuple[Problem, Ints]:
        """The bundle's problem, and the column of each variable in each of its scenarios."""
        if (known := self._forms.get(scenarios.tobytes())) is not None:
            return known
        form = ExtensiveForm(self._program.subsample(scenarios), check=self._settings.clock.check)
        columns = np.tile(np.arange(self._program.core.width), (len(scenarios), 1))
        columns = columns if form.copies is None else np.hstack([columns, form.copies.columns])
        return form.with_costs_in_the_objective(), columns

    def _solve(self, request: Request) -> Reply:
        key = request.scenarios.tobytes()
        (own, columns), settings = self._forms[key], replace(self._settings, rel_gap=request.gap)
        problem = _modified(own, columns[:, self._shared].ravel(), request)
        if request.is_local:
            found = solve_locally(problem, settings, self._starts.get(key))
        elif request.curvatures.any():
            found = self._step(problem, self._starts.get(key))
        elif len(request.scenarios) == self._program.scenarios.size:
            found = solve_any(problem, settings)
        else:  # Prices can make one bundle unbounded where the model is not.
            engine = solve if problem.is_linear else solve_any
            session = Rebuilt(problem, lambda current, _: engine(current, settings))
            found = SearchBox(np.arange(self._program.core.width), np.arange(problem.width)).solve(session)
        if not found.has_point:
            return Reply(found.status, found.bound)
        self._starts[key] = found.x
        return Reply(found.status, found.bound, own.cost(found.x), found.x[columns])

    def _step(self, problem: Problem, start: Floats | None) -> Solution:
        """A convex step with a penalty only moves the prices, so it needs neither a proof nor all digits."""
        settings, found = self._settings, Solution(Status.FAILED)
        if problem.objective.is_quadratic and not problem.rows.terms and settings.nlp_solver is None:
            for accuracy in (tol.INTERIOR, _ROUGH_ACCURACY):
                found = found if found.has_point else qp.solve(problem, settings.clock, accuracy=accuracy)
        if found.has_point:
            return found
        return solve(problem, settings) if problem.is_kinked else solve_locally(problem, settings, start)


def _modified(problem: Problem, columns: Ints, request: Request) -> Problem:
    slopes, curvatures = (
        sums(columns, a.ravel(), problem.width) for a in (request.slopes, request.curvatures)
    )
    added, at = Functions.affine(slopes), np.flatnonzero(curvatures)
    if len(at):
        added = replace(
            added,
            terms=(
                Terms(power_atom(2.0), 0 * at, 0 * at, curvatures[at] / 2, np.zeros((0, len(at))), at[None]),
            ),
        )
    lower, upper = problem.lower.copy(), problem.upper.copy()
    if request.box is not None:
        lower[columns] = np.fmax(lower[columns], np.minimum(request.box[0].ravel(), upper[columns]))
        upper[columns] = np.fmin(upper[columns], np.maximum(request.box[1].ravel(), lower[columns]))
    objective = Functions.stack([problem.objective, added]).total(np.ones(2))
    return replace(problem, lower=lower, upper=upper, objective=objective)
