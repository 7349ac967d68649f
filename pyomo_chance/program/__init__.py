"""A model as arrays and functions, and the check of a solution against it.

Start with `model.Program`, which is what a method is given. It has a deterministic `Problem`, and `Rows` that
are repeated in each scenario.

Expressions:
    graph               Expression nodes, and the tapes that evaluate them.
    numeric, intervals  Values and gradients of a tape, and its range over a box.
    forms               Sums of `coefficient * feature(data) * factor(x)`, which the compiler builds.

Without random data:
    functions, atoms    Vector functions of x, and their nonlinear terms.
    problem             Bounds, an objective and constraints: what an engine solves.
    feasibility         The tolerance within which a row holds.
    bounds              Bound propagation.
    curvature           Whether a function is convex, with the help of `composition` and `quadratic`.
    semicontinuous      Variables that a binary switches off.

With random data:
    scenarios, laws     The samples with their probabilities, and the distributions behind them.
    rows                Forms laid out as arrays, for one symbolic scenario.
    table               Rows evaluated in all scenarios, with the help of `derived` and `pointwise`.
    risk                Risk measures, and the columns that stand for them.
    recourse, stage_qp  The second stage, and the matrices of a quadratic one.
    horizon, policy     The stages of a multistage program, and the cuts that decide them.

The whole program:
    model               `Program` and its constraints with random data.
    requirements        Refusals of the programs that a method cannot take.
    outcome, duals      What a method returns, and the duals of a solution.
    check               Cleaning a solution, and checking it in every scenario.
"""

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
