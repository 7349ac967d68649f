"""Converting an SDDP policy to the JSON data of a solution file, and back.

In memory, a policy refers to variables by their columns in the compiled program. In a file it refers to them
by name, so that it does not depend on the order of the columns.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...compiler.policies import StoredPolicy, shape_hash
from ...components.labels import format_first_items
from ...core import Floats, Refusal
from ...program import Program
from ...program.policy import Cut, Policy
from ...reductions.stagewise.graph import policy_graph
from .document import damaged_file_error, wrong_model_error


def policy_to_json(program: Program, stored: StoredPolicy) -> dict[str, Any]:
    """Return the entry "policy" of a solution file."""
    names = _column_names(program)
    policy = stored.policy

    stages: list[dict[str, Any]] = []
    for state_columns, num_nodes in zip(policy.states, _node_counts(program), strict=True):
        state_names = [names[column] for column in state_columns]
        stages.append({"states": state_names, "nodes": num_nodes, "cuts": []})
    for cut in policy.cuts:
        stages[cut.stage]["cuts"].append(_cut_to_json(cut))

    first_decision = None
    if policy.first is not None:
        # The first-stage columns come first, so `zip` leaves out the names of the others.
        first_decision = dict(zip(names, policy.first.tolist(), strict=False))
    return {"data": stored.numbers, "first": first_decision, "stages": stages}


def _cut_to_json(cut: Cut) -> dict[str, Any]:
    return {
        "node": int(cut.node),
        "value": float(cut.value),
        "slopes": cut.slopes.tolist(),
        "point": cut.point.tolist(),
        "feasibility": bool(cut.is_feasibility),
    }


def policy_from_json(program: Program, saved: dict[str, Any], path: Path) -> StoredPolicy:
    """Return the policy in a solution file, in the columns of a program.

    Args:
        program: The compiled model into which the file is loaded.
        saved: The file's entry "policy", which matches the schema.
        path: The file, for error messages.

    Raises:
        ModelError: If the program has other stages, nodes or states than the policy, or a cut is damaged.
    """
    if program.horizon is None:
        raise wrong_model_error(path, "it has a policy, and the model has no StageBlock")
    try:
        states = policy_graph(program).states
    except Refusal as refusal:
        raise wrong_model_error(path, f"it has a policy, and for this model 'sddp' {refusal.cause}") from None
    title = f"StageBlock '{program.horizon.name}'"
    if [saved_stage["nodes"] for saved_stage in saved["stages"]] != _node_counts(program):
        raise wrong_model_error(path, f"its policy has other stages or transitions than {title}")

    names = _column_names(program)
    cuts = []
    for stage, (state_columns, saved_stage) in enumerate(zip(states, saved["stages"], strict=True)):
        state_names = [names[column] for column in state_columns]
        if sorted(state_names) != sorted(saved_stage["states"]):
            raise wrong_model_error(
                path,
                f"its policy has the states {format_first_items(saved_stage['states'])} "
                f"where {title} has {format_first_items(state_names)}",
            )
        cuts += _cuts_from_json(stage, saved_stage, state_names, path)

    first_decision = _first_decision_from_json(saved["first"], names[: program.core.width])
    return StoredPolicy(Policy(states, tuple(cuts), first_decision), shape_hash(program), saved["data"])


def _cuts_from_json(stage: int, saved_stage: dict[str, Any], state_names: list[str], path: Path) -> list[Cut]:
    """Return the cuts of one stage, with their states in the order of `state_names`."""
    order = [saved_stage["states"].index(name) for name in state_names]
    cuts = []
    for saved_cut in saved_stage["cuts"]:
        has_all_states = len(saved_cut["slopes"]) == len(saved_cut["point"]) == len(state_names)
        if not has_all_states or saved_cut["node"] >= saved_stage["nodes"]:
            raise damaged_file_error(path, "a cut does not fit its stage")
        cut = Cut(
            stage=stage,
            node=saved_cut["node"],
            value=float(saved_cut["value"]),
            slopes=np.array(saved_cut["slopes"], dtype=float)[order],
            point=np.array(saved_cut["point"], dtype=float)[order],
            is_feasibility=saved_cut["feasibility"],
        )
        cuts.append(cut)
    return cuts


def _first_decision_from_json(values: dict[str, float] | None, names: list[str]) -> Floats | None:
    """Return the saved values in the order of the names, or None unless each name has one."""
    if not values or any(name not in values for name in names):
        return None
    return np.array([values[name] for name in names], dtype=float)


def _column_names(program: Program) -> list[str]:
    """Return a unique name for each first-stage column, and then for each recourse column.

    The compiler's auxiliary variables may share a name. Repeats are numbered, as in "name #2".
    """
    names = list(program.variable_names)
    if program.recourse:
        names += program.recourse.names

    counts = Counter[str]()
    unique_names = []
    for name in names:
        counts[name] += 1
        if counts[name] == 1:
            unique_names.append(name)
        else:
            unique_names.append(f"{name} #{counts[name]}")
    return unique_names


def _node_counts(program: Program) -> list[int]:
    """Return the number of Markov nodes with cuts in each stage. The last stage has no future, so none."""
    assert program.horizon is not None
    counts = [transitions.shape[0] for transitions in program.horizon.chain.probabilities]
    return [*counts, 0]
