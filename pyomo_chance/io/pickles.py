"""Pickles name each class by its module, so the names that earlier releases wrote must stay importable."""

import importlib
import sys
import types

PACKAGE = __name__.split(".")[0]

# For each old module and name: the module that has the class now, and its name there if that is another.
MOVED_CLASSES = {
    "analysis.comparison": {"Entry": "analysis.comparison:ComparisonEntry"},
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
    """Make each old name importable. Call this once all modules are imported.

    A module that no longer exists gets an empty stand-in.
    """
    for old_module_name, classes in MOVED_CLASSES.items():
        full_name = f"{PACKAGE}.{old_module_name}"
        old_module = sys.modules.setdefault(full_name, types.ModuleType(full_name))
        for old_name, place in classes.items():
            module_name, _, new_name = place.partition(":")
            module = importlib.import_module(f"{PACKAGE}.{module_name}")
            setattr(old_module, old_name, getattr(module, new_name or old_name))
