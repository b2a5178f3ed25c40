"""Confidence bounds on the performative risk, as differentiable modules."""

from torchperf.bounds.base import ConfidenceBounds, euclidean
from torchperf.bounds.black_box import LipschitzBounds
from torchperf.bounds.performative import PerformativeBounds

__all__ = ["ConfidenceBounds", "LipschitzBounds", "PerformativeBounds", "euclidean"]
