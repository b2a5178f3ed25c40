"""Whole files, settings, and text that stays text."""
