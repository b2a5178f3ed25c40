"""Choosing, storing and exporting the model for a table."""
