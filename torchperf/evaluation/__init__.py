"""Evaluating many parameter vectors on many rows."""

from torchperf.evaluation.dpr import DPR
from torchperf.evaluation.flat import get_theta, with_theta
from torchperf.evaluation.predictor import Predictor, Score

__all__ = ["DPR", "Predictor", "Score", "get_theta", "with_theta"]
