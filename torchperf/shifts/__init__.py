"""Models of data that move as a whole when θ does."""
