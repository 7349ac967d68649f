"""Checks of the arguments that users pass.

Each check raises a ModelError that names a remedy. Its parameter `what` is the subject of that message,
usually the name of the argument.
"""

import numbers
from typing import Any

import numpy as np

from .errors import ModelError


def check_probability(value: Any, what: str, allow_one: bool = False, example: float = 0.95) -> float:
    """Check a probability, level or confidence, and return it as a float strictly between 0 and 1.

    Args:
        value: What the user has passed.
        what: The name of the argument.
        allow_one: Whether exactly 1 is valid too.
        example: A valid value to suggest in the message.
    """
    if not _is_real_number(value):
        raise ModelError(f"{what} must be a number such as {example}, not {value!r}.")
    number = float(value)
    if 0 < number < 1 or (allow_one and number == 1):
        return number

    if 1 < number < 100:
        remedy = f"For {number:g}% write {number / 100:g}."
    else:
        remedy = f"Use a number such as {example}."
    limit = "at most 1" if allow_one else "below 1"
    raise ModelError(f"{what} must be above 0 and {limit}, not {number:g}. {remedy}")


def check_integer(value: Any, what: str, minimum: int = 0) -> int:
    """Check an integer of at least `minimum`, and return it as an int. A float such as 1e6 is valid."""
    if not _is_real_number(value) or not float(value).is_integer() or value < minimum:
        raise ModelError(f"{what} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_nonnegative(value: Any, what: str) -> float:
    """Check a number of at least zero, and return it as a float. Infinity is valid, and NaN is not."""
    if not _is_real_number(value) or not float(value) >= 0:
        raise ModelError(f"{what} must be a number of at least 0, not {value!r}.")
    return float(value)


def check_choice(value: Any, what: str, choices: tuple[Any, ...]) -> None:
    """Check that a value is among the choices. None stands for the default, so the message omits it."""
    if value not in choices:
        shown_choices = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise ModelError(f"{what} must be one of {shown_choices}, not {value!r}.")


def generator_from_seed(seed: Any) -> np.random.Generator:
    """Check the argument `seed`, and return its generator. Whatever NumPy takes as a seed is valid."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed must be an integer of at least 0 or a NumPy Generator, not {seed!r}. Pass for example "
            "seed=0, or leave it out."
        ) from None


def _is_real_number(value: Any) -> bool:
    """Whether a value is a real number other than True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
