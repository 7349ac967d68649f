"""Converting the `distribution=` of a RandomParam to a `Law`.

SciPy has two interfaces. A classic distribution, such as `norm(0, 1)`, is a family with shape
parameters, `loc` and `scale`. The newer ones, such as `Normal(mu=0, sigma=1)`, are classes of their own.

In this module `keys` are the RandomParam's indices, `axes` the members of its sets, and `owner` its
title in messages.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from pyomo.core.base.param import Param

from ..core import ModelError
from ..program.laws import Independent, Law, Marginal, Multivariate
from .labels import Axes, format_first_items, in_index_order, is_numbering, key_positions, labels_of


def as_law(distribution: Any, keys: Sequence[Any], axes: Axes, owner: str) -> Law:
    """Convert a SciPy distribution, or a list, dict or Series with one per index, to a `Law`."""
    one_per_index = _one_per_index(distribution, keys, owner)
    if one_per_index is not None:
        marginals: list[Marginal] = []
        for scalar_distribution, key in zip(one_per_index, keys, strict=True):
            marginals += _marginals(scalar_distribution, [key], [], owner)
        return Independent(tuple(marginals))

    is_multivariate = _classic_family(distribution) is None and hasattr(distribution, "rvs")
    if not is_multivariate:
        return Independent(_marginals(distribution, keys, axes, owner))

    parameters = [getattr(distribution, name, None) for name in ("mean", "cov", "loc", "shape", "alpha")]
    _warn_of_lost_labels(parameters, keys, owner)
    if isinstance(distribution, type(scipy.stats.multivariate_normal())):
        return Multivariate(distribution, (distribution.mean, distribution.cov))
    return Multivariate(distribution, None)


def _one_per_index(given: Any, keys: Sequence[Any], owner: str) -> Sequence[Any] | None:
    """Return a collection of distributions in the order of the keys, or None for a single distribution."""
    if isinstance(given, Mapping):
        for key in keys:
            if key not in given:
                raise ModelError(f"{owner} has no distribution for index {key!r}. Give one for every index.")
        return [given[key] for key in keys]
    if labels_of(given) is not None and given.ndim == 1 and given.dtype == object:
        positions = key_positions(list(given.index), keys, f"{owner} has a Series of distributions")
        given = list(given.iloc[positions])
    if not isinstance(given, (list, tuple)):
        return None
    if len(given) != len(keys):
        raise ModelError(f"{owner} has {len(given)} distributions for {len(keys)} indices. Give one each.")
    return given


def _classic_family(distribution: Any) -> Any:
    """Return the family of a classic scalar distribution, frozen or not, or None for anything else."""
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, (scipy.stats.rv_continuous, scipy.stats.rv_discrete)):
        return family
    return None


def _warn_of_lost_labels(parameters: Iterable[Any], keys: Sequence[Any], owner: str) -> None:
    """Warn if parameters seem to have lost their pandas labels, so that their order may be wrong.

    Some distributions keep only the numbers of their parameters. Those from pandas are read-only views.
    """
    if is_numbering(keys) or not any(map(_is_read_only_view, parameters)):
        return
    logging.getLogger("pyomo_chance").warning(
        "%s has a distribution whose parameters seem to come from pandas. SciPy has dropped their "
        "labels, so they go by position and must be in the order %s. To confirm this, pass "
        "np.array(mean.loc[order]) and np.array(cov.loc[order, order]).",
        owner,
        format_first_items(keys),
    )


def _is_read_only_view(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return False
    return array.size > 1 and array.base is not None and not array.flags.writeable


def _marginals(distribution: Any, keys: Sequence[Any], axes: Axes, owner: str) -> tuple[Marginal, ...]:
    """Split a scalar distribution, whose parameters may differ by index, into one `Marginal` per key."""
    # Each entry of `parameters` has one value per key. The shapes come first, then loc and scale.
    family = _classic_family(distribution)
    if family is not None:
        parameters = _classic_parameters(distribution, family, keys, axes, owner)
    elif type(distribution).__name__ in ("Normal", "StandardNormal"):
        family = scipy.stats.norm
        stored = {"mu": distribution.mean(), "sigma": distribution.standard_deviation()}
        parameters = _class_parameters(distribution, stored, keys, axes, owner)
    elif type(distribution).__name__ == "Uniform":
        family = scipy.stats.uniform
        stored = {"a": distribution.a, "b": distribution.b}
        lower, upper = _class_parameters(distribution, stored, keys, axes, owner)
        parameters = [lower, upper - lower]
    elif hasattr(distribution, "icdf") and np.ndim(distribution.median()) == 0:
        return (Marginal(distribution),) * len(keys)
    else:
        raise ModelError(
            f"{owner} needs a scipy.stats distribution such as scipy.stats.norm(0, 1), not "
            f"{type(distribution).__name__}. Pass data you already have as samples=."
        )

    scales = parameters[-1]
    if not np.all(scales >= 0):
        raise ModelError(f"{owner} has a distribution with a negative or NaN scale. Make it at least 0.")
    by_key = zip(*[parameter.tolist() for parameter in parameters], strict=True)
    return tuple(Marginal(family, tuple(shapes), loc, scale) for *shapes, loc, scale in by_key)


def _classic_parameters(
    distribution: Any, family: Any, keys: Sequence[Any], axes: Axes, owner: str
) -> list[np.ndarray]:
    """Return the shape parameters, loc and scale of a classic distribution, each with one value per key."""
    shape_names = []
    is_table_of_values = hasattr(family, "xk")  # It was made by rv_discrete(values=...).
    if not is_table_of_values and family.shapes:
        shape_names = family.shapes.replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]

    given = {"loc": 0.0, "scale": 1.0, **getattr(distribution, "kwds", {})}
    given.update(zip(names, getattr(distribution, "args", ()), strict=False))
    if any(name not in given for name in shape_names):
        raise ModelError(
            f"{owner} has a {family.name} distribution without {family.shapes}. Call it with these."
        )
    return [_value_per_key(given[name], name, keys, axes, owner) for name in names]


def _class_parameters(
    distribution: Any, stored: dict[str, Any], keys: Sequence[Any], axes: Axes, owner: str
) -> list[np.ndarray]:
    """Return the parameters of one of SciPy's newer classes, each with one value per key.

    `stored` has the parameters by name as plain numbers. The originals are used instead if they still
    have labels, which they do unless all of them have one shape.
    """
    originals = getattr(distribution, "_original_parameters", {})
    _warn_of_lost_labels(originals.values(), keys, owner)
    parameters = stored
    if any(labels_of(original) is not None for original in originals.values()):
        with_defaults = {"mu": 0.0, "sigma": 1.0, **originals}
        parameters = {name: with_defaults.get(name) for name in stored}
    return [_value_per_key(parameter, name, keys, axes, owner) for name, parameter in parameters.items()]


def _value_per_key(parameter: Any, name: str, keys: Sequence[Any], axes: Axes, owner: str) -> np.ndarray:
    """Broadcast or reorder one parameter to a flat array with one value per key."""
    if isinstance(parameter, Param) and parameter.is_indexed():
        parameter = parameter.extract_values()
    subject = f"{owner} has a distribution parameter '{name}'"
    array = np.asarray(in_index_order(parameter, keys, axes, subject))
    if array.shape == (len(keys),):
        return array
    index_shape = tuple(map(len, axes))
    try:
        return np.broadcast_to(array, index_shape or (1,)).ravel()
    except ValueError:
        raise ModelError(
            f"{owner} has a distribution with parameters of shape {array.shape}, but its index has "
            f"shape {index_shape}. Give one parameter for all indices, or one for each."
        ) from None
