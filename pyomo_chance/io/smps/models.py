"""Building the Pyomo model of a parsed SMPS instance.

First come the random data, and one block for each period after the first. These are ScenarioBlocks for two
periods or for a tree of SCENARIOS, and the stages of a StageBlock for more periods with independent data. The
core's variables and constraints are then added to these blocks in the same way.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import MonomialTermExpression

from ...components.random_param import RandomParam
from ...components.risk import expectation
from ...components.scenario_block import ScenarioBlock
from ...components.stage_block import StageBlock
from ...core import Ints
from .core import Core
from .sampling import make_scenarios
from .stoch import Branch, Location, RandomElement


class _RandomNumber(NamedTuple):
    """The entry of a RandomParam that replaces a number of the core, and the first period that may use it."""

    entry: Any
    period: int


_RandomNumbers = dict[Location, _RandomNumber]


def build_model(
    core: Core, elements: list[RandomElement], size: int | None, rng: np.random.Generator
) -> pyo.ConcreteModel:
    """Build the model with all scenarios or, if `size` is given, with a sample drawn by `rng`."""
    model = pyo.ConcreteModel(name=core.name)
    if len(core.periods) > 2 and not any(element.branches for element in elements):
        later_blocks, random_numbers = _add_stage_block(model, core, elements, size, rng)
    else:
        later_blocks, random_numbers = _add_scenario_blocks(model, core, elements, size, rng)

    blocks = [model, *later_blocks]
    variables = _add_variables(blocks, core, random_numbers)
    _add_rows(blocks, core, variables, random_numbers)
    return model


def _add_scenario_blocks(
    model: pyo.ConcreteModel,
    core: Core,
    elements: list[RandomElement],
    size: int | None,
    rng: np.random.Generator,
) -> tuple[list[Any], _RandomNumbers]:
    """Add the RandomParam and a ScenarioBlock for each later period. Return the blocks and the entries."""
    is_tree = len(core.periods) > 2
    if is_tree:
        _require_plain_tree(elements, size)
    scenarios = make_scenarios(elements, core, size, rng)

    model.data = RandomParam(range(len(scenarios.locations)), samples=scenarios.values)
    if is_tree:
        inner_nodes = _inner_tree_nodes(elements[0].branches, len(core.periods))
        for period, nodes in enumerate(inner_nodes, start=1):
            model.add_component(f"stage{period}", ScenarioBlock(nodes=nodes))
    model.recourse = ScenarioBlock(probabilities=scenarios.probabilities)

    blocks = list(model.component_objects(pyo.Block))
    return blocks, _random_numbers(model.data, scenarios.locations, period=1)


def _require_plain_tree(elements: list[RandomElement], size: int | None) -> None:
    """Raise a ModelError if a tree of SCENARIOS is to be sampled, or comes with other random elements."""
    line = next(element.line for element in elements if element.branches)
    if size is not None:
        raise line.error("SCENARIOS over more than two periods cannot be sampled. Leave size= out.")
    if len(elements) > 1:
        raise line.error(
            "SCENARIOS over more than two periods cannot be mixed with INDEP or BLOCKS. Keep one kind."
        )


def _inner_tree_nodes(branches: list[Branch], num_periods: int) -> Ints:
    """Return each scenario's node in each period but the first and last, with shape (periods, scenarios).

    A scenario shares its parent's nodes until it branches. From then on, its nodes have its own number.
    """
    # The extra last column is the root's, so that the parent -1 refers to it.
    nodes = np.full((num_periods, len(branches) + 1), -1)
    for scenario, branch in enumerate(branches):
        is_before_branching = np.arange(num_periods) < branch.period
        nodes[:, scenario] = np.where(is_before_branching, nodes[:, branch.parent], scenario)
    return nodes[1:-1, :-1]


def _add_stage_block(
    model: pyo.ConcreteModel,
    core: Core,
    elements: list[RandomElement],
    size: int | None,
    rng: np.random.Generator,
) -> tuple[list[Any], _RandomNumbers]:
    """Add a StageBlock whose stages each have the data observed there. Return the stages and the entries."""
    later_periods = range(1, len(core.periods))
    elements_by_period: dict[int, list[RandomElement]] = {}
    for element in elements:
        elements_by_period.setdefault(_observation_period(element, core), []).append(element)

    outcomes_by_period = {}
    probabilities_by_period = {}
    for period in sorted(elements_by_period):
        outcomes = make_scenarios(elements_by_period[period], core, size, rng)
        outcomes_by_period[period] = outcomes
        if outcomes.probabilities is not None:
            probabilities_by_period[period] = outcomes.probabilities

    model.stage = StageBlock(pyo.RangeSet(1, later_periods[-1]), probabilities=probabilities_by_period)
    random_numbers = {}
    for period, outcomes in outcomes_by_period.items():
        stage = model.stage[period]
        stage.data = RandomParam(range(len(outcomes.locations)), samples=outcomes.values)
        random_numbers.update(_random_numbers(stage.data, outcomes.locations, period))
    return [model.stage[period] for period in later_periods], random_numbers


def _observation_period(element: RandomElement, core: Core) -> int:
    """Return the period in which an element is observed, which is never period 0.

    It is the period that the stoch file names, or the first that needs one of its numbers if that is earlier.
    """
    candidates = [_first_period_needing(location, core) for location in element.locations()]
    if element.period is None or element.period == 0:
        candidates.append(len(core.periods) - 1)
    else:
        candidates.append(element.period)
    return max(min(candidates), 1)


def _first_period_needing(location: Location, core: Core) -> int:
    """Return the first period whose variables or constraints depend on a number."""
    if location.kind in ("lower", "upper"):
        return core.columns[location.column].period
    if location.row != core.objective:
        return core.row_periods[location.row]
    if location.kind == "rhs":  # This is the objective's constant term.
        return len(core.periods) - 1
    return core.columns[location.column].period


def _random_numbers(param: Any, locations: list[Location], period: int) -> _RandomNumbers:
    """Pair the locations with the entries of the RandomParam that has their values."""
    return {location: _RandomNumber(param[index], period) for index, location in enumerate(locations)}


def _value_at(location: Location, random_numbers: _RandomNumbers, default: float | None) -> Any:
    """Return the RandomParam's entry for a number that is random, and otherwise the default."""
    if location in random_numbers:
        return random_numbers[location].entry
    return default


def _add_variables(blocks: list[Any], core: Core, random_numbers: _RandomNumbers) -> dict[str, Any]:
    """Add a Var to each period's block, and return the variables by their columns' names."""
    var_by_period = []
    for period, block in enumerate(blocks):
        var = pyo.Var([name for name, column in core.columns.items() if column.period == period])
        var_name = "x" if period == 0 else "y"
        block.add_component(var_name, var)
        var_by_period.append(var)

    variables = {}
    for name, column in core.columns.items():
        variable = var_by_period[column.period][name]
        variable.domain = pyo.Integers if column.is_integer else pyo.Reals
        variable.lower = _value_at(Location("lower", name), random_numbers, _finite_or_none(column.lower))
        variable.upper = _value_at(Location("upper", name), random_numbers, _finite_or_none(column.upper))
        variables[name] = variable
    return variables


def _finite_or_none(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _add_rows(
    blocks: list[Any], core: Core, variables: dict[str, Any], random_numbers: _RandomNumbers
) -> None:
    """Add the objective to the model, which is the first block, and each constraint to its period's block."""
    model = blocks[0]
    coefficients = _coefficients_by_row(core, random_numbers)
    periods = _constraint_periods(core, random_numbers)
    for block in blocks:
        block.rows = pyo.Constraint(pyo.Any)

    for row, row_type in core.row_types.items():
        body = pyo.quicksum(coefficient * variables[name] for name, coefficient in coefficients[row].items())
        rhs = _value_at(Location("rhs", row=row), random_numbers, default=core.rhs.get(row, 0.0))
        if row == core.objective:
            # By the format's convention, the objective's right-hand side is minus its constant term.
            sense = pyo.maximize if core.maximise else pyo.minimize
            model.obj = pyo.Objective(expr=expectation(body - rhs), sense=sense)
        elif row_type != "N":
            if isinstance(body, (int, float)):
                body = _zero_times_variable(model, variables)
            blocks[periods[row]].rows[row] = _relation(row_type, body, rhs, core.ranges.get(row))


def _coefficients_by_row(core: Core, random_numbers: _RandomNumbers) -> dict[str, dict[str, Any]]:
    """Return a copy of the core's coefficients, with the RandomParams' entries for the random ones."""
    coefficients: dict[str, dict[str, Any]] = {row: dict(entries) for row, entries in core.entries.items()}
    for location, random_number in random_numbers.items():
        if location.kind == "entry":
            coefficients[location.row][location.column] = random_number.entry
    return coefficients


def _constraint_periods(core: Core, random_numbers: _RandomNumbers) -> dict[str, int]:
    """Return, for each row, the first period in which all of its variables and random numbers are known."""
    periods = {}
    for row, entries in core.entries.items():
        periods[row] = max((core.columns[name].period for name in entries), default=0)

    for location, random_number in random_numbers.items():
        if location.kind in ("entry", "rhs"):
            periods[location.row] = max(periods[location.row], random_number.period)
        if location.kind == "entry":  # The core file may have no entry for this column in this row.
            periods[location.row] = max(periods[location.row], core.columns[location.column].period)
    return periods


def _zero_times_variable(model: pyo.ConcreteModel, variables: dict[str, Any]) -> Any:
    """Return a body for a row without entries, as Pyomo accepts no constraint without a variable.

    A first-stage variable is preferred, since every period may use it.
    """
    variable = min(variables.values(), key=lambda candidate: candidate.parent_block() is not model)
    return MonomialTermExpression((0.0, variable))


def _relation(row_type: str, body: Any, rhs: Any, range_value: float | None) -> tuple[Any, Any, Any]:
    """Return a constraint as (lower bound, body, upper bound).

    A range R adds the second bound at a distance of |R| from the right-hand side. It lies below for type L,
    above for type G, and in the direction of R's sign for type E.
    """
    if range_value is None:
        if row_type == "L":
            return None, body, rhs
        if row_type == "G":
            return rhs, body, None
        return rhs, body, rhs
    if row_type == "L" or (row_type == "E" and range_value < 0):
        return rhs - abs(range_value), body, rhs
    return rhs, body, rhs + abs(range_value)
