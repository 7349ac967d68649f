"""The things that an engine may be able to do."""

from enum import Enum, auto


class Capability(Enum):
    """A kind of problem that an engine solves, or a feature that it has.

    Each kind of problem has its method in `Engine`:

    Attributes:
        LP: Linear programs, with duals. Implement `solve_linear`, or `open_linear` for warm starts.
        DENSE_LP: One attempt at a dense linear program, before the LP engine gets it: `solve_dense_lp`.
        QP: A convex quadratic objective over linear rows, with duals: `solve_qp`.
        NLP: A local optimum of a smooth nonlinear problem, with duals: `solve_nlp`.
        MIP: Mixed-integer linear programs. Implement `solve_linear`, `open_linear` or `solve_mip`.
        MIQP: A global optimum where the objective and the rows are at most quadratic: `solve_miqp`. An
            engine that takes these as any other nonlinear problem declares only MINLP.
        MINLP: A global optimum of a nonlinear problem, with or without integer variables: `solve_minlp`.
        LAZY_CUTS: Branch and bound that asks an oracle for violated rows: `search_tree`.
        BASES: Its linear session reports the optimal basis. With one basis, many scenarios can be solved
            at once. Without this, the engine solves each of them.
        RAYS: Its linear session gives a Farkas ray for an infeasible program. Without this, the proof of
            infeasibility takes a second linear program.
        INTERRUPTION: A running solve ends at the time limit and on Ctrl-C. Without this, a solve may
            overrun the limit by the length of one call.
        THREADS: Several threads may run it at once, and a session may pass from one thread to another.
            Without this, linear and mixed-integer subproblems are solved in a single thread.
    """

    LP = auto()
    DENSE_LP = auto()
    QP = auto()
    NLP = auto()
    MIP = auto()
    MIQP = auto()
    MINLP = auto()
    LAZY_CUTS = auto()
    BASES = auto()
    RAYS = auto()
    INTERRUPTION = auto()
    THREADS = auto()
