"""From what users pass as a distribution to a `Law`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from ..core import ModelError
from ..program.laws import Independent, Law, Marginal, Multivariate

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


def as_law(distribution: Any, keys: Sequence[Any], shape: tuple[int, ...], owner: str) -> Law:
    if isinstance(distribution, Mapping):
        for key in (k for k in keys if k not in distribution):
            raise ModelError(f"{owner} has no distribution for index {key!r}. Give one for every index.")
        distribution = [distribution[key] for key in keys]
    if isinstance(distribution, (list, tuple)):
        if len(distribution) != len(keys):
            raise ModelError(
                f"{owner} has {len(distribution)} distributions for {len(keys)} indices. Give one each."
            )
        return Independent(tuple(m for d in distribution for m in _marginals(d, (), 1, owner)))
    if isinstance(getattr(distribution, "dist", distribution), _FAMILIES) or not hasattr(distribution, "rvs"):
        return Independent(_marginals(distribution, shape, len(keys), owner))
    is_normal = isinstance(distribution, _MULTIVARIATE_NORMAL)
    return Multivariate(distribution, (distribution.mean, distribution.cov) if is_normal else None)


def _marginals(distribution: Any, shape: tuple[int, ...], count: int, owner: str) -> tuple[Marginal, ...]:
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, _FAMILIES):
        names = [] if hasattr(family, "xk") else (family.shapes or "").replace(",", " ").split()
        given = {"loc": 0.0, "scale": 1.0, **getattr(distribution, "kwds", {})}
        given.update(zip([*names, "loc", "scale"], getattr(distribution, "args", ()), strict=False))
        if not given.keys() >= set(names):
            raise ModelError(
                f"{owner} has a {family.name} distribution without {family.shapes}. Call it with these."
            )
        parameters = [given[name] for name in (*names, "loc", "scale")]
    elif type(distribution).__name__ in ("Normal", "StandardNormal"):
        family, parameters = stats.norm, [distribution.mean(), distribution.standard_deviation()]
    elif type(distribution).__name__ == "Uniform":
        family, parameters = stats.uniform, [distribution.a, distribution.b - distribution.a]
    elif hasattr(distribution, "icdf") and not np.ndim(distribution.median()):
        return (Marginal(distribution),) * count
    else:
        raise ModelError(
            f"{owner} needs a scipy.stats distribution such as scipy.stats.norm(0, 1), not "
            f"{type(distribution).__name__}. Pass data you already have as samples=."
        )
    columns = [_per_index(p, shape, count, owner) for p in parameters]
    if not np.all(columns[-1] >= 0):
        raise ModelError(f"{owner} has a distribution with a negative or NaN scale. Make it at least 0.")
    return tuple(
        Marginal(family, tuple(row[:-2]), *row[-2:])
        for row in zip(*(c.tolist() for c in columns), strict=True)
    )


def _per_index(parameter: Any, shape: tuple[int, ...], count: int, owner: str) -> np.ndarray:
    array = np.asarray(parameter)
    try:
        return array if array.shape == (count,) else np.broadcast_to(array, shape or (1,)).ravel()
    except ValueError:
        raise ModelError(
            f"{owner} has a distribution with parameters of shape {array.shape}, but its index has "
            f"shape {shape}. Give one parameter for all indices, or one for each."
        ) from None
