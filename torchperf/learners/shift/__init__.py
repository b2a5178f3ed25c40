"""`ShiftLearner`, and its forecast of the risk."""
