"""chance.extensive: a plain Pyomo model that any solver can take."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from ...algorithms.bounds.big_m import big_m_form
from ...compiler.expressions import Auxiliary, component_of
from ...compiler.model import CORE, RECOURSE, Compiled, compile_model
from ...compiler.parts import chance_of, rows_of
from ...core import Floats
from ...engines import Settings
from ...program import Copies, Recourse, Risk
from ...program.requirements import require_all_scenarios, require_no_nested_risk
from ...reductions.extensive import ExtensiveForm, Section, require_small
from ...strategy.solvers import explaining_refusals
from .base import ChanceTransformation, chance_constraints
from .writing import expressions


class Extensive(ChanceTransformation):
    """Adds the block `chance_extensive`; docs/extensive.md lists its components.

    The current values of Params and fixed variables are built into its rows. Pass `force=True`
    to write out a model above the size limit.
    """

    name, summary = "chance.extensive", "Write out one copy per scenario, with big-M rows."
    takes_stages = True

    def _apply_to(self, model: Any, force: bool = False, **options: Any) -> None:
        block = self._new_block(options)
        compiled = compile_model(model)
        with explaining_refusals(self.name, compiled.program):
            require_all_scenarios(compiled.program)
            require_no_nested_risk(compiled.program)
            if not force:
                require_small(compiled.program)
            form = big_m_form(compiled.program, Settings())
        writer = _Writer(block, compiled, form)
        ordinary = [source for source in writer.replaced if chance_of(source) is None]
        for variable in (source for source in ordinary if source.is_variable_type()):
            _drop_random_bounds(variable, compiled)
        rows = [source for source in ordinary if not source.is_variable_type()]
        self._attach(model, writer.block, [*rows, *chance_constraints(model)])


class _Writer:
    """Fills a block. `replaced` has the rows, bounded variables and objective that it stands for."""

    def __init__(self, block: Any, compiled: Compiled, form: ExtensiveForm) -> None:
        self.block, self._compiled = block, compiled
        model = compiled.compiler.model
        self._chances = {chance.name: chance for chance in chance_constraints(model)}
        random = (r.source for owner, found in compiled.relations.items() if owner != CORE for r in found)
        self.replaced = ComponentSet(source for source in random if source is not None)
        self.replaced.update(row for chance in self._chances.values() for row in rows_of(chance))
        self.replaced.update(compiled.with_risks)
        self.replaced -= ComponentSet(self._chances.values())
        self._add_variables(form)
        for kind in ("rows", "floor", "budget", "tail", "defines", "certain"):
            block.add_component(kind, pyo.Constraint(pyo.Any))
        for section in form.sections:
            self._add_section(section)
        self._add_core()

    def _add_variables(self, form: ExtensiveForm) -> None:
        block, risks = self.block, self._compiled.program.risks
        self._number = {risk: k for k, risk in enumerate(risks)}
        block.risk = pyo.Var(range(len(risks)))
        block.threshold = pyo.Var([self._number[risk] for risk in risks if risk.is_cvar])
        counted = self._compiled.program.scenarios.counted.tolist()
        block.excess = pyo.Var([(k, s) for k in block.threshold for s in counted], bounds=(0, None))
        fails = [(c.name, s) for c, scenarios in form.switches.items() for s in scenarios.tolist()]
        block.fails = pyo.Var(fails, domain=pyo.Binary)
        block._sources.update((block.fails[key], self._chances[key[0]]) for key in fails)

        self._variables = list(self._compiled.variables)
        for risk, k in self._number.items():
            self._variables[risk.column] = block.risk[k]
        others = [j for j, v in enumerate(self._variables) if isinstance(v, Auxiliary)]
        block.auxiliary = pyo.Var(range(len(others)))
        for j, variable in zip(others, block.auxiliary.values(), strict=True):
            self._variables[j] = variable
            variable.domain = pyo.Binary if self._compiled.program.core.integer[j] else pyo.Reals
        if form.copies is not None:
            self._add_copies(form.copies)
        for risk, columns in form.risk_columns.items():
            k = self._number[risk]
            if risk.is_cvar:
                self._variables += [block.threshold[k], *(block.excess[k, s] for s in counted)]
            elif columns:
                self._add_epigraph_variables(k, form.problem.lower[columns])
        self._variables += [block.fails[key] for key in fails]

    def _add_epigraph_variables(self, number: int, lower: Floats) -> None:
        """Add the variables of a risk measure that is neither an expectation nor a CVaR."""
        if self.block.component("epigraph") is None:
            self.block.epigraph = pyo.Constraint(pyo.Any)
            self.block.epigraph_variables = pyo.Var(pyo.Any, dense=False)
        for position, bound in enumerate(lower.tolist()):
            variable = self.block.epigraph_variables[number, position]
            variable.setlb(bound)
            self._variables.append(variable)

    def _add_copies(self, copies: Copies) -> None:
        """Each copy is indexed by its variable's name and the first scenario that has it."""
        originals, recourse = self._compiled.recourse_variables, self._compiled.program.recourse
        assert recourse is not None
        names = [f"{v.name} {j}" if isinstance(v, Auxiliary) else v.name for j, v in enumerate(originals)]
        owners = list(zip(*(part.tolist() for part in copies.owners), strict=True))
        self.block.recourse = pyo.Var([(names[j], s) for s, j in owners])
        for s, j in owners:
            copy, stage = self.block.recourse[names[j], s], recourse.stage
            copy.domain = pyo.Integers if stage.integer[j] else pyo.Reals
            copy.bounds = tuple(None if np.isinf(b) else float(b) for b in (stage.lower[j], stage.upper[j]))
            self._variables.append(copy)
            if component_of(originals[j]) is not None:
                self.block._sources[copy] = component_of(originals[j])
        self.block._copies = ComponentMap(
            (v, [self._variables[c] for c in copies.columns[:, j]])
            for j, v in enumerate(map(component_of, originals))
            if v is not None
        )

    def _add_section(self, section: Section) -> None:
        owner, target = section.constraint, self.block.component(section.kind)
        bodies = expressions(section.functions, self._variables)
        equal = np.broadcast_to(section.equal, len(bodies))
        origins = zip(section.scenarios.tolist(), section.rows.tolist(), strict=True)
        for body, (scenario, row), is_equal in zip(bodies, origins, equal, strict=True):
            name = self._number[owner] if isinstance(owner, Risk) else getattr(owner, "name", "recourse")
            key = {"floor": (name, row), "budget": name, "defines": name}.get(
                section.kind, (name, scenario, row)
            )
            target[key] = body == 0 if is_equal else body <= 0
            if section.kind == "budget":
                self.block._sources[target[key]] = self._chances[name]
            elif not isinstance(owner, Risk):
                behind, at = (RECOURSE, row - 1) if isinstance(owner, Recourse) else (owner, row)
                self.block._sources[target[key]] = self._compiled.relations[behind][at].source

    def _add_core(self) -> None:
        """What has no random data left, but belongs to a component that is replaced."""
        block, compiled = self.block, self._compiled
        core, sign = compiled.program.core, compiled.program.sign
        sources = [relation.source for relation in compiled.relations[CORE]]
        rows = np.array([i for i, source in enumerate(sources) if source in self.replaced], dtype=np.intp)
        for i, body in zip(rows.tolist(), expressions(core.rows.take(rows), self._variables), strict=True):
            block.certain[i] = body == 0 if core.row_lower[i] == 0 else body <= 0
            block._sources[block.certain[i]] = sources[i]
        objective = compiled.compiler.objective()
        if objective is not None and objective in self.replaced:
            (body,) = expressions(core.objective.scaled(np.array([sign])), self._variables)
            block.objective = pyo.Objective(expr=body, sense=objective.sense)
            block._sources[block.objective] = objective


def _drop_random_bounds(variable: Any, compiled: Compiled) -> None:
    for side in ("lower", "upper"):
        bound = getattr(variable, side)
        if bound is not None and compiled.compiler.translator.form(bound, variable.name, variable).varies:
            setattr(variable, side, None)
