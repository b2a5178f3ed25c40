"""Models of how people respond when a predictor is deployed.

A response is any module with `forward(x, y, score)`, where `score` maps (n, features) rows to the deployed
model's (n,) scores. It returns the moved x, or weighted rows (x, y, weights) if labels or who comes change
too. Its trainable parameters are what `fit_response` has to find out.
"""

from torchperf import migrations
from torchperf.responses.stages.chain import Chain
from torchperf.responses.stages.choice import Choice
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation

__all__ = ["BestResponse", "Chain", "Choice", "Outcome", "Participation"]

migrations.add_pickled_paths()
