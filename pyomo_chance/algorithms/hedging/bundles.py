"""The subproblems of progressive hedging: the whole model on a bundle of scenarios, with a modified cost."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...core.arrays import sum_by_label
from ...core.workers.actors import Actors
from ...core.workers.threads import AdaptiveThreads
from ...engines import RebuildingSession, Settings, Solution, qp
from ...program import Functions, NonlinearTerms, Problem, Program
from ...program.recourse import power_atom
from ...reductions.extensive import ExtensiveForm
from ..cutting_planes.search_box import SearchBox
from ..deterministic.local import solve_locally
from ..deterministic.solving import solve, solve_unknown_convexity
from .consensus import Consensus

# A penalised subproblem on which the interior-point method fails is tried again to this accuracy.
ROUGH_ACCURACY = 1e-5

# The subproblems are solved to the model's gap divided by this, as their gaps weaken the Lagrangian bound.
GAP_DIVISOR = 10

# Lower and upper bounds.
Box = tuple[Floats, Floats]


@dataclass(frozen=True)
class Request:
    """One solve of one bundle. The arrays have the shape (the bundle's scenarios, shared variables).

    Attributes:
        scenarios: The bundle.
        slopes, curvatures: Added to the bundle's cost, as `slopes * x + curvatures * x**2 / 2`.
        box: Further lower and upper bounds, which are NaN or infinite where there is none.
        gap: The relative gap to solve to.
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
    """The result of one `Request`.

    Attributes:
        status: The engine's termination status.
        bound: A lower bound on the cost with the request's terms added.
        cost: The solution's cost without these terms.
        values: A row for each scenario, with its first-stage and then its recourse values. None if the engine
            has found no solution.
    """

    status: Status
    bound: float
    cost: float = np.inf
    values: Floats | None = None


class Subproblems:
    """The current split of the scenarios into bundles, and their solves.

    The arrays that its methods take have the shape (scenarios, shared variables), and are not weighted by
    probability.

    Attributes:
        bundles: The scenarios of each bundle.
    """

    def __init__(self, program: Program, consensus: Consensus, settings: Settings, is_local: bool) -> None:
        self._program = program
        self._consensus = consensus
        self._settings = settings
        self._is_local = is_local
        self._solver = BundleSolver(program, consensus.shared, settings)
        self.bundles: list[Ints] = []

    def solve(self, slopes: Floats, curvatures: Floats, fixed: Floats | None = None) -> list[Reply]:
        """Solve each bundle with `slopes * x + curvatures * x**2 / 2` added to its scenarios' costs.

        Args:
            slopes, curvatures: The coefficients of the added terms.
            fixed: Values at which to fix the shared variables, with NaN for those that stay free.
        """
        gap = self._settings.rel_gap / GAP_DIVISOR
        box = None if fixed is None else (fixed, fixed)
        is_local = self._is_local and len(self.bundles) > 1
        requests = [self._request(bundle, slopes, curvatures, box, gap, is_local) for bundle in self.bundles]
        replies = self._solver.solve(requests)
        self._settings.clock.check()
        return replies

    def solve_extensive(self, box: Box | None, gap: float) -> Reply:
        """Solve all scenarios as one bundle, with their own cost and within a box if one is given."""
        (scenarios,) = self._consensus.bundles(1)
        zeros = self._consensus.zeros()
        (reply,) = self._solver.solve([self._request(scenarios, zeros, zeros, box, gap, is_local=False)])
        return reply

    def values_by_scenario(self, replies: list[Reply]) -> Floats | None:
        """Return a row with all variables' values for each scenario, or None if a bundle has no solution."""
        lower, _, _ = self._program.columns
        values = np.zeros((self._program.scenarios.size, len(lower)))
        for bundle, reply in zip(self.bundles, replies, strict=True):
            if reply.values is None:
                return None
            values[bundle] = reply.values
        return values

    def expected_bound(self, replies: list[Reply]) -> float:
        """Return the mean of the bundles' lower bounds, weighted by their probabilities."""
        probabilities = np.array([self._consensus.probabilities[bundle].sum() for bundle in self.bundles])
        return float(probabilities @ [reply.bound for reply in replies] / probabilities.sum())

    def _request(
        self, bundle: Ints, slopes: Floats, curvatures: Floats, box: Box | None, gap: float, is_local: bool
    ) -> Request:
        """Return one bundle's part of a solve, weighted by the scenarios' probabilities within the bundle."""
        probabilities = self._consensus.probabilities[bundle]
        weights = probabilities[:, None] / probabilities.sum()
        if box is not None:
            lower, upper = box
            box = (lower[bundle], upper[bundle])
        return Request(bundle, weights * slopes[bundle], weights * curvatures[bundle], box, gap, is_local)


class BundleProblem(NamedTuple):
    """The extensive form of a bundle.

    Attributes:
        problem: The form, with nothing added to its cost.
        columns: Its column for each variable in each scenario, of shape (the bundle's scenarios, variables).
    """

    problem: Problem
    columns: Ints


class BundleSolver:
    """Solves requests in turn, in threads or on workers, and keeps each bundle's problem and last solution.

    Args:
        program: The whole program.
        shared: The variables that scenarios may have to agree on, numbered as in one scenario.
        settings: The clock, the engines and the workers. Each worker gets a `BundleSolver` of its own.
    """

    def __init__(self, program: Program, shared: Ints, settings: Settings) -> None:
        self._program = program
        self._shared = shared
        self._settings = settings
        self._problems: dict[bytes, BundleProblem] = {}
        self._last_solutions: dict[bytes, Floats] = {}
        self._threads = AdaptiveThreads()
        self._actors: Actors | None = None
        if settings.workers:
            arguments = (program.portable(), shared)
            self._actors = Actors(len(settings.workers), BundleSolver, lambda _: arguments, settings)

    def solve(self, requests: list[Request]) -> list[Reply]:
        """Return the reply to each request, in order."""
        if self._actors is not None and len(requests) > 1:
            count = len(self._actors)
            calls = [(requests[worker::count],) for worker in range(count)]
            replies_by_worker = self._actors.call("solve", calls)
            return [replies_by_worker[i % count][i // count] for i in range(len(requests))]

        # Only the problems of these bundles are kept.
        self._problems = {
            request.scenarios.tobytes(): self._problem(request.scenarios) for request in requests
        }
        is_linear = self._program.is_linear and not any(request.curvatures.any() for request in requests)
        if not is_linear or len(requests) == 1:
            return [self._solve_one(request) for request in requests]
        jobs = [partial(self._solve_one, request) for request in requests]
        return self._threads.run(jobs, self._settings.linear_threads)

    def _problem(self, scenarios: Ints) -> BundleProblem:
        """Return a bundle's problem, which is built unless the last call has had the same bundle."""
        key = scenarios.tobytes()
        if key in self._problems:
            return self._problems[key]
        form = ExtensiveForm(self._program.subsample(scenarios), check=self._settings.clock.check)
        columns = np.tile(np.arange(self._program.core.width), (len(scenarios), 1))
        if form.copies is not None:
            columns = np.hstack([columns, form.copies.columns])
        return BundleProblem(form.with_costs_in_the_objective(), columns)

    def _solve_one(self, request: Request) -> Reply:
        """Solve one bundle by the engine that suits the request."""
        key = request.scenarios.tobytes()
        original, columns = self._problems[key]
        problem = _modified_problem(original, columns[:, self._shared].ravel(), request)
        settings = replace(self._settings, rel_gap=request.gap)
        start = self._last_solutions.get(key)
        if request.is_local:
            solution = solve_locally(problem, settings, start)
        elif request.curvatures.any():
            solution = self._solve_penalised(problem, start)
        elif len(request.scenarios) == self._program.scenarios.size:
            solution = solve_unknown_convexity(problem, settings)
        else:
            solution = self._solve_in_search_box(problem, settings)

        if not solution.has_point:
            return Reply(solution.status, solution.bound)
        self._last_solutions[key] = solution.x
        return Reply(solution.status, solution.bound, original.cost(solution.x), solution.x[columns])

    def _solve_in_search_box(self, problem: Problem, settings: Settings) -> Solution:
        """Solve within artificial bounds if need be, as multipliers can make a single bundle unbounded."""
        engine = solve if problem.is_linear else solve_unknown_convexity
        session = RebuildingSession(problem, lambda current, _: engine(current, settings))
        return SearchBox(np.arange(self._program.core.width), np.arange(problem.width)).solve(session)

    def _solve_penalised(self, problem: Problem, start: Floats | None) -> Solution:
        """Solve a convex problem with a penalty. It only moves the multipliers, so it may be rough."""
        settings = self._settings
        is_qp = problem.objective.is_quadratic and not problem.rows.nonlinear_terms
        if is_qp and settings.nlp_solver is None:
            for accuracy in (tol.INTERIOR_POINT, ROUGH_ACCURACY):
                solution = qp.solve(problem, settings.clock, accuracy=accuracy)
                if solution.has_point:
                    return solution
        if problem.is_nonsmooth:
            return solve(problem, settings)
        return solve_locally(problem, settings, start)


def _modified_problem(problem: Problem, columns: Ints, request: Request) -> Problem:
    """Return a problem with a request's terms and bounds. `columns` has the column of each of its entries."""
    added = Functions.affine(sum_by_label(columns, request.slopes.ravel(), problem.width))
    curvatures = sum_by_label(columns, request.curvatures.ravel(), problem.width)
    penalised = np.flatnonzero(curvatures)
    if len(penalised):
        squares = NonlinearTerms(
            power_atom(2.0),
            row=np.zeros_like(penalised),
            atom=np.zeros_like(penalised),
            weight=curvatures[penalised] / 2,
            data=np.zeros((0, len(penalised))),
            columns=penalised[None],
        )
        added = replace(added, nonlinear_terms=(squares,))
    objective = Functions.stack([problem.objective, added]).weighted_sum(np.ones(2))

    lower = problem.lower.copy()
    upper = problem.upper.copy()
    if request.box is not None:
        # The box is clipped to the problem's own bounds. `fmax` and `fmin` pass over its NaNs.
        box_lower, box_upper = request.box
        lower[columns] = np.fmax(lower[columns], np.minimum(box_lower.ravel(), upper[columns]))
        upper[columns] = np.fmin(upper[columns], np.maximum(box_upper.ravel(), lower[columns]))
    return replace(problem, lower=lower, upper=upper, objective=objective)
