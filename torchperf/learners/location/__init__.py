"""`LocationUCB`, and its confidence set."""
