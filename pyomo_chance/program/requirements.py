"""Shapes of a program that several methods need. Each check raises a `Refusal` that names what differs."""

from ..core import Refusal
from .horizon import describe_num_paths
from .model import Program


def require_single_stage(program: Program) -> None:
    """Refuse recourse variables."""
    if program.recourse is not None:
        raise Refusal(
            f"cannot handle recourse, and variable '{program.recourse.names[0]}' lies in a ScenarioBlock",
            "Declare it outside the block if it is decided before the data are known.",
        )


def require_all_scenarios(program: Program) -> None:
    """Refuse a StageBlock that has too many paths to list."""
    if program.horizon is not None and not program.horizon.has_all_paths:
        name = program.horizon.name
        paths = describe_num_paths(program.horizon.chain)
        raise Refusal(f"would need the whole tree of StageBlock '{name}', and with {paths} that is too large")


def require_no_nested_risk(program: Program) -> None:
    """Refuse a risk measure whose value depends on the scenario tree."""
    for risk in program.risks:
        if risk.is_nested:
            raise Refusal(f"cannot handle the {risk.name}, which judges each node of the tree by itself")


def require_means_and_cvars(program: Program) -> None:
    """Refuse any risk measure but the expectation and the CVaR."""
    for risk in program.risks:
        if not (risk.is_mean or risk.is_cvar):
            raise Refusal(f"takes only expectation and cvar as risk measures, and not the {risk.name}")


def require_decomposable(program: Program, integer_recourse: bool = False) -> None:
    """Refuse a program whose scenarios are not separate problems once the first stage is fixed.

    Args:
        integer_recourse: Whether those problems may have integer variables.
    """
    recourse = program.recourse
    if program.chances:
        cause = f"it has ChanceConstraint '{program.chances[0].name}'"
    elif recourse is not None and recourse.coupling:
        cause = recourse.coupling
    elif recourse is not None and recourse.stage.integer.any() and not integer_recourse:
        name = recourse.names[recourse.stage.integer.argmax()]
        cause = f"recourse variable '{name}' is integer, and cuts would solve only its relaxation"
    else:
        return
    raise Refusal(f"cannot decompose this model: {cause}")


def require_separate_scenarios(program: Program) -> None:
    """Refuse a chance constraint on recourse that ties scenarios, as held-out ones are judged one by one."""
    if program.chances_with_recourse and program.recourse is not None and program.recourse.coupling:
        raise Refusal(
            f"cannot judge recourse on held-out samples: {program.recourse.coupling}",
            "Leave validation= out, and change the probability instead.",
        )
