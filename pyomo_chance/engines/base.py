"""Another import path for `Settings`."""

from .settings import Settings

__all__ = ["Settings"]
