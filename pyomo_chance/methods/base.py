"""What every method takes, and what it says about itself."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Protocol

from ..algorithms.cutting_planes.convexity import convexity_guard
from ..core import Clock, Floats, Refusal, arguments, tolerances as tol
from ..core.workers.pool import WorkerPool, check_workers
from ..engines import Settings
from ..program import Outcome, Program
from ..program.requirements import require_all_scenarios, require_no_nested_risk
from ..reductions.base import Reduced, Reduction
from ..reductions.expectations import with_expectations, write_expectations
from ..reductions.quantiles import write_quantiles


def option(default: Any, doc: str) -> Any:
    return field(default=default, metadata={"doc": doc})


@dataclass(frozen=True)
class Options:
    """The options of all solvers."""

    tee: Any = option(False, "Print progress; or give streams or loggers to write it to.")
    logfile: Any = option(None, "A file to write the progress to.")
    warmstart: bool = option(False, "Start from the variables' current values.")
    suffixes: Any = option((), "'dual' or 'rc' to get prices in the results, where the model has no Suffix.")
    time_limit: float | None = option(None, "Seconds after which the best answer so far is returned.")
    rel_gap: float | None = option(None, f"Relative gap that completes a proof; {tol.GAP:g} by default.")
    load_solutions: bool = option(True, "Store the answer in the model's variables.")
    lp_solver: str | None = option(None, "'highs' (default) or 'gurobi'.")
    mip_solver: str | None = option(None, "'highs' (default if linear), 'scip' (otherwise) or 'gurobi'.")
    nlp_solver: str | None = option(None, "'ipopt' (CasADi's build, the default) or 'cyipopt'.")
    workers: int | None = option(
        None, "Local processes for the subproblems, in place of threads; 1 for neither."
    )
    executor: Any = option(None, "A dask.distributed.Client or concurrent.futures.Executor to share them on.")

    def __post_init__(self) -> None:
        for name in ("time_limit", "rel_gap"):
            if getattr(self, name) is not None:
                arguments.nonnegative(getattr(self, name), name)
        self._one_of(
            load_solutions=(True, False), warmstart=(True, False), lp_solver=(None, "highs", "gurobi")
        )
        self._one_of(mip_solver=(None, "highs", "scip", "gurobi"), nlp_solver=(None, "ipopt", "cyipopt"))
        check_workers(self.workers, self.executor)

    def _one_of(self, **choices: tuple[Any, ...]) -> None:
        for name, allowed in choices.items():
            arguments.one_of(getattr(self, name), name, allowed)

    def _whole_or_none(self, **least: int) -> None:
        for name in (name for name in least if getattr(self, name) is not None):
            arguments.whole_number(getattr(self, name), name, least[name])

    @property
    def reading(self) -> dict[str, Any]:
        """How the model must be compiled for these options."""
        return {"with_holding": getattr(self, "validation", None) is not None}

    def settings(self, clock: Clock, workers: WorkerPool | None = None) -> Settings:
        gap = tol.GAP if self.rel_gap is None else float(self.rel_gap)
        settings = Settings(clock, gap, self.lp_solver, self.mip_solver, self.nlp_solver, workers)
        return replace(settings, threads=1) if self.workers == 1 else settings


@dataclass(frozen=True)
class ValidationOptions(Options):
    validation: Any = option(
        None, "Held-out samples by RandomParam name, or the share of the model's scenarios to hold out."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.validation, (numbers.Real, str)):
            arguments.share(
                self.validation, "validation, as the share of the scenarios to hold out,", example=0.4
            )


@dataclass(frozen=True)
class GuaranteeOptions(ValidationOptions):
    confidence: float | None = option(None, "The true probability must be met at this confidence.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.confidence is not None:
            arguments.share(self.confidence, "confidence")


class Validator(Protocol):
    """Judges answers on the scenarios of `program`, which the method has not seen."""

    program: Program

    def measure(self, x: Floats) -> tuple[dict[str, float], tuple[bool, ...]]:
        """For each chance constraint, the share of samples that hold and whether that is enough."""


@dataclass(frozen=True)
class Task:
    """One run of a method, with what `strategy` has prepared for it.

    Attributes:
        start: Another method's outcome for the same program.
        effort: The share of its usual local search that a method spends when it only provides a start.
    """

    program: Program
    options: Any
    settings: Settings
    start: Outcome | None = None
    holdout: Validator | None = None
    effort: float = 1.0


class Promise(Enum):
    """The kind of answer that a method gives when it finishes."""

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
    """The promise of an exact method that needs convexity. It refuses what is seen not to be convex."""
    return Promise.PROOF if convexity_guard(program.derived(with_expectations)).proven else Promise.LOCAL


@dataclass(frozen=True)
class Method:
    """One solver name.

    Attributes:
        promise: Takes a program and the options. It raises a `Refusal` if the method does not fit.
        reductions: Takes the same, and gives the reductions that come before `run`, in order.
        takes_quantiles: Takes the same, and says whether a chance constraint on one row with a random
            right-hand side may become an ordinary row before the method sees it.
        needs: Checks that come before `promise`. Most methods know neither of stages nor of nested risk.
        is_late: Takes a task, and says whether the method may work for long before it has any answer.
    """

    name: str
    summary: str
    options: type[Options]
    promise: Callable[[Program, Any], Promise]
    run: Callable[[Task], Outcome]
    reductions: Callable[[Program, Any], Sequence[Reduction]] = lambda *_: (write_expectations,)
    takes_quantiles: Callable[[Program, Any], bool] = lambda *_: True
    needs: tuple[Callable[[Program], None], ...] = (require_all_scenarios, require_no_nested_risk)
    is_late: Callable[[Task], bool] = lambda _: False

    def presolved(self, program: Program, options: Options) -> Reduced:
        return write_quantiles(program) if self.takes_quantiles(program, options) else Reduced(program)

    def accepts(self, program: Program, options: Options | None = None) -> Fit:
        options = options or self.options()
        try:
            for require in self.needs:
                require(program)
            return Fit(self.promise(self.presolved(program, options).program, options))
        except Refusal as refusal:
            return Fit(refusal=refusal)
