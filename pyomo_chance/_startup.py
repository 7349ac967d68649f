"""Imports SciPy while Pyomo's import hook is switched off, to keep `import pyomo_chance` fast.

Pyomo watches for the import of SciPy, and then loads `scipy.stats` and with it nearly all of SciPy, which
takes longer than importing this whole package. If Pyomo does not see the import, it loads these modules
when it first needs SciPy itself. For the same reason, our modules write `scipy.special.ndtri` instead of
importing `scipy.special`: SciPy loads a submodule on first use.
"""

import importlib
import sys

# Pyomo installs its hook in `sys.meta_path` when it is imported.
importlib.import_module("pyomo.environ")

_all_finders = sys.meta_path[:]
sys.meta_path[:] = [finder for finder in _all_finders if not type(finder).__module__.startswith("pyomo.")]
try:
    importlib.import_module("scipy")
finally:
    sys.meta_path[:] = _all_finders
