"""Objects that live in other processes, and keep their state there between calls."""
