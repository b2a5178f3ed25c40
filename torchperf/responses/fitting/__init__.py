"""Fitting a response to a log, by the method of simulated moments."""
