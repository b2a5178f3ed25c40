"""Responses in which the score sways people's labels, or whether they come, and leaves their rows alone."""
