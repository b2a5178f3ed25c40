"""Train PyTorch models whose deployment changes their data.

Names are imported on first use, so that the command line can answer `--help` without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchperf import baselines, environments, losses, responses, theory
    from torchperf.bounds import LipschitzBounds, PerformativeBounds
    from torchperf.bounds.distances import OutputDistance, ResponseDistance
    from torchperf.bounds.lipschitz import DataLipschitz
    from torchperf.bounds.rademacher import rademacher
    from torchperf.errors import (
        AccidentWarning,
        FeedbackWarning,
        HorizonWarning,
        InputError,
        MisfitWarning,
        SafetyWarning,
        SensitivityWarning,
        TorchperfWarning,
    )
    from torchperf.evaluation import DPR, get_theta, with_theta
    from torchperf.learners.base import Deployment, Learner
    from torchperf.learners.elimination import Elimination
    from torchperf.learners.location.learner import LocationUCB
    from torchperf.learners.optimistic.learner import Optimistic
    from torchperf.learners.response.learner import ResponseLearner
    from torchperf.learners.shift.learner import ShiftLearner
    from torchperf.optim.fitting import fit
    from torchperf.optim.search import Search
    from torchperf.responses.fitted import fit_response
    from torchperf.responses.loss import PerformativeLoss
    from torchperf.running.runner import run
    from torchperf.spaces import Ball, Box
    from torchperf.tables.campaigns.campaign import Campaign
    from torchperf.tables.models.model import load_model
    from torchperf.tables.reviews.audit import audit
    from torchperf.tables.reviews.stress import stress

__version__ = "0.9.0"

__all__ = [
    "DPR",
    "AccidentWarning",
    "Ball",
    "Box",
    "Campaign",
    "DataLipschitz",
    "Deployment",
    "Elimination",
    "FeedbackWarning",
    "HorizonWarning",
    "InputError",
    "Learner",
    "LipschitzBounds",
    "LocationUCB",
    "MisfitWarning",
    "Optimistic",
    "OutputDistance",
    "PerformativeBounds",
    "PerformativeLoss",
    "ResponseDistance",
    "ResponseLearner",
    "SafetyWarning",
    "Search",
    "SensitivityWarning",
    "ShiftLearner",
    "TorchperfWarning",
    "audit",
    "baselines",
    "environments",
    "fit",
    "fit_response",
    "get_theta",
    "load_model",
    "losses",
    "rademacher",
    "responses",
    "run",
    "stress",
    "theory",
    "with_theta",
]

_HOMES = {
    "bounds": "LipschitzBounds PerformativeBounds",
    "bounds.distances": "OutputDistance ResponseDistance",
    "bounds.lipschitz": "DataLipschitz",
    "bounds.rademacher": "rademacher",
    "tables.campaigns.campaign": "Campaign",
    "errors": "AccidentWarning FeedbackWarning HorizonWarning InputError MisfitWarning SafetyWarning "
    "SensitivityWarning TorchperfWarning",
    "evaluation": "DPR get_theta with_theta",
    "learners.base": "Deployment Learner",
    "learners.elimination": "Elimination",
    "learners.location.learner": "LocationUCB",
    "learners.optimistic.learner": "Optimistic",
    "learners.response.learner": "ResponseLearner",
    "learners.shift.learner": "ShiftLearner",
    "optim.fitting": "fit",
    "optim.search": "Search",
    "responses.fitted": "fit_response",
    "responses.loss": "PerformativeLoss",
    "tables.reviews.audit": "audit",
    "tables.reviews.stress": "stress",
    "running.runner": "run",
    "spaces": "Ball Box",
    "tables.models.model": "load_model",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchperf' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"torchperf.{home}"), name)
    return import_module(f"torchperf.{name}")


def __dir__() -> list[str]:
    return sorted(__all__)
