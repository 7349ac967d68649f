"""The number of paths on which a trained policy is simulated."""

import numpy as np

from ...reductions.stagewise.graph import PolicyGraph

# Unless time runs out, the final simulation has at least this many paths, for its confidence interval.
MIN_PATHS = 20

# The final simulation has at most this many paths, however long the training was.
MAX_PATHS = 2000

# The final simulation solves about this share of the number of subproblems that the training has solved.
SHARE_OF_TRAINING_SOLVES = 0.2

# If all stages are linear programs, which are cheap, the simulation may always solve this many.
MIN_LINEAR_SOLVES = 3000

# A simulation against the clock starts with a batch of this many paths, and ends when no such batch fits.
MIN_BATCH = 2

# A batch is at most this many times as large as the one before, from which its time is estimated.
MAX_BATCH_GROWTH = 4

# A batch must fit into the remaining time even if it takes this many times as long as estimated.
TIME_SAFETY_FACTOR = 1.5


def num_paths_to_simulate(graph: PolicyGraph, solves_per_member: int, team_size: int) -> int:
    """Return a size for the final simulation that is in proportion to the effort of the training."""
    later_stages = graph.stages[1:]
    num_solves = SHARE_OF_TRAINING_SOLVES * solves_per_member * team_size
    if all(stage.is_linear and not stage.is_integer for stage in later_stages):
        num_solves = max(num_solves, MIN_LINEAR_SOLVES)
    return int(np.clip(num_solves / max(len(later_stages), 1), MIN_PATHS, MAX_PATHS))


def next_batch_size(last_size: int, last_seconds: float, seconds_left: float) -> int:
    """Return the number of paths to simulate next, judging by the time that the last batch took."""
    size_that_fits = int(last_size * seconds_left / last_seconds / TIME_SAFETY_FACTOR)
    return min(MAX_BATCH_GROWTH * last_size, size_that_fits)
