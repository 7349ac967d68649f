"""From what users pass as a distribution to a `Law`."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from pyomo.core.base.param import Param

from ..core import ModelError
from ..program.laws import Independent, Law, Marginal, Multivariate
from .labels import Axes, by_index, counts, few, labels_of, positions


def as_law(distribution: Any, keys: Sequence[Any], axes: Axes, owner: str) -> Law:
    if isinstance(distribution, Mapping):
        for key in (k for k in keys if k not in distribution):
            raise ModelError(f"{owner} has no distribution for index {key!r}. Give one for every index.")
        distribution = [distribution[key] for key in keys]
    elif labels_of(distribution) is not None and distribution.ndim == 1 and distribution.dtype == object:
        places = positions(list(distribution.index), keys, f"{owner} has a Series of distributions")
        distribution = list(distribution.iloc[places])
    if isinstance(distribution, (list, tuple)):
        if len(distribution) != len(keys):
            raise ModelError(
                f"{owner} has {len(distribution)} distributions for {len(keys)} indices. Give one each."
            )
        pairs = zip(distribution, keys, strict=True)
        return Independent(tuple(m for d, key in pairs for m in _marginals(d, [key], [], owner)))
    if _is_family(getattr(distribution, "dist", distribution)) or not hasattr(distribution, "rvs"):
        return Independent(_marginals(distribution, keys, axes, owner))
    names = ("mean", "cov", "loc", "shape", "alpha")
    _warn_of_lost_labels([getattr(distribution, name, None) for name in names], keys, owner)
    is_normal = isinstance(distribution, type(scipy.stats.multivariate_normal()))
    return Multivariate(distribution, (distribution.mean, distribution.cov) if is_normal else None)


def _warn_of_lost_labels(arrays: Iterable[Any], keys: Sequence[Any], owner: str) -> None:
    """Some distributions keep only their parameters' numbers. Those from pandas are read-only views."""
    views = (a for a in arrays if isinstance(a, np.ndarray) and a.size > 1 and a.base is not None)
    if not counts(keys, (0, 1)) and any(not a.flags.writeable for a in views):
        logging.getLogger("pyomo_chance").warning(
            "%s has a distribution whose parameters seem to come from pandas. SciPy has dropped their "
            "labels, so they go by position and must be in the order %s. To confirm this, pass "
            "np.array(mean.loc[order]) and np.array(cov.loc[order, order]).",
            *(owner, few(keys)),
        )


def _marginals(distribution: Any, keys: Sequence[Any], axes: Axes, owner: str) -> tuple[Marginal, ...]:
    family = getattr(distribution, "dist", distribution)
    if _is_family(family):
        names = [] if hasattr(family, "xk") else (family.shapes or "").replace(",", " ").split()
        given = {"loc": 0.0, "scale": 1.0, **getattr(distribution, "kwds", {})}
        given.update(zip([*names, "loc", "scale"], getattr(distribution, "args", ()), strict=False))
        if not given.keys() >= set(names):
            raise ModelError(
                f"{owner} has a {family.name} distribution without {family.shapes}. Call it with these."
            )
        columns = [_per_index(given[name], name, keys, axes, owner) for name in (*names, "loc", "scale")]
    elif type(distribution).__name__ in ("Normal", "StandardNormal"):
        own = {"mu": distribution.mean(), "sigma": distribution.standard_deviation()}
        family, columns = scipy.stats.norm, _originals(distribution, own, keys, axes, owner)
    elif type(distribution).__name__ == "Uniform":
        a, b = _originals(distribution, {"a": distribution.a, "b": distribution.b}, keys, axes, owner)
        family, columns = scipy.stats.uniform, [a, b - a]
    elif hasattr(distribution, "icdf") and not np.ndim(distribution.median()):
        return (Marginal(distribution),) * len(keys)
    else:
        raise ModelError(
            f"{owner} needs a scipy.stats distribution such as scipy.stats.norm(0, 1), not "
            f"{type(distribution).__name__}. Pass data you already have as samples=."
        )
    if not np.all(columns[-1] >= 0):
        raise ModelError(f"{owner} has a distribution with a negative or NaN scale. Make it at least 0.")
    return tuple(
        Marginal(family, tuple(row[:-2]), *row[-2:])
        for row in zip(*(c.tolist() for c in columns), strict=True)
    )


def _originals(
    distribution: Any, own: dict[str, Any], keys: Sequence[Any], axes: Axes, owner: str
) -> list[np.ndarray]:
    """The parameters of one of SciPy's newer classes, which keep the labels unless all have one shape."""
    given = getattr(distribution, "_original_parameters", {})
    _warn_of_lost_labels(given.values(), keys, owner)
    if any(labels_of(value) is not None for value in given.values()):
        own = {name: given.get(name, {"mu": 0.0, "sigma": 1.0}.get(name)) for name in own}
    return [_per_index(own[name], name, keys, axes, owner) for name in own]


def _per_index(parameter: Any, name: str, keys: Sequence[Any], axes: Axes, owner: str) -> np.ndarray:
    if isinstance(parameter, Param) and parameter.is_indexed():
        parameter = parameter.extract_values()
    array = np.asarray(by_index(parameter, keys, axes, f"{owner} has a distribution parameter '{name}'"))
    shape = tuple(map(len, axes))
    try:
        return array if array.shape == (len(keys),) else np.broadcast_to(array, shape or (1,)).ravel()
    except ValueError:
        raise ModelError(
            f"{owner} has a distribution with parameters of shape {array.shape}, but its index has "
            f"shape {shape}. Give one parameter for all indices, or one for each."
        ) from None


def _is_family(candidate: Any) -> bool:
    return isinstance(candidate, (scipy.stats.rv_continuous, scipy.stats.rv_discrete))
