"""Presence: who comes follows the score, or how well the model serves them."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.errors import InputError
from torchperf.responses.rows import MOST_LABELS, feature_mask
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


class Participation(CurveStage):
    """Model self-selection: weight people by how likely they are to come.

    In each group, the log of a person's weight is a smooth curve in their score, plus a multiple of how
    accurately the model serves that group. The report's `effects` give each group's share.

    Args:
        by: what the groups are: each "label"; "score" for one group of all; or the number of a column of x
            that takes a few values.
    """

    def __init__(self, by: Literal["label", "score"] | int = "label") -> None:
        super().__init__()
        if by not in ("label", "score") and (type(by) is not int or by < 0):
            raise InputError(f"by must be 'label', 'score' or the number of a column of x, not {by!r}.")
        self.by = by

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        """Give weighted rows (x, y, weights)."""
        return Stages(None, None, self)(x, y, score)

    def prepare(self, survey: Survey, is_named: bool) -> Prior:
        """List the unknowns: each group's curve, and then the slope in its accuracy."""
        x, labels = survey.x, survey.labels
        if isinstance(self.by, int):
            feature_mask([self.by], x)
            if len(groups := x[:, self.by].unique()) > MOST_LABELS:
                raise InputError(f"Column {self.by} has {len(groups):,} values, too many to be groups.")
        else:
            groups = x.new_tensor((self.by == "label" and labels) or [0])
        self.fitted = {"groups": groups, "cutoff": x.new_tensor(survey.cutoff)}
        unknowns = {}  # by their place among the parameters
        for group in range(len(groups)):
            if group and is_named:  # otherwise a constant change in a group's share is drift
                unknowns[group * TERMS + LEVEL] = Unknown(
                    curve_switch(f"presence level {group}", is_named), 0.7
                )
            for term in (TREND, *BENDS[1:-1], STEP) if len(labels) <= 2 else ():
                switch = curve_switch(f"presence {group}", is_named)
                unknowns[group * TERMS + term] = Unknown(switch, 1.2 if term == TREND else 0.3)
        if labels and len(groups) > 1:
            unknowns[len(groups) * TERMS] = Unknown(curve_switch("presence by accuracy", is_named), 2.0)
        places = torch.eye(len(groups) * TERMS + 1, device="cpu")[[*unknowns]]
        return Prior([*unknowns.values()], lambda coordinates: coordinates @ places.to(coordinates))

    def weights(
        self, scores: Tensor, accuracies: Tensor, group: Tensor, member: Tensor, values: Tensor
    ) -> Tensor:
        """Give the (K, options, n) weights of these (options, n) groups, at (K, groups) accuracies."""
        values = send(values, scores)
        curves = values[:, :-1].unflatten(1, (-1, TERMS))[member.expand_as(group), group]
        logs = (terms_of(scores - send(self.fitted["cutoff"], scores)) * curves).sum(-1)
        return (logs + values[:, -1][member] * accuracies[:, group]).exp()

    def accuracies(self, outputs: Tensor, y: Tensor, group: Tensor) -> Tensor:
        """Give each group's (K, groups) accuracy less their mean, with a smooth gradient."""
        if outputs.shape[-1] == 1:
            outputs = torch.cat([torch.zeros_like(outputs), outputs], -1)
        index = (
            y.reshape(len(y), -1)[:, :1].long().clamp(0, outputs.shape[-1] - 1).expand(len(outputs), -1, -1)
        )
        chance = outputs.softmax(-1).gather(-1, index)[..., 0]
        hits = (outputs.argmax(-1) == index[..., 0]) + (chance - chance.detach())
        members = (group[:, None] == torch.arange(len(self.fitted["groups"]), device=group.device)).to(hits)
        accuracies = (hits @ members + 1e-3) / (members.sum(0) + 1e-3)
        return accuracies - accuracies.mean(-1, keepdim=True)

    def group_of(self, x: Tensor, y: Tensor) -> Tensor:
        """Give the (n,) index of each row's nearest group."""
        values = x[:, self.by] if isinstance(self.by, int) else y.reshape(len(y), -1)[:, 0]
        return (values[:, None] - send(self.fitted["groups"], x)).abs().argmin(1)

    def extra_repr(self) -> str:
        return f"by={self.by!r}"
