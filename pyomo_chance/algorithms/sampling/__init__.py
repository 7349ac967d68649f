"""The statistics of scenario samples: guarantees, in-sample bias and scenario reduction."""
