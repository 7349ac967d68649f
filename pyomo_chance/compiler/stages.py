"""Builds the second stage of a program: one recourse cost, its constraints, and a feasibility problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Floats, Ints, ModelError, tolerances as tol
from ..program import Expectation, Recourse, Risk, Rows, Stage
from ..program.forms import Form, FormAlgebra
from ..program.graph import Tape
from .columns import Auxiliary, Switch
from .expressions import Translator
from .reader import Compiler
from .relations import Relation, as_inequalities
from .risks import LayOut


def merge_expectations(cost: Form, constraints: Sequence[Form], translator: Translator) -> Form:
    """Return the cost with its expectations of recourse merged: `a*E[u] + b*E[v]` becomes `E[a*u + b*v]`.

    An expectation is left alone if it is also used elsewhere: in one of the `constraints`, in another risk
    measure, or in a nonlinear term of the cost.
    """
    forms = translator.forms
    columns = list(translator.risks.values())
    other_forms = [*constraints, *(column.body for column in columns)]
    other_factors = [factor for form in other_forms for _, factor in form.terms]
    other_factors += [factor for _, factor in cost.terms if factor.op != "var"]
    used_elsewhere = set(Tape(other_factors).variables)
    merged = [
        column
        for column in columns
        if column.measure.is_mean and column.body.recourse and column.node not in used_elsewhere
    ]
    if not merged:
        return cost

    merged_terms = [(forms.one, column.node) for column in merged]
    body = forms.add(
        forms.scale(column.body, cost.terms.get(term, 0.0))
        for column, term in zip(merged, merged_terms, strict=True)
    )
    translator.remove_risks(merged)
    rest = Form({term: coefficient for term, coefficient in cost.terms.items() if term not in merged_terms})
    return forms.add((rest, translator.risk(body, Expectation(), merged[0].name)))


def shared_recourse_cost(
    bodies: Sequence[Form], risks: Sequence[Risk], lay_out: LayOut
) -> tuple[Form, list[Risk], str | None]:
    """Find one recourse cost of which the recourse part of every risk measure's loss is a multiple.

    If there is one, and every measure gains when it falls, then each scenario can minimise it on its own.

    Args:
        bodies: The loss of each risk measure.
        risks: The program's risks, in the same order.
        lay_out: Lays out forms as rows.

    Returns:
        The cost, which is taken from the first loss with recourse; the risks with their `multiple` and `rest`
        filled in; and the reason why the scenarios are coupled, or None if they are not.
    """
    cost = Form({})
    split_risks = []
    coupling = None
    for body, risk in zip(bodies, risks, strict=True):
        recourse_terms = {term: coefficient for term, coefficient in body.terms.items() if term[1].recourse}
        if not recourse_terms:
            split_risks.append(risk)
            continue
        if not cost.terms:
            sign = -1 if risk.direction < 0 else 1
            cost = Form({term: coefficient * sign for term, coefficient in recourse_terms.items()})
        ratios = np.array(
            [coefficient / cost.terms.get(term, np.nan) for term, coefficient in recourse_terms.items()]
        )
        has_all_terms = len(recourse_terms) == len(cost.terms)
        is_proportional = has_all_terms and np.allclose(ratios, ratios[0], rtol=tol.ROUNDING)
        if not (is_proportional and ratios[0] * risk.direction > 0):
            coupling = (
                f"the {risk.name} ties the scenarios together, as it is no multiple of one recourse cost"
            )
        rest = {term: coefficient for term, coefficient in body.terms.items() if term not in recourse_terms}
        rest_rows = lay_out([Form(rest)], [risk.name])
        split_risks.append(replace(risk, multiple=float(ratios[0]), rest=rest_rows))
    return cost, split_risks, coupling


def compile_recourse(
    compiler: Compiler,
    relations: list[Relation],
    cost: Form,
    bounds: Floats,
    num_scenarios: int | None = None,
    coupling: str | None = None,
) -> Recourse:
    """Lay out the recourse problem and its feasibility problem.

    Args:
        compiler: Holds the columns, in their final order.
        relations: The constraints of the recourse.
        cost: The recourse cost.
        bounds: A row (lower, upper, integer) for each recourse variable.
        num_scenarios: The number of scenarios. With None, the result is the problem of one scenario alone,
            in which a tree plays no part and the switches are not integer.
        coupling: A known reason why the scenarios cannot be solved one by one.
    """
    forms = compiler.forms
    num_columns = len(compiler.translator.variables)
    variables = compiler.translator.variables[compiler.translator.num_first_stage :]
    if num_scenarios is None:
        bounds = bounds.copy()
        bounds[[isinstance(variable, Switch) for variable in variables], 2] = 0.0

    # The feasibility problem has one more variable, which is nonnegative and relaxes every inequality.
    violation = forms.from_node(forms.graph.variable(num_columns, recourse=True))
    elastic_bounds = np.vstack([bounds, (0.0, np.inf, 0.0)])
    elastic_relations = [
        replace(inequality, form=_relaxed(inequality.form, violation, forms))
        for inequality in as_inequalities(relations, forms)
    ]

    shared: tuple[tuple[str, Ints, Ints], ...] = ()
    if num_scenarios is not None:
        shared = _shared_variables(compiler, variables, num_scenarios)
    if shared:
        block_name, _, _ = shared[0]
        coupling = f"the scenarios share the variables of ScenarioBlock '{block_name}'"
    names = tuple(variable.name for variable in variables)
    stage = _lay_out_stage(compiler, cost, relations, bounds)
    elastic = _lay_out_stage(compiler, violation, elastic_relations, elastic_bounds)
    return Recourse(stage, elastic, names, shared, coupling)


def _lay_out_stage(compiler: Compiler, cost: Form, relations: Sequence[Relation], bounds: Floats) -> Stage:
    """Return the problem of minimising a cost over one recourse variable for each row of `bounds`."""
    num_first_stage = compiler.translator.num_first_stage
    row_forms = [cost, *(relation.form for relation in relations)]
    names = ["recourse cost", *(relation.name for relation in relations)]
    width = num_first_stage + len(bounds)
    rows = Rows(row_forms, names, width, compiler.param_sizes(), compiler.forms.check)
    is_equality = np.array([False, *(relation.equality for relation in relations)])
    lower, upper, integer = bounds.T
    return Stage(rows, is_equality, num_first_stage, lower.copy(), upper.copy(), integer > 0)


def _relaxed(form: Form, violation: Form, forms: FormAlgebra) -> Form:
    """Return `form - weight * violation`, with a weight that suits the scale of the form.

    The weight is the number nearest to 1 within the range of the sizes of its recourse coefficients.
    """
    sizes = [abs(coefficient) for (_, factor), coefficient in form.terms.items() if factor.recourse]
    weight = 1.0
    if sizes:
        weight = min(max(min(sizes), 1.0), max(sizes))
    return forms.add((form, forms.scale(violation, -weight)))


def _shared_variables(
    compiler: Compiler, variables: Sequence[Any], num_scenarios: int
) -> tuple[tuple[str, Ints, Ints], ...]:
    """Find the ScenarioBlocks whose `nodes=` make several scenarios share their variables.

    Returns:
        For each such block: its name, the positions of its variables, and each scenario's node.
    """
    members_by_block_id: dict[int, tuple[Any, list[int]]] = {}
    for position, variable in enumerate(variables):
        if isinstance(variable, Auxiliary):
            continue
        block = compiler.placement.scenario_block(variable)
        if block is not None and block._labels is not None:
            _, positions = members_by_block_id.setdefault(id(block), (block, []))
            positions.append(position)

    shared = []
    for block, positions in members_by_block_id.values():
        nodes = block._labels
        if len(nodes) != num_scenarios:
            raise ModelError(
                f"ScenarioBlock '{block.name}' has nodes= for {len(nodes)} scenarios, so it cannot be "
                f"evaluated on {num_scenarios} others. Pass samples with the same tree."
            )
        num_nodes = nodes.max() + 1
        if num_nodes < num_scenarios:
            shared.append((block.name, np.array(positions), nodes))
    return tuple(shared)
