"""What the batches show of how people respond, and of how far that account can be trusted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor
from torchperf.evaluation.flat import snapshot
from torchperf.losses import threshold
from torchperf.responses.best import BestResponse
from torchperf.responses.custom import CustomFamily
from torchperf.responses.estimation import Fit, fit_family, overdispersion
from torchperf.responses.family import Family
from torchperf.responses.mobility import MobilityFamily
from torchperf.responses.posterior import Gaussian, Posterior
from torchperf.responses.residuals import Residuals
from torchperf.responses.rows import distinct_labels, feature_mask
from torchperf.responses.simulation import STAND_INS, Batch, Simulation, by_label
from torchperf.responses.strategies import STRATEGIES

_EVIDENCE = 6.0  # the log Bayes factor that a response needs over none: about 400 to 1
_FIRST, _LATEST = 3, 4  # the batches that are matched: the first models differ most, the last matter most
_OPEN_CONTEST = 3  # the batches after which only one other family in turn challenges the best
_HOPELESS = 40.0  # in χ², how far behind the best a family's fit is given up
_CHECKED_ROWS = 8192  # of each sample, for the legal values


class Belief(NamedTuple):
    """Plain values and tensors alone, so that it can be stored."""

    responds: bool  # whether the evidence supports any response
    family: int  # the most probable one
    guesses: tuple[Tensor, ...]  # ψ of each family
    deviation: Tensor  # of the most probable family's ψ
    doubt: tuple[Tensor, ...]  # a `Gaussian` over that ψ, from the data alone
    origins: Sample  # the stand-ins for the population that all this was simulated on
    shares: tuple[float, ...] = (1.0,)  # of the rows of the history and each batch that still count
    misfit: tuple[float, ...] = (0.0,)  # above 1 for a feature that the response does not explain
    shift: float = 0.0  # the length of a typical batch's, in standard deviations
    unexplained: float = 0.0  # the length of what the response leaves of that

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
    def fits(self) -> bool:
        return max(self.misfit) <= 1


class ResponseModel:
    """A user's response, bound to a predictor and a history. It does not change."""

    def __init__(self, response: nn.Module, loss: nn.Module, history: Sample, theta: Tensor) -> None:
        if not isinstance(response, nn.Module):
            raise InputError(f"The response must be a module with forward(x, y, score), not {response!r}.")
        self.predictor = predictor = Predictor(loss)
        self.labels = distinct_labels(history[1])
        stated = response if isinstance(response, BestResponse) else BestResponse()
        self.wants, self.cutoff = stated.wants, threshold(loss) if stated.cutoff is None else stated.cutoff
        self.history = shuffled(subsample(history, _CHECKED_ROWS, stream(0, "history")), stream(0, "order"))
        self._response = snapshot(response)
        self._custom = (
            None if type(response) is BestResponse else CustomFamily(response, predictor, history, theta)
        )

    def families(self, batches: Sequence[Batch]) -> list[Family]:
        """The accounts of the response that compete."""
        if self._custom:
            return [self._custom]
        response, x = self._response, self.history[0]
        assert isinstance(response, BestResponse)
        seen = [subsample(z, _CHECKED_ROWS, stream(0, "legal"))[0] for _, z in _matched(batches)]
        legal = response.stated(x)
        legal = legal.narrowed(x, seen, feature_mask(response.features, x)) if seen else legal
        return [MobilityFamily(response, aim, x, self.labels, legal, self.cutoff) for aim in STRATEGIES]

    def prior(self) -> Belief:
        first, *_ = families = self.families([])
        guesses, doubt = tuple(each.first_guess for each in families), (first.first_guess, first.reach.diag())
        return Belief(
            False, 0, guesses, first.prior.spread, doubt, self.sampled(self.history, stream(0, "origins"))
        )

    def sampled(self, origins: Sample, generator: torch.Generator) -> Sample:
        """Enough rows (x₀, y) of each label to stand in for them all."""
        return concatenate(by_label(shuffled(origins, generator), self.labels, STAND_INS, generator))

    def updated(
        self, belief: Belief, history: Sample, batches: Sequence[Batch], origins: Sample, told: int, seed: int
    ) -> Belief:
        """After `told` batches in all, of which these are the latest."""
        families, matched = self.families(batches), _matched(batches)
        simulation = Simulation(self.predictor, history, matched, origins, self.labels, stream(seed, "rows"))
        moments, others = simulation.moments, [i for i in range(len(families)) if i != belief.family]
        if told > _OPEN_CONTEST and others:
            others = [others[told % len(others)]]
        fits: dict[int, Fit] = {}
        for index in (belief.family, *others):
            start = families[index].first_guess
            if belief.responds:  # a challenger takes all that it can from the best so far
                start = families[index].adopted(
                    belief.guesses[index].cpu(), fits.get(belief.family, belief).estimate
                )
            to_beat = min((fit.misfit + _HOPELESS for fit in fits.values()), default=math.inf)
            fits[index] = fit_family(families[index], simulation, start, to_beat)

        noise = overdispersion(min(fit.misfit for fit in fits.values()), moments.freedom)
        evidence = {
            i: families[i].log_odds - f.misfit / noise / 2 - f.posterior.surprise for i, f in fits.items()
        }
        chosen = max(evidence, key=evidence.__getitem__)
        shifts = moments.observed - moments.unmoved
        responds = (
            evidence[chosen]
            > _EVIDENCE - float(moments.whitened(shifts[..., None]).square().sum()) / noise / 2
        )
        chosen = chosen if responds or 0 not in fits else 0
        residuals = Residuals(moments, fits[chosen].gaps if responds else shifts)
        shares = residuals.shares([len(z[0]) for z in (history, *(z for _, z in matched))])
        skipped = len(batches) - len(matched)  # which count as the next that was matched
        return Belief(
            responds,
            chosen,
            tuple(fits[i].estimate if i in fits else guess for i, guess in enumerate(belief.guesses)),
            fits[chosen].posterior.deviation,
            tuple(fits[chosen].doubt),
            origins,
            (*shares[: 1 + _FIRST], *shares[1 + _FIRST : 2 + _FIRST] * skipped, *shares[1 + _FIRST :]),
            tuple(residuals.misfit().tolist()),
            *residuals.sizes(),
        )


def _matched(batches: Sequence[Batch]) -> list[Batch]:
    return [*batches[:_FIRST], *batches[_FIRST:][-_LATEST:]]
