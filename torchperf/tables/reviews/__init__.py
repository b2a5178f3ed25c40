"""For a model that one already has: whether it was gamed, and how far it could be."""
