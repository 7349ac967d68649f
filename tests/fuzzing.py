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
ODD_NUMBERS = ["nan", "inf", "-1e400", "1e30", "0", "-1", "1,5", "1D2"]
CORE_KEYWORDS = ["'MARKER'", "'INTORG'", "RANGES", "OBJSENSE", "MAX", "FR", "MI", "BV", "FX", "E", "G"]
OTHER_KEYWORDS = ["NORMAL", "UNIFORM", "ADD", "MULTIPLY", "EXPLICIT"]
ODD_CHARACTERS = ["\0", "\u00e9", "*"]

# The words that may be put into a line: those of the intact files, and some that they lack.
WORDS = [
    *sorted(set((CORE + TIME + STOCH + BLOCKS + SCENARIOS).split())),
    *ODD_NUMBERS,
    *CORE_KEYWORDS,
    *OTHER_KEYWORDS,
    *ODD_CHARACTERS,
]


def damaged(text, rng):
    """Return a file's text after one to three random changes."""
    lines = text.splitlines()
    for _ in range(rng.integers(1, 4)):
        damage_one_line(lines, rng)
    return "\n".join(lines)


def damage_one_line(lines, rng):
    """Edit the words of a random line, or copy, move, empty, indent or unindent it."""
    index = rng.integers(len(lines))
    change = rng.integers(8)
    line = lines[index]
    words = line.split()
    position = rng.integers(len(words) + 1)
    new_word = rng.choice(WORDS)

    before = words[:position]
    edited_words = [
        [*before, new_word, *words[position + 1 :]],
        [*before, new_word, *words[position:]],
        [*before, *words[position + 1 :]],
        before,
    ]
    if change < 4:
        indent = " " if line.startswith(" ") else ""
        lines[index] = indent + "  ".join(edited_words[change])
    elif change == 4:
        lines.insert(rng.integers(len(lines)), line)
    elif change == 5:
        destination = rng.integers(len(lines))
        moved_line = lines.pop(index) if len(lines) > 2 else ""
        lines.insert(destination, moved_line)
    elif change == 6:
        lines[index] = ""
    elif line.startswith(" "):
        lines[index] = line.strip()
    else:
        lines[index] = " " + line.strip()


def is_read(seed, folder):
    """Damage one file of an instance, check what `read_smps` does with it, and return whether it is read."""
    rng = np.random.default_rng(seed)
    texts = [CORE, TIME, (STOCH, BLOCKS, SCENARIOS)[seed % 3]]
    victim = rng.choice([0, 0, 1, 2, 2])
    intact = texts[victim]
    texts[victim] = damaged(intact, rng)
    only_spacing_differs = words_of(texts[victim]) == words_of(intact)
    paths = [folder / f"news.{ending}" for ending in ("cor", "tim", "sto")]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")

    size = 5 if seed % 2 else None
    try:
        model = read_smps(*paths, size=size, seed=0)
    except ModelError as error:
        place = re.search(r"news\.(\w+), line (\d+): .{20}", str(error))
        assert place, f"seed {seed} names no file, line and cause: {error}"
        assert int(place[2]) <= (folder / f"news.{place[1]}").read_text().count("\n") + 1, f"seed {seed}"
        assert not only_spacing_differs, f"seed {seed} has only other spacing: {error}"
        return False

    program = compile_model(model).program
    assert program.scenarios.mass.sum() == pytest.approx(program.scenarios.size)
    if victim == 0:
        check_against_highs(paths[0], model, seed)
    if only_spacing_differs:
        paths[victim].write_text(intact)
        intact_model = read_smps(*paths, size=size, seed=0)
        assert printed(model) == printed(intact_model), f"seed {seed} has only other spacing"
    return True


def words_of(text):
    """Return what matters in each line of a file: its words, and whether it is an indented heading.

    Spacing means nothing, except that a heading with further words must start in the first column.
    """
    lines = [line for line in text.splitlines() if line.strip()]
    return [(line.split(), bool(re.match(r" +(INDEP|BLOCKS|SCENARIOS|PERIODS) +\w", line))) for line in lines]


def check_against_highs(path, model, seed):
    """Where HiGHS reads the core file without a warning, the numbers that are not random must agree."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(shutil.copy(path, path.with_suffix(".mps")))) != highspy.HighsStatus.kOk:
        return
    lp = highs.getLp()
    variables = {**model.x, **model.recourse.y}
    constraints = {**model.rows, **model.recourse.rows}
    assert all(name in variables for name in lp.col_names_), f"seed {seed}"

    matrix = lp.a_matrix_
    for column, name in enumerate(lp.col_names_):
        variable = variables[name]
        lower_bound = variable.lb if variable.has_lb() else -np.inf
        assert lower_bound == lp.col_lower_[column], f"seed {seed}"
        for entry in range(matrix.start_[column], matrix.start_[column + 1]):
            body = constraints[lp.row_names_[matrix.index_[entry]]].body
            slope = differentiate(body, wrt=variable, mode="reverse_symbolic")
            assert not isinstance(slope, (int, float)) or slope == matrix.value_[entry], f"seed {seed}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        read = [is_read(seed, Path(name)) for seed in range(*map(int, sys.argv[1:]))]
    print(f"{sum(read)} of {len(read)} were read, and the others refused")
