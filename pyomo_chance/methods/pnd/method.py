"""The declaration of Pool & Discard as a method: what it accepts, and how a task is run."""

from dataclasses import replace
from functools import partial

from ...algorithms.cutting_planes.convexity import refusing_nonconvex
from ...algorithms.scenario_cuts.steps import require_valid_cuts
from ...core import Refusal, Status, run_search
from ...program import Outcome, Program
from ...program.requirements import require_decomposable, require_separate_scenarios
from ...reductions.base import Reduction
from ...reductions.expectations import with_expectations, write_expectations
from ..base import Method, Promise, Retry, RunOther, Task, proof_if_convex
from .block_constraints import solve_with_block_constraints
from .options import PoolAndDiscardOptions
from .outcome import outcome_of_other_method, outcome_of_search, solves_exactly
from .path import ReliabilityPath
from .quantile_rows import set_quantile_levels
from .search import open_pool, pool_and_discard

# The greedy rule solves once for each support scenario of each discard, so it refuses more than this.
MAX_GREEDY_DISCARDS = 20_000


def run(task: Task) -> Outcome:
    """Solve a task by Pool & Discard."""
    program = task.program
    clock = task.settings.clock
    if program.chances_with_recourse:
        return solve_with_block_constraints(task)

    path = ReliabilityPath(program, task.holdout, clock)
    if task.start is not None:
        return outcome_of_other_method(task, task.start, path)

    pool = open_pool(task, program, path)
    with refusing_nonconvex(program):
        status = run_search(partial(pool_and_discard, task, pool, path), clock)

    is_linearized_by_default = task.options.linearize is None and pool.linearize and not program.is_linear
    if status is Status.FAILED and is_linearized_by_default:
        raise Retry("An engine failed on the cuts for the nonlinear constraints.", linearize=False)
    return outcome_of_search(task, pool, path, status)


def promise(program: Program, options: PoolAndDiscardOptions) -> Promise:
    """Say whether the solution will be proven or local.

    Raises:
        Refusal: If the method or the options do not fit the program.
        ModelError: If `discard=` or `confidence=` asks for more than the sample allows.
    """
    budgets = options.discard_budgets(program)
    if program.chances_with_recourse:
        if options.validation is not None:
            require_separate_scenarios(program)
        program.derived(with_expectations).derived(require_valid_cuts)  # This refuses what cuts cannot solve.
        return Promise.LOCAL

    num_discards = sum(min(budget.count, budget.mass) for budget in budgets)
    if options.rule == "greedy" and num_discards > MAX_GREEDY_DISCARDS:
        raise Refusal(
            f"would try each of {num_discards:,.0f} discards in turn with rule='greedy', and the limit is "
            f"{MAX_GREEDY_DISCARDS:,}",
            "Leave rule= out, or limit the discards with discard=.",
            instead=("pnd",),
        )
    require_decomposable(replace(program, chances=()))
    promise_if_exact = proof_if_convex(program)  # This refuses what is seen not to be convex.
    if solves_exactly(program, options):
        return promise_if_exact
    return Promise.LOCAL


def takes_quantiles(program: Program, options: PoolAndDiscardOptions) -> bool:
    """Allow quantile rows, except with the greedy rule, which discards one scenario at a time."""
    return options.rule == "fast"


def reductions(program: Program, options: PoolAndDiscardOptions) -> list[Reduction]:
    """Write expectations as rows, and move the quantile rows to where the options end discarding."""
    return [write_expectations, partial(set_quantile_levels, options=options)]


def start(task: Task, run_other: RunOther) -> Outcome | None:
    """With no scenario left to discard, leave recourse and CVaRs to the methods that are made for them."""
    program = task.program
    if program.chances:
        return None
    if program.recourse is None and not program.cvars:
        return None
    if program.cvars and program.has_only_means_and_cvars:
        return run_other("cvar_reduction")
    return run_other("gbd")


METHOD = Method(
    name="pnd",
    summary="Pool & Discard, for convex models with chance constraints",
    options=PoolAndDiscardOptions,
    promise=promise,
    run=run,
    reductions=reductions,
    takes_quantiles=takes_quantiles,
    start=start,
)
