"""Every tolerance of the package, with the reason for its value.

A number that only trades one kind of effort for another is no tolerance, and is named where it is used.
"""

# Floating-point arithmetic.

TINY = 1e-300
"""Keeps a divisor above zero without changing any number that matters."""
HUGE = 1e100
"""Stands for infinity where it must be multiplied or subtracted; its square is still finite."""
CANCELLED = 1e-15
"""A sum of two coefficients that is below this share of them has only their last digits left."""
NOISE = 1e-13
"""A share of its neighbours below which a number is what cancellation has left of zero."""
ROUNDING = 1e-12
"""The relative error of a sum of some thousand terms, each of which is known exactly."""
PROBABILITY = 1e-10
"""Slack on a probability, so that 10 scenarios at 0.9 allow one failure and not 0.99999."""
MASS = 1e-9
"""Slack on a count of weighted scenarios, which is a long sum of rounded weights."""
WEIGHT_SUM = 5e-3
"""How far from one a user's probabilities may sum, as they are often typed with three decimals."""

# When an answer counts as feasible. `program.feasibility` turns these into a tolerance for each row.

VARIABLE = 1e-7
"""The error allowed in a variable near one. It is the loosest feasibility tolerance of any engine."""
RELATIVE = 1e-9
"""The relative error of a number that an engine has computed. Bounds and cuts are loosened by as much."""
SMALL_VALUE = 1e-2
"""Below this size a variable's allowed error stops shrinking, as engines' tolerances are absolute."""
INTEGRALITY = 1e-6
"""A value this near a whole number is whole. It leaves room for an interior-point method's offset."""
LENIENT = 10.0
"""The tolerances by which a row may be off where no count of failing scenarios depends on it."""
STRICT = 0.02
"""The share of a row's tolerance that a method may use, so that cleaning the answer cannot break the row."""

# What engines are asked for, on scaled rows.

SIMPLEX = 1e-9
"""The simplex method's feasibility and optimality: a hundred times finer than the recheck of an answer."""
TREE = 1e-8
"""Feasibility and integrality in branch and bound, which stalls on anything finer."""
INTERIOR = 1e-10
"""The residuals of an interior-point method, whose answer never lies exactly on a row."""
FALLBACK = 1e-7
"""The engines' own default. It serves for nonlinear rows in SCIP, and after a finer solve has failed."""
SMALLEST_COEFFICIENT = 1e-12
"""The least value that HiGHS can be told to keep in a matrix."""

# Gaps between an answer and a bound. `core.gap` has the one test that uses them.

GAP = 1e-7
"""The default of `rel_gap`, which is about what rows with the errors above can support."""
TREE_GAP = 1e-6
"""The finest relative gap that a search with lazy cuts can close, as it accepts each within `TREE`."""
ABSOLUTE_GAP = 1e-9
"""Closes the gap where the optimum is zero, which no relative gap can. It is in the scaled cost's unit."""
RESOLUTION = 1e-8
"""No proof is asked for a gap below this share of the objective's terms, as engines cannot resolve it."""

KKT = 1e-5
"""A stationary point's error as a share of the cost's gradient. The gain left is about its square."""

# Cuts and multipliers.

DUAL = 1e-7
"""A row binds if its multiplier exceeds this share of the largest. Interior points leave less on all rows."""
SLOPE = 1e-8
"""A smaller share of a cut's largest coefficient is rounding, which would call for needless bounds."""
VIOLATED = 2 * TREE
"""A scaled cut must be violated by this much for a search tree to be sure to see that."""
DEEP = 1e-5
"""A cut at a fractional point that is violated by less is not worth another solve."""
STEEPEST = 1e11
"""Beside a larger coefficient, a cut's coefficient of one is lost in an engine's factorisation."""

# Curvature.

EIGENVALUE = 1e-8
"""An eigenvalue of a matrix with unit diagonal counts as zero below this, the root of double precision."""
DIFFERENCE = 1e-6
"""The relative step of a difference of gradients, which balances truncation against rounding."""

# Distance from the origin.

NO_BOUND = 1e6
"""From this size on, a bound may be what a user has written for "none"."""
FAR = 1e13
"""Beyond this a unit step drowns in rounding, so an optimum cannot be told from an unbounded model."""
FARTHEST = 1e18
"""A point that has got so far has diverged: engines take 1e20 for infinity."""
