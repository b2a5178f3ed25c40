"""Cutting the work on many models and rows into tiles that fit in memory."""
