"""`read_smps`, which reads a stochastic program in the SMPS format as a Pyomo model."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from ...core import ModelError
from ...core.arguments import check_integer, generator_from_seed
from .core import Core, read_core
from .models import build_model
from .paths import locate_files
from .periods import read_time
from .stoch import RandomElement, read_stoch

logger = logging.getLogger("pyomo_chance")


def read_smps(
    *paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    size: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> pyo.ConcreteModel:
    """Read a stochastic linear or mixed-integer program in the SMPS format.

    The files may be in the free or the fixed format, and compressed with gzip. By default all scenarios are
    enumerated with their probabilities, up to 2,000,000 of them.

    Args:
        *paths: The core, time and stoch files, separately or as one list or tuple. Or one path: a `.smps`
            file that lists them, their common stem, or any one of them. An `.mps` file that has neither of
            the others beside it is read as a deterministic problem, with a warning.
        size: Sample this many equally likely scenarios instead of enumerating all. With more than two
            periods, it is the number of outcomes in each stage.
        seed: An integer or a NumPy Generator that makes the sample repeatable.

    Returns:
        A model with the first-stage Var `x` and Constraint `rows`, the ScenarioBlock `recourse` with its Var
        `y` and Constraint `rows`, the RandomParam `data` and the Objective `obj`. Vars and Constraints are
        indexed by the names in the core file. With more than two periods, each stage of the StageBlock
        `stage` has `y`, `rows` and `data` instead. A tree of SCENARIOS has the ScenarioBlocks `stage1`,
        `stage2` and so on before `recourse`.

    Raises:
        ModelError: If a file is missing. If one is malformed or uses a feature that is not supported, with
            the file and the line. If `size` is not given and the scenarios are too many or continuous.
            If `size` or `seed` is invalid.

    Example:
        Order at a cost of 1, or make up for a shortage at a cost of 3. The demand is 10 or 20.

        >>> from pathlib import Path
        >>> import pyomo.environ as pyo
        >>> from pyomo_chance import read_smps
        >>> _ = Path("news.cor").write_text('''NAME news
        ... ROWS
        ...  N cost
        ...  G demand
        ... COLUMNS
        ...  order cost 1 demand 1
        ...  short cost 3 demand 1
        ... ENDATA''')
        >>> _ = Path("news.tim").write_text('''TIME news
        ... PERIODS
        ...  order cost first
        ...  short demand second
        ... ENDATA''')
        >>> _ = Path("news.sto").write_text('''STOCH news
        ... INDEP DISCRETE
        ...  RHS demand 10 0.5
        ...  RHS demand 20 0.5
        ... ENDATA''')
        >>> m = read_smps("news")
        >>> results = pyo.SolverFactory("chance").solve(m)
        >>> round(m.x["order"].value, 6)
        20.0
    """
    if size is not None:
        size = check_integer(size, "size", 1)
    rng = generator_from_seed(seed)
    files = locate_files(paths)
    core, elements = _parse_in_either_format(files)

    _warn_of_ignored_sets(core)
    if len(files) == 1:
        logger.warning(
            "%s has no time and stoch files beside it, so it was read as a deterministic problem.", files[0]
        )
    return build_model(core, elements, size, rng)


def _parse_in_either_format(files: Sequence[Path]) -> tuple[Core, list[RandomElement]]:
    """Parse the files in the free format, or else in the fixed one. If both fail, raise the first error."""
    try:
        return _parse(files, fixed_format=False)
    except ModelError as free_format_error:
        try:
            return _parse(files, fixed_format=True)
        except (ModelError, IndexError):  # In the fixed format, a line may turn out to have no fields.
            raise free_format_error from None


def _parse(files: Sequence[Path], fixed_format: bool) -> tuple[Core, list[RandomElement]]:
    core = read_core(files[0], fixed_format)
    if len(files) == 1:
        return core, []
    read_time(files[1], core, fixed_format)
    return core, read_stoch(files[2], core, fixed_format)


def _warn_of_ignored_sets(core: Core) -> None:
    """Warn of the first three sets under RHS, RANGES or BOUNDS that were ignored."""
    for line in list(core.sets.ignored.values())[:3]:
        logger.warning(
            "%s, line %d: this set was left out, as only the first %s set, '%s', counts.",
            line.path,
            line.number,
            line.section,
            core.sets.first_names[line.section],
        )
