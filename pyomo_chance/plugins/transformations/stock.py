"""Registers Pyomo's own ("stock") transformations again, with guards for models that have our components.

Pyomo's transformations assume that every Constraint always holds, and that every Param is one number. Chance
constraints, switched blocks and RandomParams break these assumptions. Each guarded transformation is a
subclass of Pyomo's under the same name, and treats any other model exactly as Pyomo's does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NoReturn

import pyomo.environ as pyo
from pyomo.common.errors import DeferredImportError
from pyomo.core.base import Transformation
from pyomo.gdp.disjunct import DisjunctData

from ...compiler.modes import Modes
from ...compiler.parts import chance_of, declared_chances
from ...compiler.refusals import refuse_changed_meaning
from ...components.chance_constraint import ChanceConstraintData
from ...components.random_param import RandomParam, RandomParamData, SingleValueError
from ...components.risk import RiskExpression
from ...components.risk_traversal import has_risk
from ...components.scenario_block import ScenarioBlockData
from ...components.stage_block import StageBlock
from ...components.traversal import WITH_DISJUNCTS, enclosing_block, expression_nodes
from ...core import UnsupportedModelError

# The advice in an error message, unless the transformation has its own.
DEFAULT_REMEDY = "Apply chance.extensive first, or leave it out"

# These transformations draw conclusions from single constraints. The uncertain ones are hidden from them.
PRESOLVING = (
    "contrib.constraints_to_var_bounds",
    "contrib.deactivate_trivial_constraints",
    "contrib.induced_linearity",
    "contrib.propagate_eq_var_bounds",
    "contrib.propagate_fixed_vars",
    "contrib.propagate_zero_sum",
    "contrib.remove_zero_terms",
    "core.tighten_constraints_from_vars",
)

# These transformations see all constraints. Each has the advice for when it cannot take one.
REMEDY_BY_REWRITING = {
    "gdp.bigm": "Pass bigM= for the constraints that have it",
    "gdp.hull": "Use gdp.bigm with bigM= instead",
    "core.scale_model": "Leave it out: every solver of pyomo_chance scales the model itself",
    "contrib.aggregate_vars": DEFAULT_REMEDY,
    "contrib.fourier_motzkin_elimination": DEFAULT_REMEDY,
    "contrib.detect_fixed_vars": DEFAULT_REMEDY,
    "contrib.init_vars_midpoint": DEFAULT_REMEDY,
    "contrib.strip_var_bounds": DEFAULT_REMEDY,
    "contrib.init_vars_zero": DEFAULT_REMEDY,
    "contrib.integer_to_binary": DEFAULT_REMEDY,
}

# These copy Expressions or Constraints out of their block, where a switch would no longer reach them.
MOVING_OUT_OF_BLOCKS = ("core.scale_model", "contrib.aggregate_vars", "contrib.fourier_motzkin_elimination")

# These cannot read a risk measure in a constraint that they rewrite.
UNABLE_TO_READ_RISKS = ("gdp.hull", "contrib.aggregate_vars", "contrib.fourier_motzkin_elimination")

# These build another model, which has no stages and no scenarios.
DETERMINISTIC_ONLY = ("core.kkt", "core.lp_dual", "core.nonnegative_vars", "core.radix_linearization")


class _TrialGuard:
    """A mixin that tries a transformation on a copy first, so that an error leaves the model as it was.

    Attributes:
        stock: Pyomo's transformation class.
        stock_name: Its name in `TransformationFactory`.
    """

    stock: ClassVar[Any]
    stock_name: ClassVar[str]

    def _apply_to(self, model: Any, *arguments: Any, **options: Any) -> Any:
        """Apply Pyomo's transformation, unless it would change the meaning of the model."""
        if _first_stochastic_component(model) is None:
            return self.stock._apply_to(self, model, *arguments, **options)
        if self.stock_name in MOVING_OUT_OF_BLOCKS:
            self._refuse_switched_blocks(model)
        if self.stock_name in UNABLE_TO_READ_RISKS:
            self._refuse_risk_measures(model)
        hidden = []
        if self.stock_name in PRESOLVING:
            hidden = list(_uncertain_constraints(model))
        with _temporarily_deactivated(hidden):
            self._try_on_copy(model, options)
            return self.stock._apply_to(self, model, *arguments, **options)

    def _try_on_copy(self, model: Any, options: dict[str, Any]) -> None:
        """Transform a copy of the model, check the result, and explain failures that RandomParams cause."""
        try:
            transformed = Transformation._create_using(self.stock(), model, **options)
            refuse_changed_meaning(transformed)
        except SingleValueError as error:
            self._refuse_random_param(error.param)
        except DeferredImportError:
            # gdp.hull turns to Gurobi for a constraint that it cannot evaluate, and Gurobi may be missing.
            for constraint in _uncertain_constraints(model):
                if not enclosing_block(constraint, DisjunctData):
                    continue
                for node in expression_nodes(constraint.expr):
                    if isinstance(node, RandomParamData):
                        self._refuse_random_param(node.name)
            raise

    def _refuse_switched_blocks(self, model: Any) -> None:
        """Refuse a switched block out of which the transformation would move something."""
        moves_only_expressions = self.stock_name == "core.scale_model"
        for pair in Modes(declared_chances(model, original=False)).pairs:
            for mode in pair:
                if not mode.block:
                    continue
                if moves_only_expressions and _is_empty(mode.block.component_objects(pyo.Expression)):
                    continue
                self._refuse(
                    f"would move parts of '{mode.block.name}' out of the reach of ChanceConstraint "
                    f"'{mode.chance.name}'"
                )

    def _refuse_risk_measures(self, model: Any) -> None:
        """Refuse a risk measure in a constraint that the transformation would rewrite."""
        rewrites_only_disjuncts = self.stock_name == "gdp.hull"
        for constraint in _active_constraints(model):
            if rewrites_only_disjuncts and not enclosing_block(constraint, DisjunctData):
                continue
            if has_risk(constraint.expr):
                self._refuse(f"cannot read the expectation or cvar in Constraint '{constraint.name}'")

    def _refuse_random_param(self, name: str) -> NoReturn:
        self._refuse(f"needs one value for RandomParam '{name}', which has one per scenario")

    def _refuse(self, cause: str) -> NoReturn:
        remedy = REMEDY_BY_REWRITING.get(self.stock_name, DEFAULT_REMEDY)
        raise UnsupportedModelError(f"{self.stock_name} {cause}. {remedy}.") from None


class _DeterministicGuard:
    """A mixin that lets a transformation take only deterministic models. See `_TrialGuard` for its fields."""

    stock: ClassVar[Any]
    stock_name: ClassVar[str]

    def apply_to(self, model: Any, **options: Any) -> Any:
        self._require_deterministic(model)
        return self.stock.apply_to(self, model, **options)

    def create_using(self, model: Any, **options: Any) -> Any:
        self._require_deterministic(model)
        return self.stock.create_using(self, model, **options)

    def _require_deterministic(self, model: Any) -> None:
        """Refuse any of our components, except RandomParams while no constraint is uncertain."""
        component = _first_stochastic_component(model)
        if component is None:
            return
        if isinstance(component, RandomParam) and _is_empty(_uncertain_constraints(model)):
            return
        raise UnsupportedModelError(
            f"{self.stock_name} knows nothing of scenarios, so it would misread '{component.name}'. "
            f"{DEFAULT_REMEDY}."
        )


def _first_stochastic_component(model: Any) -> Any:
    """Return a component of this package that is still in effect, or None. Blocks come before params."""
    if not hasattr(model, "component_objects"):
        return None
    blocks = list(model.block_data_objects(active=True, descend_into=WITH_DISJUNCTS))
    if any("_copies" in vars(block) for block in blocks):  # chance.extensive has left a plain model.
        return None
    for block in blocks:
        is_recourse = isinstance(block, ScenarioBlockData) and not block._is_plain
        is_stage = isinstance(block.parent_component(), StageBlock)
        if is_recourse or is_stage or isinstance(block, ChanceConstraintData):
            return block
    params = model.component_objects(pyo.Param, descend_into=WITH_DISJUNCTS)
    return next((param for param in params if isinstance(param, RandomParam)), None)


def _active_constraints(model: Any) -> Iterator[Any]:
    return model.component_data_objects(pyo.Constraint, active=True, descend_into=WITH_DISJUNCTS)


def _uncertain_constraints(model: Any) -> Iterator[Any]:
    """Yield the Constraints that have random data or a risk measure, or that need not always hold.

    The latter belong to a chance constraint, or lie in a switched block, or use a component of one.
    """
    modes = Modes(declared_chances(model, original=False))
    for constraint in _active_constraints(model):
        nodes = (constraint, *expression_nodes(constraint.expr))
        is_random = any(isinstance(node, (RandomParamData, RiskExpression)) for node in nodes)
        node_modes = (modes.mode_of(node) for node in nodes if node.is_component_type())
        if is_random or chance_of(constraint) or any(node_modes):
            yield constraint


def _is_empty(components: Iterator[Any]) -> bool:
    return next(components, None) is None


@contextmanager
def _temporarily_deactivated(constraints: list[Any]) -> Iterator[None]:
    for constraint in constraints:
        constraint.deactivate()
    try:
        yield
    finally:
        for constraint in constraints:
            constraint.activate()


def _register_guarded(name: str, guard: type) -> None:
    """Replace a transformation in Pyomo's factory by a subclass with the guard, if this Pyomo has it."""
    factory = pyo.TransformationFactory
    if name not in factory:
        return
    stock = factory.get_class(name)
    if stock is None:
        return
    attributes = {"stock": stock, "stock_name": name, "__doc__": stock.__doc__}
    guarded = type(stock.__name__, (guard, stock), attributes)
    factory.register(name, doc=factory.doc(name))(guarded)


for _name in (*PRESOLVING, *REMEDY_BY_REWRITING):
    _register_guarded(_name, _TrialGuard)
for _name in DETERMINISTIC_ONLY:
    _register_guarded(_name, _DeterministicGuard)
