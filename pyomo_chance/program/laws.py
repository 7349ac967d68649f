"""The probability distributions, or *laws*, from which the samples of random params are drawn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Floats
from ..core.arrays import chunk_slices


@dataclass(frozen=True)
class Marginal:
    """The distribution of one scalar.

    Attributes:
        family: A `scipy.stats` family such as `norm`, which has `rvs`. Or else a complete distribution
            object, which has `sample`, and for which the other attributes play no part.
        shapes, loc, scale: The family's parameters. A draw is `loc + scale * family.rvs(*shapes)`.
    """

    family: Any
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0

    @property
    def name(self) -> str:
        """The family's name, such as "norm"."""
        return str(getattr(self.family, "name", type(self.family).__name__))

    @property
    def is_discrete(self) -> bool:
        """Whether the family has a probability mass function and no density."""
        return hasattr(self.family, "pmf") and not hasattr(self.family, "pdf")

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` independent samples."""
        if not hasattr(self.family, "rvs"):
            return np.asarray(self.family.sample(size, rng=rng), dtype=float)
        standard = self.family.rvs(*self.shapes, size=size, random_state=rng)
        return self.loc + self.scale * np.asarray(standard, dtype=float)


class Law(ABC):
    """The joint distribution of all indices of one random param."""

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return independent samples, with shape (size, indices)."""


@dataclass(frozen=True)
class Independent(Law):
    """A law whose indices are independent of each other, each with its own marginal distribution."""

    marginals: tuple[Marginal, ...]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        samples = np.empty((size, len(self.marginals)))
        # Writing sixteen columns at a time fills whole cache lines.
        for columns in chunk_slices(len(self.marginals), 16):
            marginals = self.marginals[columns]
            samples[:, columns] = np.array([marginal.draw(size, rng) for marginal in marginals]).T
        return samples


@dataclass(frozen=True)
class Multivariate(Law):
    """A law that draws all indices together.

    Attributes:
        frozen: A frozen multivariate distribution of `scipy.stats`.
        normal: The mean and the covariance matrix if it is a multivariate normal, and otherwise None.
    """

    frozen: Any
    normal: tuple[Floats, Floats] | None

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        return np.asarray(self.frozen.rvs(size=size, random_state=rng), dtype=float).reshape(size, -1)


@dataclass(frozen=True)
class RandomParamInfo:
    """The description of the RandomParam that one of a program's sample arrays comes from.

    Attributes:
        name: The component's name.
        keys: The Pyomo index of each column of the array. A scalar param has the one key None.
        law: Its distribution, or None if the user gave only samples.
    """

    name: str
    keys: tuple[Any, ...]
    law: Law | None

    def label(self, column: int) -> str:
        """Return the name of one column for messages, such as "demand[north]"."""
        key = self.keys[column]
        if key is None:
            return self.name
        return f"{self.name}[{key}]"
