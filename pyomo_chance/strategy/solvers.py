"""Every solver name, its options as users pass them, and its refusals as users read them."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from ..core import ModelError, Refusal, UnsupportedModelError
from ..engines.registry import names_for, takes_lazy_cuts
from ..methods.base import Method, Options
from ..program import Program
from .choice import CHANCE, candidates
from .ranking import ChoiceOptions
from .registry import METHODS

SOLVERS = {CHANCE.name: CHANCE, **METHODS}

# Pyomo's solvers take a dict of further options under each of these keywords.
NESTED_OPTIONS = ("options", "solver_options")
# Scripts pass these to every Pyomo solver. They concern a problem file, of which there is none here.
IGNORED_OPTIONS = ("symbolic_solver_labels", "keepfiles", "file_determinism", "solver_io", "report_timing")


def parse_options(method: Method, *sources: Mapping[str, Any]) -> Options:
    """Merge the places in which options can be given. A later source wins.

    Raises:
        ModelError: An option is unknown or has an invalid value, or a named engine does not suit the method.
    """
    known = [option.name for option in fields(method.options)]
    merged: dict[str, Any] = {}
    for source in sources:
        for name, value in _flattened(source):
            if name == "timelimit":
                name = "time_limit"
            if name in known:
                merged[name] = value
            elif name not in NESTED_OPTIONS + IGNORED_OPTIONS:
                raise _unknown_option(method, name, known)
    options = method.options(**merged)
    if not method.suits_engines(options):
        able = [repr(name) for name in names_for("mip_solver") if takes_lazy_cuts(name)]
        raise ModelError(
            f"'{method.name}' adds cuts inside the search tree, which mip_solver={options.mip_solver!r} does "
            f"not allow. Leave mip_solver out, or pass {' or '.join(able)}."
        )
    return options


def _flattened(source: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the options in a source's nested dicts, and then its own, which so override them."""
    for key in NESTED_OPTIONS:
        nested = source.get(key)
        if nested:
            yield from nested.items()
    yield from source.items()


def _unknown_option(method: Method, name: str, known: list[str]) -> ModelError:
    sentences = [f"Solver '{method.name}' has no option '{name}'."]
    similar = difflib.get_close_matches(name, known, 1)
    if similar:
        sentences.append(f"Did you mean '{similar[0]}'?")
    sentences.append(f"Its options are: {', '.join(known)}.")
    return ModelError(" ".join(sentences))


@contextmanager
def explaining_refusals(name: str, program: Program) -> Iterator[None]:
    """Turn a `Refusal` by this solver or transformation into an error that names the methods that fit."""
    try:
        yield
    except Refusal as refusal:
        is_transformation = "." in name
        subject = name if is_transformation else f"'{name}'"
        raise UnsupportedModelError(refusal.message(subject, _alternatives(name, program, refusal))) from None


def _alternatives(name: str, program: Program, refusal: Refusal) -> list[str]:
    """Return the other methods that accept the program, with the one that `chance` prefers first."""
    if name == CHANCE.name:
        return []
    preferred = [candidate.name for candidate in candidates(program, ChoiceOptions())]
    others = [other for other in dict.fromkeys([*preferred, *METHODS]) if other != name]
    if refusal.instead:
        others = [other for other in others if other in refusal.instead]
    return [other for other in others if METHODS[other].accepts(program)]
