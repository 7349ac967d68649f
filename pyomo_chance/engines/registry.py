"""The list of engines, and the choice among them by capability and by the user's options."""

from typing import NamedTuple

from ..core import SolverUnavailableError
from ..program import Problem
from .capabilities import Capability
from .cyipopt import CyipoptEngine
from .dense import DenseEngine
from .gurobi import GurobiEngine
from .highs import HighsEngine
from .interface import METHODS_OF_CAPABILITY, Engine
from .ipopt import IpoptEngine
from .piqp import PiqpEngine
from .scip import ScipEngine

# Of several default engines that can solve a problem, the first in this list gets it.
_engines: list[Engine] = [
    HighsEngine(),
    ScipEngine(),
    GurobiEngine(),
    PiqpEngine(),
    IpoptEngine(),
    CyipoptEngine(),
    DenseEngine(),
]

# The option by which the user names the engine for each kind of problem.
OPTION_OF_CAPABILITY = {
    Capability.LP: "lp_solver",
    Capability.DENSE_LP: "lp_solver",
    Capability.MIP: "mip_solver",
    Capability.MIQP: "mip_solver",
    Capability.MINLP: "mip_solver",
    Capability.LAZY_CUTS: "mip_solver",
    Capability.QP: "nlp_solver",
    Capability.NLP: "nlp_solver",
}

# The capability that an engine needs before an option may name it.
REQUIRED_BY_OPTION = {"lp_solver": Capability.LP, "mip_solver": Capability.MIP, "nlp_solver": Capability.NLP}


def register(engine: Engine) -> None:
    """Add an engine after those that are registered.

    Raises:
        ValueError: If its name is taken, or it declares an option or a capability that it cannot serve.
    """
    if any(other.name == engine.name for other in _engines):
        raise ValueError(f"An engine named '{engine.name}' is already registered.")
    check_declaration(engine)
    _engines.append(engine)


def unregister(name: str) -> None:
    """Remove the engine with this name, or raise `ValueError` if there is none."""
    for engine in _engines:
        if engine.name == name:
            _engines.remove(engine)
            return
    raise ValueError(f"No engine named '{name}' is registered.")


def check_declaration(engine: Engine) -> None:
    """Raise `ValueError` unless the engine's capabilities serve its options, and have their methods."""
    for option in engine.options:
        if option not in REQUIRED_BY_OPTION:
            raise ValueError(f"The engine '{engine.name}' lists the unknown option '{option}'.")
        required = REQUIRED_BY_OPTION[option]
        if required not in engine.capabilities:
            raise ValueError(f"The engine '{engine.name}' needs the capability {required.name} for {option}.")
    for capability, methods in METHODS_OF_CAPABILITY.items():
        is_implemented = any(getattr(type(engine), name) is not getattr(Engine, name) for name in methods)
        if capability in engine.capabilities and not is_implemented:
            raise ValueError(
                f"The engine '{engine.name}' declares the capability {capability.name}, so it must "
                f"implement {' or '.join(methods)}."
            )


def registered_engines() -> tuple[Engine, ...]:
    """All engines, in the order of preference."""
    return tuple(_engines)


def names_for(option: str) -> tuple[str, ...]:
    """The valid values of "lp_solver", "mip_solver" or "nlp_solver", besides None."""
    return tuple(engine.name for engine in _engines if option in engine.options)


def takes_lazy_cuts(mip_solver: str | None) -> bool:
    """Whether the engine with this name, or else the default one, can add cuts inside its search tree."""
    choice = EngineChoice(registered_engines(), mip_solver=mip_solver)
    return choice.preferred(Capability.LAZY_CUTS) is not None


def default_engine(capability: Capability) -> Engine:
    """The engine that has this capability where the user names none."""
    return EngineChoice(registered_engines()).required(capability)


class EngineChoice(NamedTuple):
    """Chooses the engine for a kind of problem, given the names in the user's options.

    The three ways to ask differ in what happens when the named engine cannot solve the problem:
    `preferred` gives None, so that the caller can reformulate the problem for that engine; `available`
    turns to the default engines; and `required` always gives an engine.
    """

    engines: tuple[Engine, ...]
    lp_solver: str | None = None
    mip_solver: str | None = None
    nlp_solver: str | None = None

    def preferred(self, capability: Capability, problem: Problem | None = None) -> Engine | None:
        """The named engine if it is able. Only if none is named, the first default engine that is."""
        name = getattr(self, OPTION_OF_CAPABILITY[capability])
        return self._first_able(name, capability, problem)

    def available(self, capability: Capability, problem: Problem | None = None) -> Engine | None:
        """The named engine if it is able, and otherwise the first default engine that is."""
        engine = self.preferred(capability, problem)
        if engine is None:
            engine = self._first_able(None, capability, problem)
        return engine

    def required(self, capability: Capability, problem: Problem | None = None) -> Engine:
        """The available engine, or else a default one with the capability, which may raise its own error."""
        engine = self.available(capability, problem)
        if engine is None:
            engine = self._first_able(None, capability, None)
        if engine is None:
            raise SolverUnavailableError(f"No default engine has the capability {capability.name}.")
        return engine

    def allows_linear_threads(self) -> bool:
        """Whether the engines for linear and for mixed-integer programs can both run in several threads."""
        engines = (self.required(Capability.LP), self.required(Capability.MIP))
        return all(Capability.THREADS in engine.capabilities for engine in engines)

    def check_installed(self) -> None:
        """Raise `SolverUnavailableError` if a named engine's package cannot be imported."""
        for engine in self.engines:
            if engine.name in (self.lp_solver, self.mip_solver, self.nlp_solver):
                engine.library()

    def _first_able(self, name: str | None, capability: Capability, problem: Problem | None) -> Engine | None:
        """The first engine with this name, or the first default engine, that can solve the problem."""
        for engine in self.engines:
            is_candidate = engine.is_default if name is None else engine.name == name
            if not is_candidate or capability not in engine.capabilities:
                continue
            if problem is None or engine.accepts(capability, problem):
                return engine
        return None
