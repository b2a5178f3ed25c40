"""Scripted experiments: scenarios × learners × seeds × swept values, from one config."""
