"""Models of how rows move when a predictor is deployed.

A response is any module whose `forward(x, y, score)` gives the moved x, where `score` maps (n, features)
rows to the deployed model's (n,) scores. Its trainable parameters are what a learner has to find out.
"""

from torchperf.responses.best import BestResponse

__all__ = ["BestResponse"]
