"""The numerical solvers, called engines, that solve deterministic problems for the layers above.

Each engine is a subclass of `interface.Engine`. It declares its capabilities and implements the methods of
those alone, so no engine offers every method. `registry` lists the engines and chooses among them, by
capability and by the options `lp_solver`, `mip_solver` and `nlp_solver`.

Code outside this package never names an engine. It uses:

- `settings.engines`, to get the engine for a capability;
- `open_linear`, for a linear program that is changed and solved again;
- `qp.solve` and `qp.minimise`, for a convex quadratic program;
- `tree`, for the types with which a branch-and-bound search asks for lazy cuts;
- `scaling`, for the factors of rows and objectives.

The engines are `highs`, `scip`, `gurobi`, `piqp`, `ipopt`, `cyipopt` and `dense`.
"""

from .capabilities import Capability
from .engine_settings import EngineSettings
from .interface import Engine
from .linear import LinearSession
from .lp import open_linear
from .session import RebuildingSession, Session, set_first_bounds
from .settings import Settings
from .solution import Solution
