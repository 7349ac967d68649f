"""Stochastic programs in the SMPS format."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from ...core import ModelError
from ...core.arguments import whole_number
from .core import Core, read_core, read_time
from .lines import read_text
from .models import model_of
from .stoch import Factor, read_stoch

_ENDINGS = ((".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch", ".stoc"))


def read_smps(*paths: Any, size: int | None = None, seed: Any = None) -> pyo.ConcreteModel:
    """An SMPS instance as a model.

    Args:
        *paths: The core, time and stoch files, separately or as one sequence. Or one path: a
            `.smps` file that lists them, their common stem, or one of them. An `.mps` file
            that has neither of the others is a deterministic problem.
        size: Sample this many equally likely scenarios instead of enumerating all. With independent
            stages, it is the number of outcomes in each.
        seed: Makes that sample repeatable.

    Returns:
        A model with the first-stage Var `x` and Constraint `rows`, the ScenarioBlock `recourse`
        with its Var `y` and Constraint `rows`, the RandomParam `data` and the Objective `obj`.
        Vars and Constraints are indexed by the names in the core file. With more than two periods,
        the StageBlock `stage` has `y`, `rows` and `data` instead; a tree of SCENARIOS has the
        ScenarioBlocks `stage1`, `stage2` and so on before `recourse`.
    """
    size = None if size is None else whole_number(size, "size", 1)
    files = _locate(paths[0] if len(paths) == 1 and isinstance(paths[0], (list, tuple)) else paths)
    try:
        core, factors = _read(files, fixed=False)
    except ModelError as error:
        try:
            core, factors = _read(files, fixed=True)
        except (ModelError, IndexError):
            raise error from None
    for (section, _), line in list(core.other_sets.items())[:3]:
        first = core.set_names[section]
        _warn(str(line.error(f"this set was left out, as only the first {section} set, '{first}', counts.")))
    if len(files) == 1:
        _warn(f"{files[0]} has no time and stoch files beside it, so it was read as a deterministic problem.")
    return model_of(core, factors, size, seed)


def _warn(message: str) -> None:
    logging.getLogger("pyomo_chance").warning("%s", message)


def _read(files: Sequence[Path], fixed: bool) -> tuple[Core, list[Factor]]:
    core = read_core(files[0], fixed)
    if len(files) == 1:
        return core, []
    read_time(files[1], core, fixed)
    return core, read_stoch(files[2], core, fixed)


def _locate(paths: Sequence[Any]) -> list[Path]:
    if len(paths) not in (1, 3) or not all(isinstance(p, (str, os.PathLike)) for p in paths):
        raise ModelError(
            "read_smps takes one path, or the core, time and stoch files. Pass size= and seed= by name."
        )
    if len(paths) == 3:
        return [Path(p) for p in paths]
    path = Path(paths[0])
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    ending = plain.suffix.lower()
    if listing := (path if ending == ".smps" else _existing(path, (".smps",))):
        return _listed(listing)
    stem = plain.with_suffix("") if any(ending in kind for kind in _ENDINGS) else path
    files = [path if ending in kind and path.is_file() else _existing(stem, kind) for kind in _ENDINGS]
    if files == [path, None, None] and ending == ".mps":
        return [path]
    for kind in (kind for kind, file in zip(_ENDINGS, files, strict=True) if file is None):
        raise ModelError(
            f"There is no file {stem}{kind[0]}. Pass the paths of the core, time and stoch files."
        )
    return [file for file in files if file is not None]


def _existing(stem: Path, endings: Sequence[str]) -> Path | None:
    names = (case + zipped for e in endings for case in (e, e.upper()) for zipped in ("", ".gz", ".GZ"))
    return next((file for name in names if (file := Path(f"{stem}{name}")).is_file()), None)


def _listed(listing: Path) -> list[Path]:
    names = [name for name in map(str.strip, read_text(listing).splitlines()) if name and name[0] != "*"]
    if len(names) != 3:
        raise ModelError(
            f"{listing}, line 1: expected the names of the core, time and stoch files, one per line."
        )
    files = [listing.parent / name.replace("\\", "/") for name in names]
    return [_existing(file, ("",)) or file for file in files]
