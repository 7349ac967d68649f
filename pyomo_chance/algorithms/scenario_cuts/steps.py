"""The two searches on the master: branch and cut for a proof, and a heuristic for a good solution."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from ...core import NotConvexError, Refusal, SearchEnded, Status, StopSolve, run_search
from ...program import Program, RandomConstraint
from ..cutting_planes.convexity import ConvexityGuard, convexity_guard, nonconvexity_refusal
from .heuristic import local_search, round_switches, switch_on_feasible_blocks
from .master import MissingBound
from .projected import ProjectedSubproblem
from .root import Root
from .search import CutSearch

# The limit on the rounds of cuts at the root, where cuts are cheap.
MAX_CHEAP_ROOT_ROUNDS = 400
# The same where a round solves a subproblem for every scenario.
MAX_EXPENSIVE_ROOT_ROUNDS = 40
# The same if the model is also nonlinear, where such rounds gain less each time.
MAX_NONLINEAR_ROOT_ROUNDS = 1
# The search for a first incumbent solves at most this many patterns before the proof begins.
MAX_INITIAL_PATTERNS = 8


def branch_and_cut(search: CutSearch) -> Status:
    """Run Algorithm 1 of the paper, after a root phase that strengthens the master.

    The solution and the bound are left in `search.best`. Call this through `finish_search`.
    """
    # Step 1: set up the master problem.
    root = Root(search)
    if search.best.x is None and not search.master.has_other_integers:
        _find_first_incumbent(search, root)
    root.switch_off_dominated_scenarios()
    root.run_cut_rounds(_max_root_rounds(search))
    root.tighten_big_m()

    # The remaining steps: branch and bound, in which `search.separate_candidate` judges each integer point.
    solution = root.search_tree()
    if solution.status is Status.INFEASIBLE:
        search.record_progress(search.cutoff)
    else:
        search.record_progress(solution.bound)
    return solution.status


def _find_first_incumbent(search: CutSearch, root: Root) -> None:
    """Round the relaxation's optimum to a pattern and improve that, keeping the cuts of each pattern."""
    if _has_expensive_cuts(search) and search.lifter.has_families:
        # The scenarios' own optima rank them, so a first pattern needs no expensive cuts.
        root.run_cut_rounds(MAX_CHEAP_ROOT_ROUNDS, use_subproblems=False)
    else:
        root.run_cut_rounds(_max_root_rounds(search))
    solutions = local_search(search, round_switches(search, root.point), max_failed_swaps=0)
    for solution in islice(solutions, MAX_INITIAL_PATTERNS):
        root.add_cuts(search.pattern_cuts(solution))
        root.run_cut_rounds(1, use_subproblems=False)


def find_good_pattern(search: CutSearch, swaps: int) -> Status:
    """Look for a good pattern without a proof, and leave its solution in `search.best`.

    It starts from the rounded relaxation if the big-M values of that can be derived, and otherwise from the
    pattern with all scenarios on. The local search ends when `swaps` exchanges in a row have failed. Call
    this through `finish_search`.
    """
    master = search.master
    all_on = np.where(master.is_switch, 1.0, np.clip(0.0, master.lower, master.upper))
    starts = [all_on]
    root = None
    with suppress(MissingBound):
        root = Root(search)
        root.run_cut_rounds(_max_root_rounds(search))
        starts.insert(0, round_switches(search, root.point))

    if root is not None and master.has_other_integers:
        # The switches are fixed, and the tree chooses the other integer variables.
        pattern = starts[0][master.is_switch]
        master.lower[master.is_switch] = pattern
        master.upper[master.is_switch] = pattern
        with suppress(SearchEnded, MissingBound):
            root.search_tree().raise_if_stopped()
    else:
        # A recovery may cost more than it saves, so that the best pattern leaves most of the budget unspent.
        # Both starts are then tried.
        has_recovery = any(chance.recovery is not None for chance in search.program.chances)
        for start in starts:
            solutions = list(local_search(search, start, swaps))
            if solutions and not has_recovery:
                break
    if search.best.x is None:
        return Status.FAILED
    return Status.LOCAL


def finish_search(search: CutSearch, work: Callable[[], Status]) -> Status:
    """Run one of the searches, catch its early endings, and complete the incumbent.

    Returns:
        How it has ended. INFEASIBLE means only that nothing beats the incumbent, if there is one.

    Raises:
        Refusal: If the model turns out not to be convex, and `search.choices` asks for convexity.
    """
    program = search.program
    try:
        status = run_search(work, search.settings.clock)
    except NotConvexError:
        if not search.choices.convex:
            return Status.FAILED
        name = program.chances[0].name if program.chances else None
        raise nonconvexity_refusal(program, name) from None
    if status is Status.STOPPED:
        return status
    if status is Status.INFEASIBLE:
        search.record_progress(search.cutoff)
    else:
        search.record_progress()
    with suppress(StopSolve):
        switch_on_feasible_blocks(search)
    return status


def require_valid_cuts(program: Program) -> ConvexityGuard:
    """Check that cuts are valid for a program. The guard that is returned says whether that is proven.

    Any row may give a cut in any scenario, so all of them are checked.

    Raises:
        Refusal: If a row is seen not to be convex, or if recourse that cuts project out is integer.
    """
    guard = convexity_guard(program)
    for constraint in program.random_constraints:
        for mode in constraint.modes:
            _require_continuous_recourse(program, mode)
            guard.check_all_scenarios(mode.rows)
    for risk in program.risks:
        direction = risk.direction if risk.direction else 1
        guard.check_all_scenarios(risk.rows, direction)
    return guard


def _require_continuous_recourse(program: Program, mode: RandomConstraint) -> None:
    """Raise a `Refusal` if a recourse variable that only these rows use is integer."""
    if program.recourse is None:
        return
    own = program.own_variables(mode)
    integers = own[program.recourse.stage.integer[own]]
    if len(integers):
        raise Refusal(
            f"cannot derive valid cuts for ChanceConstraint '{mode.name}': recourse variable "
            f"'{program.recourse.names[integers[0]]}' is integer",
            "For a solution without a proof, use 'branch_cut' with heuristic=True.",
        )


def _has_expensive_cuts(search: CutSearch) -> bool:
    """Whether some requirement needs a subproblem solved for each scenario that it cuts for."""
    return any(
        isinstance(subproblem, ProjectedSubproblem) and not subproblem.lifts_for_free
        for subproblem in search.subproblems.values()
    )


def _max_root_rounds(search: CutSearch) -> int:
    if not _has_expensive_cuts(search):
        return MAX_CHEAP_ROOT_ROUNDS
    if search.program.is_linear:
        return MAX_EXPENSIVE_ROOT_ROUNDS
    return MAX_NONLINEAR_ROOT_ROUNDS
