"""What the batches show of how people respond and drift, and of how far that account can be trusted."""

from typing import Any, NamedTuple

from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.responses.posterior import Gaussian, Posterior
from torchperf.responses.prevalence import Prevalence

APPROXIMATE = 0.1  # the relative error of a modelled move that even the right family leaves


class Belief(NamedTuple):
    """Plain values and tensors alone, so that it can be stored."""

    responds: bool  # whether the evidence supports any response
    family: int  # the most probable one
    guesses: tuple[Tensor, ...]  # ψ of each family
    deviation: Tensor  # of the most probable family's ψ
    doubt: tuple[Tensor, ...]  # a `Gaussian` over that ψ, from the data alone
    origins: Sample  # the stand-ins for the population that all this was simulated on
    label_shares: tuple[Any, ...]  # a `Prevalence`
    shares: tuple[float, ...]  # of the rows of the history and each batch that still count
    misfit: tuple[float, ...] = (0.0,)  # above 1 for a feature that the response does not explain
    shift: float = 0.0  # the length of a typical batch's, in standard deviations
    unexplained: float = 0.0  # the length of what the response leaves of that
    drift: Tensor | None = None  # (samples, labels, features) what brings the rows of each to the present
    changed: tuple[bool, ...] = ()  # whether each feature has changed, for whatever cause
    separation: tuple[float, ...] = ()  # in standard errors, how clearly each follows the model and not time

    @property
    def error(self) -> float:
        """Of a modelled move, relative to its size."""
        return min(1.0, self.unexplained / max(self.shift, 1e-12))

    @property
    def estimate(self) -> Tensor:
        return self.guesses[self.family].cpu()

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.estimate, self.deviation.cpu(), 0.0)

    @property
    def uncertainty(self) -> Gaussian:
        return Gaussian(*(part.cpu() for part in self.doubt))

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
