"""The parametric accounts of people that compete to explain a log."""
