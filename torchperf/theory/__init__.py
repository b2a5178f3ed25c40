"""The paper's definitions and theorems as functions, for analysis and plots."""

from torchperf.optim.covers import cover
from torchperf.theory.dimensions import sequential_zooming_dimension, zooming_dimension
from torchperf.theory.rates import elimination_rate, location_rate, risk_lipschitz, zooming_rate

__all__ = [
    "cover",
    "elimination_rate",
    "location_rate",
    "risk_lipschitz",
    "sequential_zooming_dimension",
    "zooming_dimension",
    "zooming_rate",
]
