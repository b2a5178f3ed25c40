"""Response models: how the data change when a predictor is deployed.

A response is any module with `forward(x, y, score)`, where the differentiable `score` maps (n, features) rows
to the deployed model's (n,) scores. Its trainable parameters are what `fit_response` estimates, starting from
their values. Each costs one simulation, so keep them few. It may round, and draw from torch's global
generator. Images reach it as flat rows.

It returns the moved x or, if labels or who comes change too, weighted rows (x, y, weights). Each person may
then have several options along a first axis, which an x or a y that is the same in all may leave out. The
risk is Σ weight · loss / Σ weight.

Examples:
    >>> class Helped(torch.nn.Module):  # help may turn label 1 into 0
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.effect = torch.nn.Parameter(torch.tensor(0.1))
    ...
    ...     def forward(self, x, y, score):
    ...         averted = self.effect * score(x).sigmoid()
    ...         return x, torch.stack([y, 0 * y]), torch.stack([1 - averted, averted])
    >>> values = tp.PerformativeLoss(loss, Helped())(x, y)
"""

from torchperf import migrations
from torchperf.responses.stages.chain import Chain
from torchperf.responses.stages.choice import Choice
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation

__all__ = ["BestResponse", "Chain", "Choice", "Outcome", "Participation"]

migrations.add_pickled_paths()
