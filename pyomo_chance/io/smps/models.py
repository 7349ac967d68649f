"""The Pyomo model of an SMPS instance: two stages, independent stages, or a tree."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import MonomialTermExpression

from ...components.random_param import RandomParam
from ...components.risk import expectation
from ...components.scenario_block import ScenarioBlock
from ...components.stage_block import StageBlock
from ...core import Ints
from .core import Core
from .stoch import Factor, Key, period_of, scenarios

_Random = dict[Key, tuple[Any, int]]
"""For each number that is random: the entry of a RandomParam, and the first period that may use it."""


def model_of(core: Core, factors: list[Factor], size: int | None, seed: Any) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel(name=core.name)
    if len(core.periods) > 2 and not any(factor.branches for factor in factors):
        blocks, random = _stages(m, core, factors, size, seed)
    else:
        blocks, random = _scenarios(m, core, factors, size, seed)
    _fill(m, [m, *blocks], core, random)
    return m


def _scenarios(
    m: Any, core: Core, factors: list[Factor], size: int | None, seed: Any
) -> tuple[list[Any], _Random]:
    is_tree = len(core.periods) > 2
    if is_tree and (size is not None or len(factors) > 1):
        cause = (
            "cannot be sampled. Leave size= out"
            if size
            else "cannot be mixed with INDEP or BLOCKS. Keep one kind"
        )
        raise next(f for f in factors if f.branches).line.error(
            f"SCENARIOS over more than two periods {cause}."
        )
    keys, values, weights = scenarios(factors, core, size, seed)
    m.data = RandomParam(range(len(keys)), samples=values)
    for period, nodes in enumerate(_nodes(factors[0], len(core.periods)) if is_tree else (), 1):
        m.add_component(f"stage{period}", ScenarioBlock(nodes=nodes))
    m.recourse = ScenarioBlock(probabilities=weights)
    return list(m.component_objects(pyo.Block)), {key: (m.data[k], 1) for k, key in enumerate(keys)}


def _nodes(factor: Factor, periods: int) -> Ints:
    """Each scenario's node in each inner period. That is its parent's until it branches."""
    nodes = np.full((periods, len(factor.branches) + 1), -1)
    for scenario, (parent, period) in enumerate(factor.branches):
        nodes[:, scenario] = np.where(np.arange(periods) < period, nodes[:, parent], scenario)
    return nodes[1:-1, :-1]


def _stages(
    m: Any, core: Core, factors: list[Factor], size: int | None, seed: Any
) -> tuple[list[Any], _Random]:
    def period(factor: Factor) -> int:
        needed = [period_of(core, key) for outcome in factor.outcomes for key in outcome]
        return max(min([*needed, factor.period or len(core.periods) - 1]), 1)

    rng, later, seen = np.random.default_rng(seed), range(1, len(core.periods)), [period(f) for f in factors]
    groups = {t: [factor for factor, own in zip(factors, seen, strict=True) if own == t] for t in later}
    outcomes = {t: scenarios(group, core, size, rng) for t, group in groups.items() if group}
    weights = {t: own for t, (_, _, own) in outcomes.items() if own is not None}
    m.stage, random = (
        StageBlock(pyo.RangeSet(later[0], later[-1]), probabilities=weights),
        dict[Key, tuple[Any, int]](),
    )
    for t, (keys, values, _) in outcomes.items():
        m.stage[t].data = data = RandomParam(range(len(keys)), samples=values)
        random |= {key: (data[k], t) for k, key in enumerate(keys)}
    return [m.stage[t] for t in later], random


def _fill(m: Any, blocks: list[Any], core: Core, random: _Random) -> None:
    """`blocks` has one for each period."""
    variables = _variables(blocks, core, random)
    entries: dict[str, dict[str, Any]] = {row: dict(own) for row, own in core.entries.items()}
    periods = {
        row: max((core.columns[name].period for name in own), default=0) for row, own in entries.items()
    }
    for (kind, name, row), (entry, period) in random.items():
        if kind == "entry":
            entries[row][name], period = entry, max(period, core.columns[name].period)
        periods[row] = max(periods.get(row, 0), period)
    for block in blocks:
        block.rows = pyo.Constraint(pyo.Any)
    for row, kind in core.rows.items():
        body = pyo.quicksum(value * variables[name] for name, value in entries[row].items())
        rhs = random.get(("rhs", "", row), (core.rhs.get(row, 0.0),))[0]
        if row == core.objective:  # Its right-hand side is minus the constant term.
            m.obj = pyo.Objective(
                expr=expectation(body - rhs), sense=pyo.maximize if core.maximise else pyo.minimize
            )
        elif kind != "N":
            if isinstance(body, (int, float)):  # Pyomo takes no row without a variable.
                body = MonomialTermExpression(
                    (0.0, min(variables.values(), key=lambda v: v.parent_block() is not m))
                )
            blocks[periods[row]].rows[row] = _relation(kind, body, rhs, core.ranges.get(row))


def _variables(blocks: list[Any], core: Core, random: _Random) -> Mapping[str, Any]:
    own = [pyo.Var([name for name, c in core.columns.items() if c.period == t]) for t in range(len(blocks))]
    for t, block in enumerate(blocks):
        block.add_component("y" if t else "x", own[t])
    variables = {name: own[column.period][name] for name, column in core.columns.items()}
    for name, column in core.columns.items():
        variables[name].domain = pyo.Integers if column.integer else pyo.Reals
        for side in ("lower", "upper"):
            bound = getattr(column, side)
            setattr(
                variables[name],
                side,
                random.get((side, name, ""), (bound if math.isfinite(bound) else None,))[0],
            )
    return variables


def _relation(kind: str, body: Any, rhs: Any, spread: float | None) -> tuple[Any, Any, Any]:
    if spread is None:
        return None if kind == "L" else rhs, body, None if kind == "G" else rhs
    downwards = kind == "L" or (kind == "E" and spread < 0)
    return (rhs - abs(spread), body, rhs) if downwards else (rhs, body, rhs + abs(spread))
