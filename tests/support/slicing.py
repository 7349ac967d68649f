"""Which cases of a test marked `sliced` run without `--long`. Over many commits, all of them do."""

import subprocess


def number_of_commit(folder):
    """The slice for the commit that is checked out there, or 0 outside a Git repository."""
    try:
        done = subprocess.run(
            ["git", "rev-parse", "HEAD"], cwd=folder, capture_output=True, text=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return 0
    return int(done.stdout[:4], 16)


def is_in_slice(number, position, cases, step):
    """Whether the case at this position runs, of a test with so many cases of which one in `step` should."""
    return position % step == number % min(step, cases)
