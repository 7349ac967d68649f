"""Registering each method as a solver in both of Pyomo's solver factories.

The legacy factory is `pyomo.environ.SolverFactory`, and the modern one is that of `pyomo.contrib.solver`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver, SolverFactory as LegacySolverFactory, SolverResults

from .._version import VERSION
from ..core import ModelError
from ..methods.base import Method
from ..strategy.solvers import SOLVERS, parse_options
from .results import legacy_results, modern_results
from .solving import solve_model


def _options_from_text(text: str) -> dict[str, Any]:
    """Parse options that are written as "name=value name=value"."""
    try:
        return dict(OptSolver._options_string_to_dict(text))
    except ValueError:
        raise ModelError(
            f"The options {text!r} cannot be read. Write them as 'name=value name=value'."
        ) from None


class _LegacySolver:
    """The base class of the solvers that `pyomo.environ.SolverFactory` returns.

    Pyomo's own legacy wrapper of a modern solver is not used, as it rejects custom keywords and drops extra
    results. Options are checked only in `solve`, as the factory hides errors that a constructor raises.

    Attributes:
        method: The method that the solver runs. `register` sets it in a subclass.
        name: The solver's name.
        options: The options for every solve.
    """

    method: ClassVar[Method]

    def __init__(self, **options: Any) -> None:
        self.name = self.method.name
        self.options = Bunch()
        self.set_options(options.pop("options", None) or {})
        self.set_options(options)

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        """Solve a model, and load the solution into its variables unless `load_solutions` is false.

        The solve changes variable values and fills the import Suffixes `dual` and `rc`, and changes
        nothing else. If it finds no solution, the variables keep their values and a warning is logged.

        Args:
            model: A concrete model.
            **keywords: Options for this solve, such as `time_limit`, `rel_gap` and `tee`. They override
                the solver's `options`. They may also be given as a dict or a text in `options=`, or as
                a text in `options_string=`. The docstring of the solver's class lists them all.

        Returns:
            Pyomo's `SolverResults`, with the termination condition, the bounds and the first-stage
            solution. Its attribute `report` is a printable record of what the method did and found.

        Raises:
            ModelError: If the model or an option is invalid.
            UnsupportedModelError: If the method does not fit the model. The message names those that do.
            SolverUnavailableError: If an engine that the options ask for is not installed.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo_chance import ChanceConstraint, RandomParam
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(bounds=(0, None))
            >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
            >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
            >>> m.cost = pyo.Objective(expr=m.stock)
            >>> results = pyo.SolverFactory("chance").solve(m, time_limit=60)
            >>> pyo.check_optimal_termination(results), round(m.stock.value, 6)
            (True, 40.0)
            >>> results.report.reliability
            {'served': 0.8}
        """
        from_texts = []
        for name in ("options", "options_string"):
            if isinstance(keywords.get(name), str):
                from_texts.append(_options_from_text(keywords.pop(name)))
        options = parse_options(self.method, self.options, *from_texts, keywords)

        solved = solve_model(self.method, model, options)
        if options.load_solutions:
            solved.load()
            if solved.x is not None and hasattr(model, "solutions"):
                # Any solutions that the model keeps are from another solver, and are out of date.
                model.solutions.clear(clear_symbol_maps=False)
        return legacy_results(solved, loaded=options.load_solutions)

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Set options for every solve, from a dict or from a text such as "time_limit=5 rule=greedy"."""
        if isinstance(options, str):
            options = _options_from_text(options)
        for name, value in options.items():
            self.options[name] = value

    def config_block(self, init: bool = False) -> Any:
        """Return the declaration of the arguments that the command `pyomo solve` takes."""
        return OptSolver.config_block(self, init)

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return VERSION

    def __enter__(self) -> _LegacySolver:
        return self

    def __exit__(self, *_: object) -> None:
        return None


class _ModernSolver(SolverBase):
    """The base class of the solvers that the factory of `pyomo.contrib.solver` returns.

    Attributes:
        method: The method that the solver runs. `register` sets it, and `CONFIG`, in a subclass.
        options: Options for every solve, which override those in `config`.
    """

    method: ClassVar[Method]

    def __init__(self, **options: Any) -> None:
        super().__init__(**self._config_values(options))
        self.options = self.config.solver_options

    def solve(self, model: BlockData, **keywords: Any) -> Results:
        """Solve a model, and load the solution into its variables unless `load_solutions` is false.

        The solve changes variable values and fills the import Suffixes `dual` and `rc`, and changes
        nothing else.

        Args:
            model: A concrete model.
            **keywords: Options for this solve, such as `time_limit`, `rel_gap` and `tee`. They override
                the solver's `config` and `options`. They may also be given as a dict in `options=` or
                `solver_options=`. The docstring of the solver's class lists them all. `threads=1` has
                the effect of `workers=1`.

        Returns:
            Pyomo's `Results`, with the termination condition, the bounds and a `solution_loader`. Its
            attribute `report` is a printable record of what the method did and found.

        Raises:
            ModelError: If the model or an option is invalid.
            UnsupportedModelError: If the method does not fit the model. The message names those that do.
            SolverUnavailableError: If an engine that the options ask for is not installed.
            NoOptimalSolutionError: If the method does not finish with a solution, unless
                `raise_exception_on_nonoptimal_result` is false.
            NoSolutionError: If there is no solution to load, unless `load_solutions` is false.

        Example:
            >>> import pyomo.environ as pyo
            >>> from pyomo.contrib.solver.common.factory import SolverFactory
            >>> from pyomo_chance import ChanceConstraint, RandomParam
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(bounds=(0, None))
            >>> m.demand = RandomParam(samples=[10, 20, 30, 40, 50])
            >>> m.served = ChanceConstraint(expr=m.stock >= m.demand, probability=0.8)
            >>> m.cost = pyo.Objective(expr=m.stock)
            >>> results = SolverFactory("chance").solve(m)
            >>> results.solution_status.name, round(results.incumbent_objective, 6)
            ('optimal', 40.0)
        """
        config = self.config(value=self._config_values({"options": self.options.value()}))
        config = config(value=self._config_values(keywords))
        values = {option.name: config[option.name] for option in fields(self.method.options)}
        if config.threads == 1 and not values["workers"]:
            values["workers"] = 1
        options = parse_options(self.method, values)

        solved = solve_model(self.method, model, options)
        results = modern_results(solved)
        results.solver_config = config
        results.solver_version = VERSION
        converged = results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
        if config.raise_exception_on_nonoptimal_result and not converged:
            raise NoOptimalSolutionError
        if options.load_solutions:
            if solved.x is None:
                raise NoSolutionError
            solved.load()
        return results

    def _config_values(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Flatten keywords, and any dicts of options among them, to values under the names in `CONFIG`."""
        direct = dict(keywords)
        merged: dict[str, Any] = {}
        for name in ("options", "solver_options"):
            merged.update(direct.pop(name, None) or {})
        merged.update(direct)

        # This raises an error for an unknown name, and accepts aliases and the keywords that do nothing.
        parse_options(self.method, {name: value for name, value in merged.items() if name not in self.CONFIG})
        values = {}
        for name, value in merged.items():
            if name == "timelimit":
                name = "time_limit"
            if name in self.CONFIG:
                values[name] = value
        return values

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION


def register(method: Method) -> None:
    """Create a solver class for a method in each interface, and register both under the method's name."""
    config = SolverConfig()
    doc_lines = [f"{method.summary}.", "", "Options:"]
    for option in fields(method.options):
        description = option.metadata["doc"]
        doc_lines.append(f"    {option.name}: {description}")
        if option.name not in config:
            config.declare(option.name, ConfigValue(option.default, description=description))
    class_name = f"Solver_{method.name}"
    attributes = {"method": method, "__doc__": "\n".join(doc_lines)}

    modern_class = type(class_name, (_ModernSolver,), {**attributes, "CONFIG": config})
    SolverFactory.register(method.name, doc=method.summary)(modern_class)
    # That has also put Pyomo's own wrapper into the legacy factory, which is replaced.
    LegacySolverFactory.unregister(method.name)
    legacy_class = type(class_name, (_LegacySolver,), attributes)
    LegacySolverFactory.register(method.name, doc=method.summary)(legacy_class)


for _method in SOLVERS.values():
    register(_method)
