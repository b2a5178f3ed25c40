"""Evidence of gaming that needs no account of people. Audits, learners and reports all take it from here.

A margin is how far a score is from the cutoff. It is above 0 for the rejected.
"""
