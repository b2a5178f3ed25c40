"""The outcome: a label follows the score, or the move."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.errors import optional, real_number
from torchperf.responses.rows import feature_mask
from torchperf.responses.stages.basis import Basis
from torchperf.responses.stages.curves import (
    BENDS,
    LEVEL,
    STEP,
    TERMS,
    TREND,
    CurveStage,
    curve_switch,
    terms_of,
)
from torchperf.responses.stages.form import Prior, Survey, Unknown
from torchperf.responses.stages.pipeline import Stages

_FAR_OUT = 3.0  # standard deviations, beyond which a feature adds no more to an effect


class Outcome(CurveStage):
    """Model outcome performativity: the label follows the row's prediction or price, and where it has moved.

    Help may avert an event, a forecast bring it about, or a price lower demand. Under a classifier, a label
    of 0 or 1 turns into the other with a chance that is a smooth curve in the score. Any other outcome, be it
    a number, a purchase or one of several classes, is regressed on the prediction and its products with x. An
    effect is learned only from scores that differed for like people, between models or at random.

    Args:
        cutoff: if given, only those with a higher score are affected, as by a treatment. Under `Intervention`
            it is 0.
        personal: whether a classifier's effect may also differ by person, in proportion to their features.

    Examples:
        >>> prices = 1 + torch.rand(len(x))
        >>> sold = 4 - prices + torch.randn(len(x))
        >>> slope = tp.fit_response([(prices, (x, sold))], tp.responses.Outcome()).report().slope
    """

    def __init__(self, cutoff: float | None = None, *, personal: bool = True) -> None:
        super().__init__()
        self.cutoff, self.personal = optional(real_number, "cutoff", cutoff), bool(personal)

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        """Give weighted rows (x, y, weights), with any classes along the first axis."""
        return Stages(None, self, None)(x, y, score)

    @property
    def basis(self) -> Basis | None:
        """That of its regression; None if it has curves."""
        return Basis.of(self.fitted) if "classes" in self.fitted else None

    def prepare(self, survey: Survey, is_named: bool) -> Prior:
        """List the unknowns of each label: its curve, its personal slopes, and its rate of change per move.

        A curve is a sum of rising and falling ones with positive weights, so that no chance is negative.
        """
        x, features = survey.x, survey.x.shape[1]
        cutoff = x.new_tensor(survey.cutoff if self.cutoff is None else self.cutoff)
        self.fitted = {"centre": x.mean(0), "spread": survey.spread, "cutoff": cutoff}
        terms, columns = torch.eye(TERMS, device="cpu"), [feature_mask([j], x) for j in survey.columns]
        drift = (torch.cat([x, *survey.later]).mean(0) - x.mean(0)).sign() / survey.spread
        size, slope = TERMS + features, 0.35 / max(1, len(columns)) ** 0.5
        found: list[tuple[Unknown, Tensor]] = []  # with the direction of each among the parameters

        def at(start: int, direction: Tensor) -> Tensor:
            return pad(direction.to(x), (start, 2 * (size + features) - start - len(direction)))

        if self.cutoff is not None:  # one effect, which helps above 0 and harms below
            effects = [
                (0.4, terms[STEP]),
                *((slope, pad(own, (TERMS, 0))) for own in columns if self.personal),
            ]
            found += [(Unknown(None, spread), at(size, own) - at(0, own)) for spread, own in effects]
        for label in (0, 1):
            rises, falls, differs, improves = (
                curve_switch(f"{name} {label}", is_named)
                for name in ("outcome rises", "outcome falls", "outcome differs", "improvement")
            )
            for term in (TREND, *BENDS[1:-1], STEP) if self.cutoff is None else ():
                for switch, curve in ((rises, terms[term]), (falls, terms[LEVEL] - terms[term])):
                    found.append(
                        (Unknown(switch, 0.4 if term == TREND else 0.15, low=0), at(label * size, curve))
                    )
            if self.personal and self.cutoff is None:
                found += [(Unknown(differs, slope), at(label * size + TERMS, own)) for own in columns]
            if survey.pilot.any():
                found += [
                    (Unknown(improves, 0.3, low=0), at(2 * size + label * features, own * drift))
                    for own in columns
                ]
        unknowns, directions = zip(*found, strict=True)
        return Prior(unknowns, lambda coordinates: coordinates @ torch.stack(directions).to(coordinates))

    def chances(self, scores: Tensor, x: Tensor, moves: Tensor, member: Tensor, values: Tensor) -> Tensor:
        """Give the (..., n, 2) chances that label 0 turns into 1, and 1 into 0.

        `x` is (..., n, features) where people started, and `moves` how far they went to get these `scores`.
        """
        centre, spread, cutoff = (send(self.fitted[name], x) for name in ("centre", "spread", "cutoff"))
        curves, rates = values.tensor_split([2 * (TERMS + len(centre))], 1)
        curves, slopes = curves.unflatten(1, (2, -1)).tensor_split([TERMS], 2)

        def each(weights: Tensor, inputs: Tensor) -> Tensor:
            return torch.einsum("nlj,...nj->...nl", send(weights, x)[member], inputs)

        chances = each(curves, terms := terms_of(scores - cutoff))
        if slopes.any():
            gate = terms[..., TREND if self.cutoff is None else STEP, None]
            chances = chances + gate * each(slopes, ((x - centre) / spread).clamp(-_FAR_OUT, _FAR_OUT))
        if rates.any():
            chances = 1 - (1 - chances) * (-each(rates.unflatten(1, (2, -1)), moves).relu()).exp()
        return chances.clamp(0, 1)

    def extra_repr(self) -> str:
        return f"cutoff={self.cutoff}, personal={self.personal}"
