"""The distributions that random params were drawn from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Floats
from ..core.arrays import slices


@dataclass(frozen=True)
class Marginal:
    """One scalar distribution: a `scipy.stats` family with its shape parameters, loc and scale."""

    family: Any
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0

    @property
    def name(self) -> str:
        return str(getattr(self.family, "name", type(self.family).__name__))

    @property
    def is_discrete(self) -> bool:
        return hasattr(self.family, "pmf") and not hasattr(self.family, "pdf")

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        if not hasattr(self.family, "rvs"):
            return np.asarray(self.family.sample(size, rng=rng), dtype=float)
        standard = self.family.rvs(*self.shapes, size=size, random_state=rng)
        return self.loc + self.scale * np.asarray(standard, dtype=float)


class Law(ABC):
    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """A (size, indices) array."""


@dataclass(frozen=True)
class Independent(Law):
    marginals: tuple[Marginal, ...]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        samples = np.empty((size, len(self.marginals)))
        for part in slices(len(self.marginals), 16):  # Sixteen columns fill whole cache lines.
            samples[:, part] = np.array([m.draw(size, rng) for m in self.marginals[part]]).T
        return samples


@dataclass(frozen=True)
class Multivariate(Law):
    """`normal` has the mean and covariance if it is a multivariate normal."""

    frozen: Any
    normal: tuple[Floats, Floats] | None

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return np.asarray(self.frozen.rvs(size=size, random_state=rng), dtype=float).reshape(size, -1)


@dataclass(frozen=True)
class Param:
    """A random param's name, its indices, and its law if it has one."""

    name: str
    keys: tuple[Any, ...]
    law: Law | None

    def label(self, column: int) -> str:
        key = self.keys[column]
        return self.name if key is None else f"{self.name}[{key}]"
