"""Imports SciPy without what Pyomo would add to it.

Pyomo watches for the import of SciPy, and then loads `scipy.stats` and with it nearly all the rest, which
takes longer than this whole package. If it does not see the import, it does that when it first needs SciPy.
For the same reason our modules write `scipy.special.ndtri`, which SciPy loads on first use.
"""

import importlib
import sys

importlib.import_module("pyomo.environ")
_finders = sys.meta_path[:]
sys.meta_path[:] = [finder for finder in _finders if not type(finder).__module__.startswith("pyomo.")]
try:
    importlib.import_module("scipy")
finally:
    sys.meta_path[:] = _finders
