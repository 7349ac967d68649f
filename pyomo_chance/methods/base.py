"""The interface of a solution method: the options and the task that it gets, and what it declares."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from typing import Any, NamedTuple, Protocol, TypeVar

from ..algorithms.cutting_planes.convexity import convexity_guard
from ..core import Clock, Floats, Refusal, arguments, tolerances as tol
from ..core.workers.pool import WorkerPool, check_workers
from ..engines import Settings, registry
from ..program import Outcome, Program
from ..program.requirements import require_all_scenarios, require_no_nested_risk
from ..reductions.base import Reduced, Reduction
from ..reductions.expectations import with_expectations, write_expectations
from ..reductions.quantiles import write_quantiles

OptionsT = TypeVar("OptionsT", bound="Options")


def option(default: Any, doc: str) -> Any:
    """Declare a field of an `Options` class, with the sentence that documents it for users."""
    return field(default=default, metadata={"doc": doc})


def _engine_names(option_name: str) -> str:
    return "One of " + ", ".join(repr(name) for name in registry.names_for(option_name))


class FreshDraws(NamedTuple):
    """A request for new scenarios from the model's distributions. A size of None is chosen automatically."""

    size: int | None
    seed: int


@dataclass(frozen=True)
class Options:
    """The options of all solvers. A method adds its own in a subclass.

    The properties are the questions that the rest of the library asks of any method's options. A subclass
    overrides those that its own options bear on.
    """

    tee: Any = option(False, "Print progress; or give streams or loggers to write it to.")
    logfile: Any = option(None, "A file to write the progress to.")
    warmstart: bool = option(False, "Start from the variables' current values.")
    suffixes: Any = option((), "'dual' or 'rc' to get duals in the results, where the model has no Suffix.")
    time_limit: float | None = option(None, "Seconds after which the best solution so far is returned.")
    rel_gap: float | None = option(None, f"Relative gap that completes a proof; {tol.GAP:g} by default.")
    load_solutions: bool = option(True, "Store the solution in the model's variables.")
    lp_solver: str | None = option(None, f"{_engine_names('lp_solver')}; HiGHS by default.")
    mip_solver: str | None = option(
        None, f"{_engine_names('mip_solver')}; by default HiGHS if linear, else SCIP."
    )
    nlp_solver: str | None = option(
        None, f"{_engine_names('nlp_solver')}; by default CasADi's build of Ipopt."
    )
    workers: int | None = option(
        None, "Local processes for the subproblems, in place of threads; 1 for neither."
    )
    executor: Any = option(None, "A dask.distributed.Client or concurrent.futures.Executor to share them on.")

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            arguments.check_nonnegative(self.time_limit, "time_limit")
        if self.rel_gap is not None:
            arguments.check_nonnegative(self.rel_gap, "rel_gap")
        self._check_choices(load_solutions=(True, False), warmstart=(True, False))
        for name in registry.REQUIRED_BY_OPTION:
            arguments.check_choice(getattr(self, name), name, (None, *registry.names_for(name)))
        check_workers(self.workers, self.executor)

    def _check_choices(self, **choices: tuple[Any, ...]) -> None:
        """Raise a `ModelError` unless each named option has one of its allowed values."""
        for name, allowed in choices.items():
            arguments.check_choice(getattr(self, name), name, allowed)

    def _check_optional_integers(self, **minimums: int) -> None:
        """Raise a `ModelError` unless each named option is None, or an integer of at least its minimum."""
        for name, minimum in minimums.items():
            number = getattr(self, name)
            if number is not None:
                arguments.check_integer(number, name, minimum)

    @property
    def held_out(self) -> Any:
        """The scenarios that solutions are validated on, or None."""
        return None

    @property
    def guaranteed_confidence(self) -> float | None:
        """The confidence with which the probabilities must hold on new data, or None."""
        return None

    @property
    def max_discards(self) -> int | None:
        """The user's limit on the scenarios that may fail in each chance constraint, or None."""
        return None

    @property
    def fresh_draws(self) -> FreshDraws | None:
        """The new scenarios that solutions are validated on if nothing is held out, or None."""
        return None

    @property
    def accepts_any_feasible_solution(self) -> bool:
        """Whether feasibility in the model's own scenarios is all that these options ask of a solution."""
        demands = (self.held_out, self.guaranteed_confidence, self.max_discards, self.fresh_draws)
        return all(demand is None for demand in demands)

    @property
    def compile_options(self) -> dict[str, Any]:
        """The keywords with which the model must be compiled for these options."""
        return {"with_feasibility_stages": self.held_out is not None}

    def converted(self, kind: type[OptionsT]) -> OptionsT:
        """Return options of another class, with these values for the fields that both classes have."""
        shared = {option.name for option in fields(self)} & {option.name for option in fields(kind)}
        return kind(**{name: getattr(self, name) for name in shared})

    def settings(self, clock: Clock, workers: WorkerPool | None = None) -> Settings:
        """Return the part of these options that concerns the engines."""
        gap = tol.GAP if self.rel_gap is None else float(self.rel_gap)
        settings = Settings(clock, gap, self.lp_solver, self.mip_solver, self.nlp_solver, workers)
        if self.workers == 1:
            return replace(settings, threads=1)
        return settings


@dataclass(frozen=True)
class ValidationOptions(Options):
    """The options of a method that can validate its solutions on held-out scenarios."""

    validation: Any = option(
        None, "Held-out samples by RandomParam name, or the share of the model's scenarios to hold out."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.validation, (numbers.Real, str)):
            subject = "validation, as the share of the scenarios to hold out,"
            arguments.check_probability(self.validation, subject, example=0.4)

    @property
    def held_out(self) -> Any:
        return self.validation


@dataclass(frozen=True)
class GuaranteeOptions(ValidationOptions):
    """The options of a method that can guarantee the probabilities on new data."""

    confidence: float | None = option(None, "The true probability must be met at this confidence.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.confidence is not None:
            arguments.check_probability(self.confidence, "confidence")

    @property
    def guaranteed_confidence(self) -> float | None:
        return self.confidence

    def in_sample(self) -> "GuaranteeOptions":
        """Return these options for a solve that only has to meet the probabilities in its own scenarios."""
        return replace(self, validation=None, confidence=None)


class Validator(Protocol):
    """Judges solutions on the scenarios of `program`, which the method has not seen."""

    program: Program

    def measure(self, x: Floats) -> tuple[dict[str, float], tuple[bool, ...]]:
        """Return for each chance constraint the share of samples that hold, and whether that is enough."""


@dataclass(frozen=True)
class Task:
    """One run of a method, with what `strategy` has prepared for it.

    Attributes:
        program: The scaled program, after the method's reductions.
        options: An instance of the method's own `Options` class.
        settings: The clock, the gap and the engines.
        start: Another method's outcome for the same program, if the method has asked for one.
        holdout: The held-out or freshly drawn scenarios, if the options call for any.
        effort: The share of its usual local search that a method spends. It is less than one where the run
            only provides a start, or one of many solutions to test.
    """

    program: Program
    options: Any
    settings: Settings
    start: Outcome | None = None
    holdout: Validator | None = None
    effort: float = 1.0


class RunOther(Protocol):
    """Runs another method on the task's program. Methods use it so that none imports another."""

    def __call__(self, name: str, effort: float = 1.0, **options: Any) -> Outcome:
        """Run the method with this solver name and these options of its own. It may raise a `Refusal`."""


class Retry(Exception):
    """Raised by a method that has failed with its options, and asks for one more attempt with others.

    Attributes:
        reason: A sentence on what has failed, for `report.attempts`.
        options: The options to change.
    """

    def __init__(self, reason: str, **options: Any) -> None:
        super().__init__(reason)
        self.reason = reason
        self.options = options


class Promise(Enum):
    """The kind of solution that a method gives when it finishes.

    Attributes:
        PROOF: A proven optimum, or a proof that there is none.
        LOCAL: A local optimum.
        SAFE: A feasible solution, from a conservative approximation.
    """

    PROOF = "proof"
    LOCAL = "local"
    SAFE = "safe"


@dataclass(frozen=True)
class Fit:
    """What a method promises for a program, or else why it refuses it. It is true if the method fits."""

    promise: Promise | None = None
    refusal: Refusal | None = None

    def __bool__(self) -> bool:
        return self.refusal is None


def proof_if_convex(program: Program) -> Promise:
    """Return the promise of an exact method that needs convexity. Refuse what is seen not to be convex."""
    if convexity_guard(program.derived(with_expectations)).proven:
        return Promise.PROOF
    return Promise.LOCAL


def no_reductions(program: Program, options: Any) -> Sequence[Reduction]:
    """The `Method.reductions` of a method that takes the program as it is."""
    return ()


def _expectations_as_rows(program: Program, options: Any) -> Sequence[Reduction]:
    return (write_expectations,)


@dataclass(frozen=True)
class Method:
    """One solver name, with all that `strategy` needs to know about it.

    Attributes:
        name: The name in `SolverFactory`.
        summary: One line for the factory's help.
        options: The class of its options.
        promise: Takes a program and the options, and says what kind of solution the method would give. It
            raises a `Refusal` if the method does not fit.
        run: Solves a task.
        reductions: Takes a program and the options, and gives the reductions that come before `run`, in
            order. By default, expectations are written as rows.
        takes_quantiles: Takes the same, and says whether a chance constraint on one row with a random
            right-hand side may become an ordinary row before the method sees it.
        needs: Checks that come before `promise`. Most methods know neither of stages nor of nested risk.
        start: Gives the outcome of another method that `run` finds as `Task.start`, or None for no start.
        delegate: Gives the outcome of another method that takes the place of the reductions and of `run`,
            or None if this method solves the task itself.
        is_late: Says whether the method may work for long before it has any solution. Under a time limit,
            a heuristic then looks for one first.
        needs_lazy_cuts: Whether it works only with a `mip_solver` that can add cuts inside its search tree.
    """

    name: str
    summary: str
    options: type[Options]
    promise: Callable[[Program, Any], Promise]
    run: Callable[[Task], Outcome]
    reductions: Callable[[Program, Any], Sequence[Reduction]] = _expectations_as_rows
    takes_quantiles: Callable[[Program, Any], bool] = lambda program, options: True
    needs: tuple[Callable[[Program], None], ...] = (require_all_scenarios, require_no_nested_risk)
    start: Callable[[Task, RunOther], Outcome | None] = lambda task, run_other: None
    delegate: Callable[[Task, RunOther], Outcome | None] = lambda task, run_other: None
    is_late: Callable[[Task], bool] = lambda task: False
    needs_lazy_cuts: bool = False

    def suits_engines(self, options: Options) -> bool:
        """Whether the engines that the options name can do what the method needs."""
        return not self.needs_lazy_cuts or registry.takes_lazy_cuts(options.mip_solver)

    def presolved(self, program: Program, options: Options) -> Reduced:
        """Return the program with quantile rows in place of the chance constraints that allow it."""
        if self.takes_quantiles(program, options):
            return write_quantiles(program)
        return Reduced(program)

    def require_fit(self, program: Program, options: Options) -> Promise:
        """Return what the method promises for a program, or raise its `Refusal`."""
        for require in self.needs:
            require(program)
        return self.promise(self.presolved(program, options).program, options)

    def accepts(self, program: Program, options: Options | None = None) -> Fit:
        """Say whether the method fits a program, with these options or else with its defaults."""
        if options is None:
            options = self.options()
        try:
            return Fit(self.require_fit(program, options))
        except Refusal as refusal:
            return Fit(refusal=refusal)
