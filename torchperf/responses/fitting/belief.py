"""What the batches show of how people respond and drift, and of how far that account can be trusted."""

from typing import Any, NamedTuple

from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.responses.fitting.posterior import Gaussian
from torchperf.responses.fitting.prevalence import Prevalence

LEAST_ERROR = 0.1  # the share of a modelled move that even the right family may get wrong


class Belief(NamedTuple):
    """Plain values and tensors alone, so that it can be stored."""

    responds: bool  # whether the evidence supports any response
    family: int  # the most probable one
    guesses: tuple[Tensor, ...]  # ψ of each family
    gaussian: tuple[Tensor, ...]  # a `Gaussian` over the most probable one's ψ, from the data alone
    origins: Sample  # the rows, before any response, that the particles were taken from
    label_shares: tuple[Any, ...]  # a `Prevalence`
    shares: tuple[float, ...]  # of the rows of the history and each batch that still count
    misfit: tuple[float, ...] = (0.0,)  # above 1 for a feature that the response does not explain
    shift: float = 0.0  # the length of a typical batch's, in standard deviations
    unexplained: float = 0.0  # the length of what the response leaves of that
    drift: Tensor | None = None  # (samples, labels, features) what brings the rows of each to the present
    changed: tuple[bool, ...] = ()  # whether each feature has changed, for whatever cause
    separation: tuple[float, ...] = ()  # in standard errors, how clearly each follows the model and not time
    latest_misfit: float | None = None  # the largest under the last model; None if only the others are known
    label_separation: tuple[tuple[float, ...], ...] = ()  # the separation within each label, if it is known

    @property
    def error(self) -> float:
        """The share of a modelled move that may be wrong. A misfit adds to it, as a search seeks errors.

        Only the latest does, since the search stays near the latest model.
        """
        misfit = max(self.misfit) if self.latest_misfit is None else self.latest_misfit
        return min(1.0, self.unexplained / max(self.shift, 1e-12) * max(1.0, misfit))

    @property
    def excess_error(self) -> float:
        return max(0.0, self.error - LEAST_ERROR)

    @property
    def estimate(self) -> Tensor:
        """ψ of the most probable family."""
        return self.guesses[self.family].cpu()

    @property
    def is_fitted(self) -> bool:
        """Whether any batch has gone into it, and not the history alone."""
        return bool(self.shift or self.changed)

    @property
    def uncertainty(self) -> Gaussian:
        return Gaussian(*(part.cpu() for part in self.gaussian))

    @property
    def prevalence(self) -> Prevalence:
        parts: list[Any] = [part.cpu() if isinstance(part, Tensor) else part for part in self.label_shares]
        return Prevalence(*parts)

    @property
    def is_steady(self) -> bool:
        """Whether earlier rows speak of the present population as they are."""
        return self.drift is None and not self.prevalence.has_changed

    @property
    def fits(self) -> bool:
        return max(self.misfit) <= 1
