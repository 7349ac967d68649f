"""A damaged SMPS file is refused with its name and line, or else read as another reader would read it.

The tests run a slice. Run `python tests/fuzzing.py 0 20000` for more seeds.
"""

import logging
import re
import shutil
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "support"))

import highspy
import numpy as np
import pytest
from helpers import printed
from pyomo.core.expr.calculus.derivatives import differentiate
from smps_files import CORE, HEAD, STOCH, TIME

from pyomo_chance import ModelError, read_smps
from pyomo_chance.compiler.model import compile_model

BLOCKS = f"""{HEAD}BLOCKS DISCRETE
 BL B1 TWO 0.5
    RHS DEMAND 10.0
    SELL COST -2.0
 BL B1 TWO 0.5
    RHS DEMAND 20.0
ENDATA
"""
SCENARIOS = f"""{HEAD}SCENARIOS DISCRETE
 SC ONE ROOT 0.4 TWO
    RHS DEMAND 10.0
    BUY STOCK -0.9
 SC OTHER ONE 0.6 TWO
 UP BND SELL 30.0
ENDATA
"""
WORDS = [
    *sorted(set((CORE + TIME + STOCH + BLOCKS + SCENARIOS).split())),
    *(
        "nan",
        "inf",
        "-1e400",
        "1e30",
        "0",
        "-1",
        "1,5",
        "1D2",
        "'MARKER'",
        "'INTORG'",
        "RANGES",
        "OBJSENSE",
        "MAX",
    ),
    *(
        "FR",
        "MI",
        "BV",
        "FX",
        "E",
        "G",
        "NORMAL",
        "UNIFORM",
        "ADD",
        "MULTIPLY",
        "EXPLICIT",
        "\0",
        "\u00e9",
        "*",
    ),
]


def damaged(text, rng):
    lines = text.splitlines()
    for _ in range(rng.integers(1, 4)):
        i, change = rng.integers(len(lines)), rng.integers(8)
        words, indent = lines[i].split(), " " * lines[i].startswith(" ")
        k, word = rng.integers(len(words) + 1), [rng.choice(WORDS)]
        edits = [
            words[:k] + word + words[k + 1 :],
            words[:k] + word + words[k:],
            words[:k] + words[k + 1 :],
            words[:k],
        ]
        if change < 4:
            lines[i] = indent + "  ".join(edits[change])
        elif change < 6:
            lines.insert(
                rng.integers(len(lines)), lines[i] if change == 4 else lines.pop(i) if len(lines) > 2 else ""
            )
        else:
            lines[i] = "" if change == 6 else " " * (not indent) + lines[i].strip()
    return "\n".join(lines)


def is_read(seed, folder):
    rng = np.random.default_rng(seed)
    texts, victim = [CORE, TIME, (STOCH, BLOCKS, SCENARIOS)[seed % 3]], rng.choice([0, 0, 1, 2, 2])
    intact, texts[victim] = texts[victim], damaged(texts[victim], rng)
    paths = [folder / f"news.{ending}" for ending in ("cor", "tim", "sto")]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    try:
        model = read_smps(*paths, size=[None, 5][seed % 2], seed=0)
    except ModelError as error:
        place = re.search(r"news\.(\w+), line (\d+): .{20}", str(error))
        assert place, f"seed {seed} names no file, line and cause: {error}"
        assert int(place[2]) <= (folder / f"news.{place[1]}").read_text().count("\n") + 1, f"seed {seed}"
        assert words_of(texts[victim]) != words_of(intact), f"seed {seed} has only other spacing: {error}"
        return False
    program = compile_model(model).program
    assert program.scenarios.mass.sum() == pytest.approx(program.scenarios.size)
    if victim == 0:
        check_against_highs(paths[0], model, seed)
    if words_of(texts[victim]) == words_of(intact):
        paths[victim].write_text(intact)
        same = read_smps(*paths, size=[None, 5][seed % 2], seed=0)
        assert printed(model) == printed(same), f"seed {seed} has only other spacing"
    return True


def words_of(text):
    """Spacing means nothing, except that a heading with further words must start in the first column."""
    lines = [line for line in text.splitlines() if line.strip()]
    return [(line.split(), bool(re.match(r" +(INDEP|BLOCKS|SCENARIOS|PERIODS) +\w", line))) for line in lines]


def check_against_highs(path, model, seed):
    """Where HiGHS reads the core file without a warning, the numbers that are not random must agree."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(shutil.copy(path, path.with_suffix(".mps")))) != highspy.HighsStatus.kOk:
        return
    lp = highs.getLp()
    variables, rows = {**model.x, **model.recourse.y}, {**model.rows, **model.recourse.rows}
    assert list(lp.col_names_) == [name for name in lp.col_names_ if name in variables], f"seed {seed}"
    for j, name in enumerate(lp.col_names_):
        assert (variables[name].lb if variables[name].has_lb() else -np.inf) == lp.col_lower_[j], (
            f"seed {seed}"
        )
        for k in range(*lp.a_matrix_.start_[j : j + 2]):
            body = rows[lp.row_names_[lp.a_matrix_.index_[k]]].body
            slope = differentiate(body, wrt=variables[name], mode="reverse_symbolic")
            assert not isinstance(slope, (int, float)) or slope == lp.a_matrix_.value_[k], f"seed {seed}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        read = [is_read(seed, Path(name)) for seed in range(*map(int, sys.argv[1:]))]
    print(f"{sum(read)} of {len(read)} were read, and the others refused")
