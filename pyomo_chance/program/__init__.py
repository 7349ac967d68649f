"""A model as arrays and functions, and the check of an answer against it."""

from .atoms import Atoms, NonlinearTerms
from .functions import Functions, no_rows
from .model import Program, RandomConstraint
from .outcome import Incumbent, Outcome
from .problem import Problem
from .recourse import Recourse, RecourseCopies, Stage, move_columns, power_atom
from .risk import CVaR, Expectation, NestedCVaR, Risk, RiskEpigraph, RiskMeasure
from .rows import Rows
from .scenarios import Scenarios
from .table import Table
