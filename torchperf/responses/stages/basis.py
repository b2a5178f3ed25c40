"""The features φ in which an outcome is linear: y = y₀ + μᵀφ(x₀, x, a), for a row that gets the action a.

An action is the row's own prediction or price. A target is a number to predict, or the log-odds of a class.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchperf.core.devices import send
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import switch
from torchperf.responses.rows import FAR_OUT, group_of

KNOTS, BUMPS = 5, 13  # over the range of an action, and over ±3 standard deviations of a column


class Basis(NamedTuple):
    """Its tensors are on the CPU."""

    columns: Tensor  # (C,) of x, on which the outcome may depend
    scales: Tensor  # (2, C) their centres and units
    moving: Tensor  # (M,) the places, among those columns, of the ones that people move
    action_scales: Tensor  # (2, actions) centres and units
    tried: Tensor  # (2, actions) the ends of their range in the log, in those units
    cutoff: Tensor  # (1,) if all that acts is whether the score exceeds it; otherwise empty
    classes: Tensor  # none if the label is a number
    size: Tensor  # () of a typical target

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "Basis":
        return cls(*(tensors[name] for name in cls._fields))

    def targets(self, y: Tensor) -> Tensor:
        """Give (n, targets): numbers as they are, or the indicators of all classes but the first of two."""
        if not (count := len(self.classes)):
            return y.reshape(len(y), -1)
        return one_hot(group_of(y, self.classes.tolist()), count)[:, int(count == 2) :]

    def actions(self, outputs: Tensor) -> Tensor:
        """Standardise a model's (..., outputs) as (..., actions). Those of several classes are chances."""
        if len(self.cutoff):
            return switch(log_odds(outputs)[..., None] - send(self.cutoff, outputs))
        centre, unit = send(self.action_scales, outputs)
        if len(centre) == 1:
            return (log_odds(outputs)[..., None] - centre) / unit
        return ((outputs.softmax(-1) if len(self.classes) else outputs) - centre) / unit

    def untried(self, outputs: Tensor) -> Tensor:
        """Give the (...) squared distance of actions from those that were tried, in twice a typical one."""
        (centre, unit), actions = send(self.action_scales, outputs), self.actions(outputs)
        beyond = (actions - actions.clamp(*send(self.tried, outputs))) * unit / centre.hypot(unit)
        return (beyond / 2).square().mean(-1)

    def of_rows(self, x: Tensor) -> Tensor:
        """Give the (..., features) of the outcome where no model is deployed."""
        return torch.cat([torch.ones_like(x[..., :1]), _curves(self._standardised(x))], -1)

    def of_actions(self, x: Tensor, actions: Tensor) -> Tensor:
        """Give (..., features): bends in the actions, and then their level and slopes for each trait of x."""
        products = self._of_traits(x)[..., None] * _level_and_slopes(actions)[..., None, :]
        return torch.cat([self._bends(actions), products.flatten(-2)], -1)

    def of_places(self, x: Tensor) -> Tensor:
        """Give (..., features) whose change, as a row moves, changes its outcome."""
        return _curves(self._standardised(x).index_select(-1, send(self.moving, x)))

    def effects(self, origin: Tensor, x: Tensor, outputs: Tensor, member: Tensor, values: Tensor) -> Tensor:
        """Give the (..., n, targets) μᵀφ of people who went from (n, features) rows to x, and got `outputs`.

        `values` are each member's weights on the features of rows, of actions and of places, for each target.
        """
        actions, traits, places = self.actions(outputs), self._of_traits(origin), self.of_places(origin)
        bends, slopes = self._bends(actions), _level_and_slopes(actions)
        sizes = [bends.shape[-1], traits.shape[-1] * slopes.shape[-1], places.shape[-1]]
        weights = self._weights(values, x, sum(sizes))[:, -sum(sizes) :]
        on_bends, on_traits, on_places = weights.split(sizes, 1)
        personal = _by_member(traits, on_traits.reshape(len(values), traits.shape[-1], -1), member)
        effects = (slopes[..., None] * personal.unflatten(-1, (slopes.shape[-1], -1))).sum(-2)
        features = torch.cat([bends, self.of_places(x) - places], -1)
        return effects + _by_member(features, torch.cat([on_bends, on_places], 1), member)

    def chances(self, origin: Tensor, effects: Tensor, member: Tensor, values: Tensor) -> Tensor:
        """Give the (..., n, classes) chances of people with (n, features) rows, under these `effects`."""
        rows, weights = self.of_rows(origin), send(values, origin).unflatten(1, (-1, effects.shape[-1]))
        chances = (_by_member(rows, weights[:, : rows.shape[-1]], member) + effects).sigmoid()
        if len(self.classes) == 2:
            return torch.cat([1 - chances, chances], -1)
        return chances / chances.sum(-1, keepdim=True).clamp_min(1e-12)

    def _bends(self, actions: Tensor) -> Tensor:
        """Give smooth steps among the actions that were tried. Beyond those, an effect goes on straight."""
        low, high = send(self.tried, actions)
        knots = torch.linspace(0, 1, KNOTS, device=actions.device, dtype=actions.dtype)
        shares = ((actions - low) / (high - low).clamp_min(1.0))[..., None]
        return (KNOTS * (shares - knots)).sigmoid().flatten(-2)

    def _weights(self, values: Tensor, like: Tensor, others: int) -> Tensor:
        """Reshape weights to (members, features, targets), with so many `others` beside those of rows."""
        return send(values, like).unflatten(1, (1 + len(self.columns) * (1 + BUMPS) + others, -1))

    def _of_traits(self, x: Tensor) -> Tensor:
        """Give (..., 1 + 2C) features: a constant, and then each column as it is and squashed."""
        values = self._standardised(x)
        return torch.cat(
            [torch.ones_like(x[..., :1]), torch.stack([values, values.tanh()], -1).flatten(-2)], -1
        )

    def _standardised(self, x: Tensor) -> Tensor:
        centre, unit = send(self.scales, x)
        return ((x.index_select(-1, send(self.columns, x)) - centre) / unit).clamp(-FAR_OUT, FAR_OUT)


def _curves(values: Tensor) -> Tensor:
    """Give each value itself, and then Gaussian bumps in it."""
    centres = torch.linspace(-3, 3, BUMPS, device=values.device, dtype=values.dtype)
    bumps = (-3 * (values[..., None] - centres).square()).clamp_min(-30).exp()
    return torch.cat([values[..., None], bumps], -1).flatten(-2)


def _level_and_slopes(actions: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(actions[..., :1]), actions], -1)


def _by_member(features: Tensor, weights: Tensor, member: Tensor) -> Tensor:
    """Multiply (..., n, features) by the (members, features, targets) weights of each person's member."""
    products = torch.einsum("...p,mpt->...mt", features, weights)
    return (products * one_hot(member, len(weights)).to(features)[..., None]).sum(-2)
