"""Confidence bounds on the performative risk, as differentiable modules."""

from torchperf.bounds.base import ConfidenceBounds
from torchperf.bounds.black_box import LipschitzBounds
from torchperf.bounds.guarantee import Guarantee
from torchperf.bounds.performative import PerformativeBounds
from torchperf.optim.geometry import euclidean

__all__ = ["ConfidenceBounds", "Guarantee", "LipschitzBounds", "PerformativeBounds", "euclidean"]
