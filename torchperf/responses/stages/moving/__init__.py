"""How one person moves: the best response, its solver, where it stops, and the choice of a level."""
