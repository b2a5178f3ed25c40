"""What people do today, behind the same ask/tell interface as the learners."""

from torchperf.baselines.retraining import RGD, RRM, NeverRetrain
from torchperf.baselines.zooming import Zooming

__all__ = ["RGD", "RRM", "NeverRetrain", "Zooming"]
