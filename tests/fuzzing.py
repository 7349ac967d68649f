"""Damaged SMPS files give a model or a ModelError, and nothing else.

The tests run a slice. Run `python tests/fuzzing.py 0 20000` for more seeds.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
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
    texts[victim] = damaged(texts[victim], rng)
    paths = [folder / f"news.{ending}" for ending in ("cor", "tim", "sto")]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    try:
        model = read_smps(*paths, size=[None, 5][seed % 2])
    except ModelError as error:
        assert "news." in str(error), f"seed {seed} names no file: {error}"
        return False
    compile_model(model)
    return True


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        read = [is_read(seed, Path(name)) for seed in range(*map(int, sys.argv[1:]))]
    print(f"{sum(read)} of {len(read)} were read, and the others refused")
