"""The `chance.*` transformations, and guards for Pyomo's own. Importing a module registers what it defines.

Modules:
    extensive       `chance.extensive`, the deterministic equivalent as a plain Pyomo model.
    scenario        `chance.scenario`, which makes chance constraints hold in all scenarios.
    mean            `chance.mean`, the expected-value model.
    rewriting       `chance.cvar` and `chance.bonferroni`, which keep the user's expressions.
    analytic        `chance.gaussian` and `chance.bernstein`, which use the data's distributions.
    stock           Guards that keep Pyomo's own transformations from misreading our components.
    base            The base class of all `chance.*` transformations.
    approximation   The base class of those in `rewriting` and `analytic`.
    writing         From compiled functions back to Pyomo expressions.

Equation numbers refer to Jakub Kůdela's thesis, "Advanced Decomposition Methods in Stochastic Convex
Optimization".
"""

from . import analytic, extensive, mean, rewriting, scenario, stock
