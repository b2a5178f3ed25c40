"""Running learners against environments, and recording what happens."""
