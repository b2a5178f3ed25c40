"""What people do today, and the field's other methods, behind the same ask/tell interface as the learners."""

from torchperf.baselines.gradients import DFO, OracleGradient, PerfGD
from torchperf.baselines.retraining import RGD, RRM, CumulativeRRM, LazyDeploy, NeverRetrain, RegularizedRRM
from torchperf.baselines.two_stage import TwoStage
from torchperf.baselines.zooming import Zooming

__all__ = [
    "DFO",
    "RGD",
    "RRM",
    "CumulativeRRM",
    "LazyDeploy",
    "NeverRetrain",
    "OracleGradient",
    "PerfGD",
    "RegularizedRRM",
    "TwoStage",
    "Zooming",
]
