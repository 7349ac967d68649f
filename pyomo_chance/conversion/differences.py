"""Finding the numbers that differ among the scenarios' models, and making them random in one model.

Throughout, a "series" is an array with one number's value in each scenario.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import as_numeric

from ..components.random_param import RandomParam
from ..components.rows import with_row_labels
from ..core import Floats, ModelError
from . import editing
from .snapshots import Address, Side, Snapshot, addressed_members, expression_leaves, format_address
from .terms import Prototypes, TermPath, build_expression


class Differences:
    """The first scenario's snapshot, and a series for each number that differs in another scenario.

    Attributes:
        names: The scenarios' names.
        first: The snapshot of the first scenario, once that has been added.
        param_series: The series of the Params' entries, by address.
        coefficient_series: The series of the coefficients, by expression and by the path within it.
    """

    first: Snapshot

    def __init__(self, names: list[Any]) -> None:
        self.names = names
        self.param_series: dict[Address, Floats] = {}
        self.coefficient_series: dict[tuple[Address, Side], dict[TermPath, Floats]] = {}

    def add(self, scenario: int, snapshot: Snapshot) -> None:
        """Compare a scenario with the first one and record its differences. Scenario 0 must come first."""
        if scenario == 0:
            self.first = snapshot
        self._require_same_structure(scenario, snapshot)

        for address, first_value in self.first.params.items():
            value = snapshot.params.get(address, first_value)
            if value == first_value:
                continue
            if address not in self.param_series:
                self.param_series[address] = np.full(len(self.names), first_value)
            self.param_series[address][scenario] = value

        for place, coefficients in snapshot.coefficients.items():
            if coefficients != self.first.coefficients[place]:
                self._add_coefficients(scenario, place, coefficients)

    def _add_coefficients(
        self, scenario: int, place: tuple[Address, Side], coefficients: dict[TermPath, float]
    ) -> None:
        """Record the coefficients of one expression that are not those of the first scenario."""
        first_coefficients = self.first.coefficients[place]
        series_by_path = self.coefficient_series.setdefault(place, {})
        for path in {**first_coefficients, **coefficients}:
            value = _coefficient(path, coefficients, fallback=first_coefficients.get(path, 0.0))
            first_value = _coefficient(path, first_coefficients, fallback=value)
            if path not in series_by_path:
                if value == first_value and path in first_coefficients:
                    continue
                series_by_path[path] = np.full(len(self.names), first_value)
            series_by_path[path][scenario] = value

    def _require_same_structure(self, scenario: int, snapshot: Snapshot) -> None:
        """Raise a ModelError that names the first component whose structure is not as in scenario 0."""
        first_structure = self.first.structure
        if snapshot.structure == first_structure:
            return
        for address in {**first_structure, **snapshot.structure}:
            first_description = first_structure.get(address, "absent")
            description = snapshot.structure.get(address, "absent")
            if description != first_description:
                raise ModelError(
                    f"The scenarios differ in structure: '{format_address(address)}' is {first_description} "
                    f"in {self.names[0]!r}, but {description} in {self.names[scenario]!r}. Build the same "
                    "Vars and constraints in every scenario, and let only numbers differ: where one does "
                    "not apply, give it a coefficient of zero or a loose finite bound."
                )


def _coefficient(path: TermPath, coefficients: dict[TermPath, float], fallback: float) -> float:
    """Return a term's coefficient in an expression that may lack the term.

    A missing term has the coefficient zero. But if the operation around it is missing too, that operation's
    own zero already cancels it. Zeros inside could then leave it undefined, as in `0 * log(0)`, so the
    `fallback` from another scenario is used.
    """
    if path in coefficients:
        return coefficients[path]
    is_outermost = len(path) == 1
    if is_outermost or path[:-2] in coefficients:
        return 0.0
    return fallback


def write_differences(model: pyo.ConcreteModel, differences: Differences, prototypes: Prototypes) -> None:
    """Make each number of the first scenario's model random that differs in another scenario."""
    # For each series, by its `_series_key`, the expression in RandomParams that has these values.
    random_values: dict[bytes, Any] = {}
    _replace_params(model, differences, random_values)
    _add_scenario_data(model, differences, random_values)

    components = expression_leaves(model)
    components.update(addressed_members(model, pyo.Constraint))
    for (address, side), series_by_path in differences.coefficient_series.items():
        coefficients: dict[TermPath, Any] = dict(differences.first.coefficients[address, side])
        for path, series in series_by_path.items():
            if _varies(series):
                coefficients[path] = random_values[_series_key(series)]
            else:
                coefficients[path] = float(series[0])
        _set_side(components[address], side, build_expression(coefficients, components, prototypes))


def _replace_params(
    model: pyo.ConcreteModel, differences: Differences, random_values: dict[bytes, Any]
) -> None:
    """Replace each Param that differs by a RandomParam.

    A Param that is not mutable has left only its values in the expressions. Its series and their negatives
    are added to `random_values`, so that the coefficients that came from it are recognised.
    """
    replacements = ComponentMap()
    param_names = dict.fromkeys(name for name, _ in differences.param_series)
    for name in param_names:
        param = model.find_component(name)
        indices = editing.param_indices(param)
        is_mutable = param.mutable
        all_series = [_param_series(differences, (name, index)) for index in indices]
        if not is_mutable and not np.isfinite(all_series).all():
            continue

        samples = with_row_labels(np.column_stack(all_series), differences.names)
        random_param = editing.replace_by_random_param(param, samples, replacements)
        random_param._is_for_show = True  # It may be unused, which deserves no warning.
        if not is_mutable:
            for index, series in zip(indices, all_series, strict=True):
                random_values.setdefault(_series_key(series), random_param[index])
                random_values.setdefault(_series_key(-series), -random_param[index])
    editing.substitute(model, replacements)


def _param_series(differences: Differences, address: Address) -> Floats:
    """Return the series of a Param's entry, which is NaN if the entry has no numeric value."""
    if address in differences.param_series:
        return differences.param_series[address]
    return np.full(len(differences.names), differences.first.params.get(address, np.nan))


def _add_scenario_data(
    model: pyo.ConcreteModel, differences: Differences, random_values: dict[bytes, Any]
) -> None:
    """Add the RandomParam `scenario_data`, with an entry for each series that `random_values` lacks."""
    new_series = {}
    for series_by_path in differences.coefficient_series.values():
        for series in series_by_path.values():
            key = _series_key(series)
            if _varies(series) and key not in random_values:
                new_series[key] = series
    if not new_series:
        return

    samples = with_row_labels(np.column_stack(list(new_series.values())), differences.names)
    scenario_data = RandomParam(range(len(new_series)), samples=samples)
    model.add_component(editing.unused_name(model, "scenario_data"), scenario_data)
    random_values.update(zip(new_series, scenario_data.values(), strict=True))


def _varies(series: Floats) -> bool:
    return bool((series != series[0]).any())


def _series_key(series: Floats) -> bytes:
    """Return a dict key that equal series share. Adding zero turns -0.0 into 0.0."""
    return (series + 0.0).tobytes()


def _set_side(component: Any, side: Side, expression: Any) -> None:
    """Replace a bound of a variable, a side of a constraint, or the body of an objective or Expression."""
    if isinstance(side, str):
        if component.fixed:  # In other scenarios it is fixed at other values, or not at all.
            component.bounds = (component.value, component.value)
            component.unfix()
        setattr(component, side, expression)
    elif side is None:
        component.set_value(expression)
    else:
        sides = list(component.expr.args)
        sides[side] = as_numeric(expression)
        component.set_value(component.expr.create_node_with_local_data(tuple(sides)))
