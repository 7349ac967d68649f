"""Public names that need an optional package, and so are imported only when they are first used."""

from .core.errors import import_optional


def __getattr__(name: str) -> type:
    """Return such a name. `pyomo_chance` takes this function as its own module-level `__getattr__`."""
    if name != "ScenarioTable":
        raise AttributeError(f"module 'pyomo_chance' has no attribute {name!r}")
    import_optional("pandas", "ScenarioTable", "Run `pip install pandas`.")
    from .io.tables.table import ScenarioTable

    return ScenarioTable
