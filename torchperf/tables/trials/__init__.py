"""`demo` and `train`: a table against simulated gaming, beside the baselines."""
