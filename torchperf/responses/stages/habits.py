"""How people depart from a best response at one common cost."""

import math
from collections.abc import Container
from dataclasses import dataclass, fields
from functools import cache
from typing import Literal

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import row_hashes
from torchperf.responses.stages.form import Switch, Unknown

KINDS = 4096  # of people, each with random effects of their own
_COLUMN_EFFECTS = 32  # further columns share these
_HABIT_COST, _LAG_COST = 1.5, 10.0  # in nats. A lag can half mimic any habit that the family lacks


@dataclass(frozen=True)
class Habits:
    """Describe how people depart from an exact best response. Each is zero unless the rows call for it.

    Attributes:
        idle: the share who never game.
        dispersion: σ of a lognormal factor on each person's mobility.
        scatter: σ of a further such factor for each person and column.
        near: the share of their effort that those far on the safe side of the threshold do not make.
        room: at 1, a value moves in proportion to the room that it has in its column.
        focus: above 0, effort goes to the columns that pay best; below, it is spread evenly.
        curvature: how much faster than its square a move's cost rises; at 0.5, slopes do not matter.
        rumour: the weight of the batch's mean gradient, against each person's own.
        step: the share who only want to be accepted. They stop at the threshold, or give up if crossing the
            cutoff would cost more than 1.
        noise: in the score, the scale of chance in choosing among a category's levels.
        lag: the chance of not hearing of the deployed model, in any one time step.
        threshold: the score that people stop at, or near which they start to bother.
    """

    idle: float = 0.0
    dispersion: float = 0.0
    scatter: float = 0.0
    near: float = 0.0
    room: float = 0.0
    focus: float = 0.0
    curvature: float = 0.0
    rumour: float = 0.0
    step: float = 0.0
    noise: float = 0.0
    lag: float = 0.0
    threshold: float = 0.0

    @property
    def aim(self) -> Literal["climb", "near", "cutoff", "rumour", "choice"]:
        """The plainest description of these habits."""
        if self.step > 0.5:
            return "cutoff"
        if self.scatter + self.room + self.focus > 0.5:
            return "choice"
        return "rumour" if self.rumour > 0.5 else "near" if self.near > 0.5 else "climb"


HABITS = [each.name for each in fields(Habits)]


def habit_unknowns(deviation: float, fitted: Container[str]) -> list[Unknown]:
    """List the priors on the `Habits` before the threshold, for scores with this standard `deviation`.

    No evidence switches on any but the `fitted` ones.
    """
    priors = {
        "idle": Unknown(None, 0.4, low=0.0, high=0.95),
        "dispersion": Unknown(None, 1.0, low=0.0, high=1.5),
        "scatter": Unknown(None, 1.0, low=0.0, high=2.0),
        "near": Unknown(None, 0.8, low=0.0, high=1.0),
        "room": Unknown(None, 0.8, low=0.0, high=1.0),
        "focus": Unknown(None, 1.0, low=-0.5, high=3.0),
        "curvature": Unknown(None, 0.4, low=0.0, high=0.5),
        "rumour": Unknown(None, 0.8, low=0.0, high=1.0),
        "step": Unknown(None, 0.2, centre=1.0, low=0.0, high=1.0),  # or slight climbers pass for the idle
        "noise": Unknown(None, deviation / 2, low=0.0),
        "lag": Unknown(None, 0.5, low=0.0, high=0.9),
    }

    def switch(name: str) -> Switch:
        return Switch(name, math.inf if name not in fitted else _LAG_COST if name == "lag" else _HABIT_COST)

    unknowns = {name: prior._replace(switch=switch(name)) for name, prior in priors.items()}
    if "noise" in fitted:  # without any, a small change in a price would change nobody's choice
        unknowns["noise"] = Unknown(None, deviation / 4, centre=deviation / 8, low=deviation / 32)
    return [*unknowns.values()]


def random_effects(kind: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Look up (n, 4) uniform draws for people of these kinds, and (n, 1 + 32) normal ones."""
    draws = send(_table(), like).index_select(0, kind)
    return draws[:, :4], draws[:, 4:]


def kinds_of(x: Tensor) -> Tensor:
    """Hash (n, features) rows to kinds, so that the batch makes no difference. Equal rows differ in kind."""
    hashes, repeats = row_hashes(x)
    return (hashes + repeats) % KINDS


def nearest_kinds(draws: Tensor) -> Tensor:
    """Find the kinds whose idleness and effort are nearest to these (n, 2) quantiles."""
    table = send(torch.stack([_table()[:, 0], torch.special.ndtr(_table()[:, 4])], 1), draws)
    return torch.cat([torch.cdist(some, table).argmin(1) for some in draws.split(KINDS)])


@cache
@torch.inference_mode(False)
def _table() -> Tensor:
    """Sobol points, so that the first few kinds are evenly spread too."""
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(5 + _COLUMN_EFFECTS, scramble=True, seed=0).draw(KINDS)
    return torch.cat([points[:, :4], torch.special.ndtri(points[:, 4:].clamp(0.005, 0.995))], 1)
