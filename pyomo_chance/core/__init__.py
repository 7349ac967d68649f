"""What every other layer uses: errors, statuses, tolerances, the clock and its log, and workers."""
