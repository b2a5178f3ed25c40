"""The loop on a real population: one process for each step, and everything in between on disk."""
