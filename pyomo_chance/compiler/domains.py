"""The bounds that roots and logarithms put on a variable, so that engines stay where they are defined."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..core import Floats, tolerances as tol
from ..program.forms import Form
from ..program.graph import NONLINEAR, Node, Tape
from .reader import Compiler


def narrow_to_domains(bounds: Floats, forms: Iterable[Form], compiler: Compiler) -> None:
    """For forms that must be defined in every scenario. `bounds` has rows (lower, upper, integer)."""
    atoms = {
        h for form in forms for f, h in form.terms if h.degree == NONLINEAR and not (f.random and h.random)
    }
    for argument in dict.fromkeys(_nonnegative_arguments(atoms)):
        terms = compiler.forms.form(argument).terms
        ((feature, variable), slope), *others = [(term, c) for term, c in terms.items() if term[1].degree]
        # Each scenario has its own recourse, which the data of the others do not bound.
        if others or feature.random or variable.op != "var" or (argument.random and variable.recourse):
            continue
        rest = compiler.forms.node(Form({term: c for term, c in terms.items() if not term[1].degree}))
        if rest.random and not compiler.scenarios().mass.all():
            continue
        limit = (compiler.feature_range(rest)[0] if rest.random else rest.value) / abs(slope)
        limit = np.floor(limit + tol.RELATIVE) if bounds[variable.value, 2] else limit
        if slope > 0:
            bounds[variable.value, 0] = max(bounds[variable.value, 0], 0.0 - limit)
        else:
            bounds[variable.value, 1] = min(bounds[variable.value, 1], limit)


def _nonnegative_arguments(atoms: set[Node]) -> Iterator[Node]:
    for node in Tape(atoms).steps:
        is_root = node.op == "pow" and node.args[1].op == "const" and not node.args[1].value.is_integer()
        if (is_root or node.op == "log") and node.args[0].degree == 1:
            yield node.args[0]
