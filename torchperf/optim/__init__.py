"""Gradient search over θ, with its optimiser and its restarts, and what is built on it."""
