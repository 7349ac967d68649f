"""The steps of a solve, with or without the proof."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from ...core import Ended, NotConvexError, Refusal, Status, Stop, status_of
from ...program import Program
from ..cutting_planes.convexity import ConvexityGuard, convexity_guard, not_convex
from .heuristic import descend, rounded, with_all_that_hold
from .master import MissingBound
from .root import Root
from .search import CutSearch
from .subproblems import Projected

_ROUNDS, _COSTLY_ROUNDS, _CURVED_ROUNDS = 400, 40, 1
"""The rounds of cuts at the root. Those for a curved set take all scenarios, and gain less each time."""
_PATTERNS = 8


def guard_for_cuts(program: Program) -> ConvexityGuard:
    """Refuse what the cuts would get wrong. Each row may give one in any scenario."""
    recourse, guard = program.recourse, convexity_guard(program)
    for mode in (mode for constraint in program.random_constraints for mode in constraint.modes):
        own = program.own_variables(mode)
        if recourse is not None and recourse.stage.integer[own].any():
            raise Refusal(
                f"cannot cut for ChanceConstraint '{mode.name}' exactly: recourse variable "
                f"'{recourse.names[own[recourse.stage.integer[own]][0]]}' is integer",
                "For an answer without a proof, use 'branch_cut' with heuristic=True.",
            )
        guard.check_everywhere(mode.rows)
    for risk in program.risks:
        guard.check_everywhere(risk.rows, risk.direction or 1)
    return guard


def prove(search: CutSearch) -> Status:
    root, rounds = Root(search), _rounds(search)
    if search.best.x is None and not search.master.has_integers:
        # Where the scenarios' own optima rank them, a first pattern needs no dear cuts.
        ranked = rounds < _ROUNDS and search.lifter.has_families
        root.cut(_ROUNDS if ranked else rounds, solving=not ranked)
        for settled in islice(descend(search, rounded(search, root.point), swaps=0), _PATTERNS):
            root.add(search.rows_of(settled))
            root.cut(1, solving=False)
    root.rule_out()
    root.cut(rounds)
    root.tighten()
    found = root.branch()
    search.log(search.cutoff if found.status is Status.INFEASIBLE else found.bound)
    return found.status


def guess(search: CutSearch, swaps: int) -> Status:
    """Find a good pattern, from the relaxation if its big-M values can be derived."""
    master = search.master
    starts, root = [np.where(master.is_switch, 1.0, np.clip(0.0, master.lower, master.upper))], None
    with suppress(MissingBound):
        root = Root(search)
        root.cut(_rounds(search))
        starts.insert(0, rounded(search, root.point))
    if root is not None and master.has_integers:
        master.lower[master.is_switch] = master.upper[master.is_switch] = starts[0][master.is_switch]
        with suppress(Ended, MissingBound):
            root.branch().unless_stopped()
    else:
        # A recovery may cost more than it saves, so that the best pattern leaves most of the budget unspent.
        has_recovery = any(requirement.chance.recovery is not None for requirement in master.chances)
        for start in starts:
            if list(descend(search, start, swaps)) and not has_recovery:
                break
    return Status.FAILED if search.best.x is None else Status.LOCAL


def finish(search: CutSearch, work: Callable[[], Status]) -> Status:
    """Do the work. INFEASIBLE from it means only that there is no better answer than the search's."""
    program = search.program
    try:
        status = status_of(work, search.settings.clock)
    except NotConvexError:
        if search.choices.convex:
            raise not_convex(program, program.chances[0].name if program.chances else None) from None
        return Status.FAILED
    if status is not Status.STOPPED:
        search.log(search.cutoff if status is Status.INFEASIBLE else -np.inf)
        with suppress(Stop):
            with_all_that_hold(search)
    return status


def _rounds(search: CutSearch) -> int:
    if not any(isinstance(s, Projected) and not s.lifts for s in search.subproblems.values()):
        return _ROUNDS
    return _COSTLY_ROUNDS if search.program.is_linear else _CURVED_ROUNDS
