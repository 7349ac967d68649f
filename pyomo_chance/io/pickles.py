"""Pickles name each class by its module, so the names that earlier releases wrote must stay importable."""

import importlib
import sys
import types

_PACKAGE = __name__.split(".")[0]

# For each old module and name: the module that has the class now, and its name there if that is another.
_MOVED = {
    "analysis.recourse": {"_Answer": "compiler.answers:StoredRecourse"},
    "clock": {"Progress": "core.clock"},
    "errors": dict.fromkeys(("ModelError", "UnsupportedModelError", "SolverUnavailableError"), "core.errors"),
    "methods.base": {"Report": "core.report"},
    "methods.bernstein": {"Trial": "methods.bernstein:TuningStep"},
    "methods.bfc": {"CoordinationReport": "methods.bfc.method"},
    "methods.cvar_reduction.search": {"Iteration": "algorithms.tails.reduced"},
    "methods.gbd": {"BendersReport": "methods.gbd.method"},
    "methods.sl1qp": {"SmoothReport": "methods.sl1qp.method"},
    "methods.sl1qp.tuning": {"Trial": "methods.sl1qp.tuning:TuningPass"},
}


def register_old_names() -> None:
    """Call this once all modules are imported. One that no longer exists gets an empty stand-in."""
    for old, classes in _MOVED.items():
        module = sys.modules.setdefault(f"{_PACKAGE}.{old}", types.ModuleType(f"{_PACKAGE}.{old}"))
        for name, place in classes.items():
            home, _, new_name = place.partition(":")
            setattr(module, name, getattr(importlib.import_module(f"{_PACKAGE}.{home}"), new_name or name))
