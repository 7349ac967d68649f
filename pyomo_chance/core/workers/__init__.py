"""Parallel work: threads, and objects that keep their state in other processes between calls."""
