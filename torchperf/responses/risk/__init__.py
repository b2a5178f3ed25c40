"""The performative risk under a fitted response: the people behind a log, and bounds on their mean loss."""
