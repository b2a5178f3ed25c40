"""A user's own network behind `train` and campaigns. A file records its name, but never causes its import."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.evaluation.admission import trying
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import predictions
from torchperf.scenarios.factory import Factory
from torchperf.storage.references import imported

Builder = str | Callable[..., nn.Module]
"""`module:Class`, or the class itself. It is given `features`, their number, if it has that argument."""


class OwnNetwork(nn.Module):
    """(n, features) -> the (n, 1) log-odds of label 1, in whatever form the user's module gives them."""

    def __init__(self, builder: Builder, features: int, seed: int = 0) -> None:
        super().__init__()
        if isinstance(builder, nn.Module):
            raise InputError(
                "model takes a class or a function that builds the network, not the network itself."
            )
        self.name = name_of(builder)
        with torch.random.fork_rng([]), trying(f"{self.name} cannot be built for {features} features"):
            torch.default_generator.manual_seed(seed)
            self.own: Any = Factory(_resolved(builder))(features=features)
            if not isinstance(self.own, nn.Module):
                raise InputError(f"{self.name} must give a torch.nn.Module, not {type(self.own).__name__}.")
            outputs = predictions(self.float().eval().own(torch.zeros(2, features)))
        if outputs.shape not in ((2, 1), (2, 2)):
            raise InputError(
                f"{self.name} must give one logit for each row, or two, not {outputs.shape[-1]}."
            )

    def forward(self, x: Tensor) -> Tensor:
        return log_odds(predictions(self.own(x))).unsqueeze(-1)

    def holding(self, weights: Mapping[str, Tensor]) -> "OwnNetwork":
        with trying(f"{self.name} is not the network whose weights were stored"):
            self.load_state_dict(weights)
        return self


def name_of(builder: Builder) -> str:
    if isinstance(builder, str):
        return builder
    return f"{getattr(builder, '__module__', '')}:{getattr(builder, '__qualname__', type(builder).__name__)}"


def asked_for(builder: Builder | None, stored: str, holder: object) -> Builder:
    """Refuse to go on unless the user has named the code."""
    if builder is None:
        raise InputError(
            f"{holder} uses a network of its author's own, {stored[:200]!r}, and no code is run on a file's "
            "word. If you trust that code, name it with --model, or in Python with model=."
        )
    return builder


def _resolved(builder: Builder) -> Callable[..., Any]:
    if not isinstance(builder, str):
        return builder
    sys.path.insert(0, here := str(Path.cwd()))
    try:
        return imported(builder, "in the current folder")
    finally:
        sys.path.remove(here)
