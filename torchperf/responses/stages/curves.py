"""What the outcome and participation stages share: each is a smooth curve in the score."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.errors import InputError
from torchperf.losses import switch
from torchperf.responses.stages.form import Prior, Survey, Switch

_KNOTS = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)  # of the bends, in the score
LEVEL, TREND, *BENDS, STEP = range(TERMS := len(_KNOTS) + 3)
STAGE_COST = 7.0  # in nats, of a curve that the user has not named
_FORMAT = 2


def terms_of(margins: Tensor) -> Tensor:
    """Give the (..., terms) basis of every curve, at scores less the cutoff."""
    margins = margins[..., None]
    bends = (2 * (margins - send(torch.tensor(_KNOTS, device="cpu"), margins))).sigmoid()
    return torch.cat([torch.ones_like(margins), margins.sigmoid(), bends, switch(margins)], -1)


class CurveStage(nn.Module, ABC):
    """Until it is fitted, it has no effect. Its `state_dict` holds all that was fitted."""

    def __init__(self) -> None:
        super().__init__()
        self.fitted: dict[str, Tensor] = {}  # on the CPU; its parameters are under "psi"

    @abstractmethod
    def prepare(self, survey: Survey, is_named: bool) -> Prior:
        """Read a log, and list the unknowns. A stage that `is_named` needs less evidence."""

    def values(self) -> Tensor:
        """Give the (parameters,) on the CPU."""
        return self.fitted.get("psi", torch.zeros(0, device="cpu"))

    def adopt(self, values: Tensor) -> None:
        """Set the parameters, as `values` gives them."""
        self.fitted["psi"] = values.clone()

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": _FORMAT, **self.fitted}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if (found := state.get("format")) not in range(1, _FORMAT + 1):
            raise InputError(f"This response has format {found!r}; this release reads up to {_FORMAT}.")
        self.fitted = {name: value.cpu() for name, value in state.items() if name != "format"}


def curve_switch(name: str, is_named: bool) -> Switch:
    return Switch(name, 0.0 if is_named else STAGE_COST)
