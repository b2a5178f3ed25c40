"""Models of how people respond when a predictor is deployed.

A response is any module with `forward(x, y, score)`, where `score` maps (n, features) rows to the deployed
model's (n,) scores. It returns the moved x, or weighted rows (x, y, weights) if labels or who comes change
too. Its trainable parameters are what `fit_response` has to find out.
"""

import sys

from torchperf.responses.models import best, habits, legal
from torchperf.responses.models.best import BestResponse, Choice
from torchperf.responses.sways.modules import Chain, Outcome, Participation

__all__ = ["BestResponse", "Chain", "Choice", "Outcome", "Participation"]

# A response that was pickled by release 0.4 or earlier names these modules.
sys.modules.update({module.__name__.replace(".models", ""): module for module in (best, habits, legal)})
