"""From a log of models and their rows to a posterior over the response."""
