"""What people do today, behind the same ask/tell interface as the learners."""

from torchperf.baselines.retraining import RGD, RRM, NeverRetrain

__all__ = ["RGD", "RRM", "NeverRetrain"]
