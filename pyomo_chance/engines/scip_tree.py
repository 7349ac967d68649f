"""Another import path for the types of `tree`."""

from .tree import Oracle, Separation, TreeOptions, violated

__all__ = ["Oracle", "Separation", "TreeOptions", "violated"]
