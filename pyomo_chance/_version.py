"""The version of the package, as text and as numbers."""

__version__ = "0.1.0"
VERSION = tuple(int(part) for part in __version__.split("."))
