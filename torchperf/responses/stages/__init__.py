"""The stages of a response: people move, outcomes follow the score, and some stay away."""
