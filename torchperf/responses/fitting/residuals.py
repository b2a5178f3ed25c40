"""What a fitted response leaves unexplained, and what follows for the trust put in it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchperf.responses.fitting.moments import Moments

_CHANCE = 2.0  # the χ² per summary that noise alone stays below
_ALARM = 9.0  # for one feature of one label in one batch, since there are many and their tails are heavy
_WEIGHTS_PER_FEATURE = 5.0  # that a network in effect fits
_HARMLESS = 0.1  # in standard deviations, an error in a feature that is not worth a warning


class Residuals:
    """`residuals` are (G, 1 + S, M): the observed summaries less the simulated ones. Some features may be
    `ignored`.
    """

    def __init__(self, moments: Moments, residuals: Tensor, ignored: Sequence[int] = ()) -> None:
        self._counts = torch.ones(residuals.shape[-1], dtype=torch.bool, device="cpu")
        self._counts[moments.of_features].view(-1, moments.bins)[list(ignored)] = False
        self._moments, self._residuals = moments, residuals * self._counts
        self._own = (moments.centred(residuals[..., None])[..., 0] * self._counts)[..., moments.of_features]
        self._noise = (moments.variances * moments.usable[..., None])[..., moments.of_features]

    def misfit(self) -> Tensor:
        """(1 + S, features) above 1 where a batch is off by more than chance, and by enough to matter."""
        squares, noise = (
            part.unflatten(2, (-1, self._moments.bins)).mean(3) for part in (self._own**2, self._noise)
        )
        return (squares / (_ALARM * noise + _HARMLESS**2)).amax(0)

    def sizes(self) -> tuple[float, float]:
        """In standard deviations, the length of a batch's shift, and of what is unexplained beyond noise."""
        moments = self._moments
        shifts = ((moments.shifts - moments.shifts[:, :1]) * moments.usable[..., None] * self._counts)[
            ..., moments.of_features
        ]
        excess = (self._own.square() - _ALARM * self._noise).clamp_min(0)
        count = moments.bins * max(1, int(moments.usable[:, 1:].sum()))
        return math.sqrt(float(shifts.square().sum()) / count), math.sqrt(float(excess.sum()) / count)

    def shares(self, rows: Sequence[int]) -> list[float]:
        """How much of each sample's `rows` still counts.

        A sample that, with the response allowed for, differs from the latest by δ standard deviations says
        as much about the present means as 1 / (1 / rows + δ²) rows would. A network has more to learn than
        the means, so to it the rows are worth more.
        """
        moments, columns = self._moments, self._moments.of_features
        residuals = (self._residuals - self._residuals[:, -1:])[..., columns]
        covariances = (moments.covariances + moments.covariances[:, -1:])[..., columns, columns]
        usable = moments.usable & moments.usable[:, -1:]
        statistics = (torch.linalg.solve(covariances, residuals) * residuals).mean(2)
        biases = usable * residuals.square().mean(2) * (1 - _CHANCE / statistics.clamp_min(_CHANCE))
        return (
            1
            / (
                1
                + residuals.new_tensor(rows)
                / _WEIGHTS_PER_FEATURE
                * biases.sum(0)
                / usable.sum(0).clamp_min(1)
            )
        ).tolist()
