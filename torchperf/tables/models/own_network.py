"""A user's own network behind `train` and campaigns. A file records its name, but never causes its import."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import predictions
from torchperf.scenarios.factory import Factory, parameters_of
from torchperf.storage.references import found_here
from torchperf.tables.features.labels import TargetColumn

Builder = str | Callable[..., nn.Module]
"""`module:Class`, or the class itself. It is given `features` and `outputs`, if it asks for them."""


class OwnNetwork(nn.Module):
    """Wrap a user's network as (n, features) -> (n, outputs). Two classes get one output, even from two."""

    def __init__(self, builder: Builder, features: int, outcome: TargetColumn, seed: int = 0) -> None:
        super().__init__()
        if isinstance(builder, nn.Module):
            raise InputError(
                "model takes a class or a function that builds the network, not the network itself."
            )
        self.name, self._outputs = name_of(builder), outcome.outputs
        with torch.random.fork_rng([]), trying(f"{self.name} cannot be built for {features} features"):
            torch.default_generator.manual_seed(seed)
            self.own: Any = Factory(_resolved(builder))(features=features, outputs=outcome.outputs)
            if not isinstance(self.own, nn.Module):
                raise InputError(f"{self.name} must give a torch.nn.Module, not {type(self.own).__name__}.")
            outputs = predictions(self.float().eval().own(torch.zeros(2, features)))
        if outputs.shape not in ((2, outcome.outputs), (2, len(outcome.classes))):
            wanted = {"binary": "one logit for each row, or two", "regression": "one number for each row"}
            each = f"one logit for each of the {outcome.outputs} classes"
            raise InputError(
                f"{self.name} must give {wanted.get(outcome.task, each)}, not {outputs.shape[-1]}."
            )

    def forward(self, x: Tensor) -> Tensor:
        outputs = predictions(self.own(x))
        return outputs if self._outputs > 1 else log_odds(outputs).unsqueeze(-1)

    def holding(self, weights: Mapping[str, Tensor]) -> "OwnNetwork":
        with trying(f"{self.name} is not the network whose weights were stored"):
            self.load_state_dict(weights)
        return self


def name_of(builder: Builder) -> str:
    if isinstance(builder, str):
        return builder
    return f"{getattr(builder, '__module__', '')}:{getattr(builder, '__qualname__', type(builder).__name__)}"


def takes_indicators(builder: Builder | None) -> bool:
    """Tell whether a network has room for the indicators of gaps and codes. One of fixed width has not."""
    return not isinstance(builder, nn.Module) and (
        builder is None or "features" in parameters_of(_resolved(builder))[0]
    )


def asked_for(builder: Builder | None, stored: str, holder: object) -> Builder:
    """Refuse to go on unless the user has named the code."""
    if builder is None:
        raise InputError(
            f"{holder} uses a network of its author's own, {stored[:200]!r}, and no code is run on a file's "
            "word. If you trust that code, name it with --model, or in Python with model=."
        )
    return builder


def _resolved(builder: Builder) -> Callable[..., Any]:
    return found_here(builder) if isinstance(builder, str) else builder
