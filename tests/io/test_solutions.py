"""Decisions and policies in files."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import cover, newsvendor, printed, solve
from make_solutions import POLICY

from pyomo_chance import ModelError, evaluate, load_solution, make_stochastic, save_solution, simulate
from pyomo_chance.io.solutions.document import write_document

STORED = Path(__file__).parent / "solutions" / "1"


def test_files_of_version_1_load():
    m = newsvendor()
    load_solution(m, STORED / "decision.json")
    assert evaluate(m).objective_value == pytest.approx(37.5)
    m = POLICY.model()
    load_solution(m, STORED / "policy.json")
    low, high = simulate(m, 4000, seed=0).interval
    assert low < POLICY.optimum() < high < low + 0.05 * abs(low)


def test_a_policy_decides_as_before_and_starts_the_next_solve(tmp_path, caplog):
    m = POLICY.model()
    other = POLICY.model()
    cold = solve(m, "sddp").report
    save_solution(m, tmp_path / "policy")
    load_solution(other, str(tmp_path / "policy"))
    assert simulate(other, 50, seed=1).to_frame().equals(simulate(m, 50, seed=1).to_frame())
    assert solve(other, "sddp").report.iterations < cold.iterations
    assert not caplog.text


def test_a_policy_for_other_numbers_is_run_but_its_cuts_are_not_trusted(caplog):
    case = replace(POLICY)
    case.data[-1]["d"] *= 0.5
    m = case.model()
    load_solution(m, STORED / "policy.json")
    assert "other numbers" in caplog.text
    assert simulate(m, 20, seed=0).failures == 0
    assert solve(m, "sddp").report.objective == pytest.approx(case.optimum())


def test_a_decision_goes_back_into_the_deterministic_model(tmp_path):
    """The recourse Var is an ordinary one there, and a fixed Var keeps the value that it has on loading."""
    plain = pyo.ConcreteModel()
    plain.x = pyo.Var()
    plain.y = pyo.Var(["a", "b"], bounds=(0, None))
    plain.k = pyo.Var()
    plain.d = pyo.Param(initialize=1, mutable=True)
    plain.k.fix(1)
    plain.met = pyo.Constraint(expr=plain.x + plain.y["a"] >= plain.d)
    plain.obj = pyo.Objective(expr=plain.x + 3 * plain.y["a"])
    m = make_stochastic(plain, samples={"d": [10, 20, 30, 40]}, recourse=["y"])
    solve(m, "gbd")
    save_solution(m, tmp_path / "plan")
    plain.k.fix(2)
    load_solution(plain, tmp_path / "plan")
    assert (plain.x.value, plain.k.value) == (30, 2)


def changed_newsvendor(change):
    m = newsvendor()
    change(m)
    return m


@pytest.mark.parametrize(
    ("name", "model", "cause"),
    [
        ("decision", lambda: cover([1, 2], 0.5), "'order', which is no first-stage Var"),
        (
            "decision",
            lambda: changed_newsvendor(lambda m: m.add_component("z", pyo.Var())),
            "no value for 'z'",
        ),
        (
            "decision",
            lambda: changed_newsvendor(lambda m: m.day.add_component("z", pyo.Var())),
            r"recourse Var 'day\.z'",
        ),
        ("decision", lambda: changed_newsvendor(lambda m: m.order.setub(20)), "'order' is 30"),
        ("policy", lambda: replace(POLICY, stages=3).model(), r"recourse Var 'stage\[3\]"),
        ("policy", lambda: replace(POLICY, markov=False).model(), "other stages or transitions"),
        ("policy", lambda: replace(POLICY, lag=False).model(), "has the states"),
    ],
)
def test_a_file_of_another_model_is_refused(name, model, cause):
    m = model()
    before = printed(m)
    with pytest.raises(ModelError, match=f"belongs to another model: .*{cause}"):
        load_solution(m, STORED / f"{name}.json")
    assert printed(m) == before


def test_no_damaged_file_is_read_as_something_else(tmp_path):
    """The file is cut short at each byte, and each byte has one bit flipped."""
    data = (STORED / "decision.json").read_bytes()
    rng = np.random.default_rng(0)
    m = newsvendor()
    truncated = [data[:end] for end in range(len(data) - 1)]
    flipped = [
        data[:i] + bytes([data[i] ^ 1 << int(rng.integers(8))]) + data[i + 1 :] for i in range(len(data))
    ]
    for damaged in (*truncated, *flipped, b"[" * 100_000, b"null", b"\x80\x04N."):
        (tmp_path / "file").write_bytes(damaged)
        with pytest.raises(ModelError, match=r"damaged|format version"):
            load_solution(m, tmp_path / "file")
    assert m.order.value is None


@pytest.mark.parametrize(
    "edit",
    [
        lambda c: c["values"].update(capacity="3"),
        lambda c: c.pop("recourse"),
        lambda c: c["policy"]["stages"][1]["cuts"][0]["slopes"].pop(),
        lambda c: c["policy"]["stages"][1]["cuts"][0].update(node=99),
        lambda c: c["policy"]["stages"][1]["cuts"][0].update(value=float("nan")),
    ],
)
def test_a_right_checksum_does_not_excuse_a_wrong_content(edit, tmp_path):
    content = json.loads((STORED / "policy.json").read_text())["content"]
    edit(content)
    write_document(tmp_path / "file", content)
    m = POLICY.model()
    with pytest.raises(ModelError, match="damaged"):
        load_solution(m, tmp_path / "file")
    assert m.capacity.value is None


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    """A full disk leaves the earlier file readable, and no temporary file beside it."""
    m = newsvendor()
    path = tmp_path / "plan"
    with pytest.raises(ModelError, match="Solve it first"):
        save_solution(m, path)
    m.order.value = 3
    save_solution(m, path)

    def fail_with_full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_with_full_disk)
    m.order.value = 4
    with pytest.raises(ModelError, match="No space left"):
        save_solution(m, path)
    load_solution(m, path)
    assert (m.order.value, os.listdir(tmp_path)) == (3, ["plan"])
    with pytest.raises(ModelError, match="cannot be read"):
        load_solution(m, tmp_path / "absent")
