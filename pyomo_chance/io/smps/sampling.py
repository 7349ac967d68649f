"""The scenarios of some independent RandomElements: all combinations of their outcomes, or a sample."""

import math
from typing import NamedTuple

import numpy as np

from ...core import Floats, ModelError
from .core import Core
from .stoch import Location, RandomElement, core_value

# The number of combinations grows exponentially with the number of elements. Beyond this many scenarios,
# the user is asked to sample them.
MAX_ENUMERATED_SCENARIOS = 2_000_000

# The same limit for the scenarios times their random numbers. This many floats take 4 GB.
MAX_ENUMERATED_NUMBERS = 500_000_000


class ScenarioData(NamedTuple):
    """The values of the random numbers in each scenario.

    Attributes:
        locations: The random numbers' places in the core problem.
        values: An array of shape (scenarios, locations).
        probabilities: One for each scenario, or None for a sample, whose scenarios are equally likely.
    """

    locations: list[Location]
    values: Floats
    probabilities: Floats | None


def make_scenarios(
    elements: list[RandomElement], core: Core, size: int | None, rng: np.random.Generator
) -> ScenarioData:
    """Draw `size` scenarios or, if that is None, enumerate all of them."""
    if size is None:
        return _enumerate_scenarios(elements, core)
    return _sample_scenarios(elements, core, size, rng)


def _enumerate_scenarios(elements: list[RandomElement], core: Core) -> ScenarioData:
    """Return all combinations of the elements' outcomes. The last element's outcome changes fastest."""
    locations = _all_locations(elements)
    num_scenarios = math.prod(len(element.outcomes) for element in elements)
    _require_enumerable(elements, num_scenarios, len(locations))

    values = np.empty((num_scenarios, len(locations)))
    probabilities: Floats = np.ones(num_scenarios)
    start = 0
    run_length = num_scenarios  # An element keeps each outcome for this many consecutive scenarios.
    for element in elements:
        table = _outcome_table(element, core)
        num_outcomes, width = table.shape
        run_length //= num_outcomes
        outcome_indices = np.arange(num_scenarios) // run_length % num_outcomes
        values[:, start : start + width] = table[outcome_indices]
        probabilities = probabilities * element.checked_probabilities()[outcome_indices]
        start += width
    return ScenarioData(locations, values, probabilities)


def _sample_scenarios(
    elements: list[RandomElement], core: Core, size: int, rng: np.random.Generator
) -> ScenarioData:
    """Draw each element `size` times, independently."""
    locations = _all_locations(elements)
    values = np.empty((size, len(locations)))
    start = 0
    for element in elements:
        table = _outcome_table(element, core)
        num_outcomes, width = table.shape
        if element.distribution == "DISCRETE":
            outcome_indices = rng.choice(num_outcomes, size, p=element.checked_probabilities())
            values[:, start : start + width] = table[outcome_indices]
        else:
            values[:, start : start + width] = _draw_continuous(element, table[0, 0], size, rng)[:, None]
        start += width
    return ScenarioData(locations, values, probabilities=None)


def _all_locations(elements: list[RandomElement]) -> list[Location]:
    locations = []
    for element in elements:
        locations += element.locations()
    return locations


def _require_enumerable(elements: list[RandomElement], num_scenarios: int, num_locations: int) -> None:
    """Raise a ModelError that asks for `size=` if the scenarios are infinitely many, or too many."""
    for element in elements:
        if element.distribution != "DISCRETE":
            raise element.line.error(
                f"a {element.distribution} entry has infinitely many scenarios. Pass size= to sample them."
            )
    if num_scenarios <= MAX_ENUMERATED_SCENARIOS and num_scenarios * num_locations <= MAX_ENUMERATED_NUMBERS:
        return

    if num_scenarios < 10**15:
        count_text = f"{num_scenarios:,}"
    else:
        count_text = f"about 1e{math.log10(num_scenarios):.0f}"
    raise ModelError(
        f"{elements[0].line.path} describes {count_text} scenarios of {num_locations:,} numbers; at most "
        f"{MAX_ENUMERATED_SCENARIOS:,} scenarios and {MAX_ENUMERATED_NUMBERS:,} numbers are enumerated. "
        "Pass size= to sample them, for example size=10_000."
    )


def _outcome_table(element: RandomElement, core: Core) -> Floats:
    """Return an element's values as an array of shape (outcomes, locations), all of which must be finite."""
    locations = element.locations()
    defaults = {location: core_value(core, location) for location in locations}
    rows = []
    for outcome in element.outcomes:
        rows.append([outcome.get(location, default) for location, default in defaults.items()])
    table = np.array(rows)

    infinite_cells = np.argwhere(~np.isfinite(table))
    if len(infinite_cells):
        _, position = infinite_cells[0]
        raise element.line.error(
            f"{locations[position]} is random, but infinite in some outcome. Give it a finite value there, "
            "or in the core file."
        )
    return table


def _draw_continuous(
    element: RandomElement, first_parameter: float, size: int, rng: np.random.Generator
) -> Floats:
    """Sample a distribution. The parameters are the two ends for UNIFORM, or NORMAL's mean and variance."""
    second_parameter = element.probabilities[0]
    is_uniform = element.distribution == "UNIFORM"
    smallest_valid = first_parameter if is_uniform else 0.0
    if second_parameter < smallest_valid:
        raise element.line.error(
            f"the second parameter, {second_parameter:g}, is too small for {element.distribution}. "
            f"It must be at least {smallest_valid:g}."
        )
    if is_uniform:
        return rng.uniform(first_parameter, second_parameter, size)
    return rng.normal(first_parameter, math.sqrt(second_parameter), size)
