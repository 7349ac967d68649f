"""Every numerical tolerance of the package, with the reason for its value.

A number that only trades one kind of effort for another is not a tolerance. It is named where it is used.
An engine is an underlying solver, such as HiGHS, SCIP or Ipopt.
"""

# Floating-point arithmetic.

TINY = 1e-300
"""Keeps a divisor above zero without changing any number that matters."""

HUGE = 1e100
"""Stands for infinity where it must be multiplied or subtracted. Its square is still finite."""

CANCELLATION = 1e-15
"""A sum of two coefficients counts as zero below this share of them, as only their last digits remain."""

NOISE = 1e-13
"""A number below this share of the numbers around it is a zero that cancellation has left inexact."""

ROUNDING = 1e-12
"""The relative rounding error of a sum of a few thousand terms, each of which is known exactly."""

PROBABILITY = 1e-10
"""The slack on a probability, so that 10 scenarios at 0.9 allow one failure and not 0.99999."""

SCENARIO_COUNT = 1e-9
"""The slack on a weighted count of scenarios, which is a long sum of rounded weights."""

WEIGHT_SUM = 5e-3
"""How far from one a user's probabilities may sum, as they are often typed with three decimals."""

# Feasibility of a solution. `program.feasibility` turns these into a tolerance for each constraint.

VARIABLE = 1e-7
"""The error allowed in a variable near one. It is the loosest feasibility tolerance of any engine."""

RELATIVE = 1e-9
"""The relative error of a number that an engine has computed. Bounds and cuts are loosened by as much."""

SMALL_VALUE = 1e-2
"""Below this size a variable's allowed error stops shrinking, because engines' tolerances are absolute."""

INTEGRALITY = 1e-6
"""A value this close to an integer counts as integer. That allows for an interior-point method's offset."""

LENIENT_FACTOR = 10.0
"""The multiple of its tolerance by which a constraint may be violated, where no count of failing scenarios
depends on it."""

STRICT_FACTOR = 0.02
"""The share of a constraint's tolerance that a method may use, so that cleaning up the solution cannot
violate the constraint."""

# Tolerances that are passed to engines. They apply to scaled constraints.

SIMPLEX = 1e-9
"""Feasibility and optimality in the simplex method: a hundred times finer than a solution's final check."""

MIP_FEASIBILITY = 1e-8
"""Feasibility and integrality in branch and bound, which stalls on anything finer."""

INTERIOR_POINT = 1e-10
"""The residuals of an interior-point method, whose solution never lies exactly on a constraint."""

FALLBACK = 1e-7
"""The engines' own default. It is used for nonlinear constraints in SCIP, and after a finer solve fails."""

SMALLEST_COEFFICIENT = 1e-12
"""The smallest coefficient that HiGHS can be told to keep in a matrix."""

# Optimality of a solution. `core.gap` has the test of the gap between a solution and a bound.

GAP = 1e-7
"""The default of `rel_gap`. It is about what constraints with the errors above can support."""

TREE_GAP = 1e-6
"""The finest relative gap that a search with lazy cuts can close, as each cut has an engine's tolerance."""

ABSOLUTE_GAP = 1e-9
"""Closes the gap where the optimum is zero, which no relative gap can. It is in units of the scaled cost."""

RESOLUTION = 1e-8
"""No proof is required for a gap below this share of the objective's terms, as engines cannot resolve it."""

KKT = 1e-5
"""The error allowed in a stationary point, as a share of the cost's gradient. The improvement that remains
possible is about its square."""

# Cuts and duals.

DUAL = 1e-7
"""A constraint is binding if its dual exceeds this share of the largest dual. Interior-point methods leave
smaller duals on all constraints."""

NEGLIGIBLE_SLOPE = 1e-8
"""A coefficient below this share of a cut's largest one is rounding error. Keeping it would require
needless variable bounds."""

CUT_VIOLATION = 2 * MIP_FEASIBILITY
"""A scaled cut must be violated by this much for branch and bound to be sure to notice the violation."""

FRACTIONAL_CUT_VIOLATION = 1e-5
"""A cut that a fractional point violates by less than this is not worth another solve."""

MAX_CUT_COEFFICIENT = 1e11
"""The largest usable coefficient of a cut. Beside a larger one, a coefficient of one is lost in an engine's
factorisation."""

# Curvature.

EIGENVALUE = 1e-8
"""An eigenvalue of a matrix with unit diagonal counts as zero below this, which is the square root of double
precision."""

FINITE_DIFFERENCE_STEP = 1e-6
"""The relative step of a finite difference of gradients, which balances truncation against rounding."""

# Distance from the origin.

NO_BOUND = 1e6
"""From this size on, a bound may be the user's way of writing that there is none."""

UNBOUNDED_SIZE = 1e13
"""Beyond this size a unit step is lost in rounding, so an optimum cannot be told from an unbounded model."""

DIVERGED_SIZE = 1e18
"""A point of this size has diverged, as engines treat 1e20 as infinity."""
