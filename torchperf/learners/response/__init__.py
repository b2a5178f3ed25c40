"""`ResponseLearner`, with its search for the next model and its bounds."""
