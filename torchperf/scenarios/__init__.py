"""Ready-made problems: a loss, a space and an environment that belong together."""
