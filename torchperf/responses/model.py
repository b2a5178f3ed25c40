"""A user's response, bound to a predictor and a history."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor
from torchperf.evaluation.flat import snapshot
from torchperf.losses import threshold
from torchperf.responses.batches import Batch
from torchperf.responses.belief import Belief
from torchperf.responses.best import BestResponse
from torchperf.responses.custom import CustomFamily
from torchperf.responses.family import Family
from torchperf.responses.mobility import MobilityFamily
from torchperf.responses.prevalence import Prevalence
from torchperf.responses.rows import distinct_labels, feature_mask
from torchperf.responses.simulation import STAND_INS, by_label
from torchperf.responses.strategies import STRATEGIES

_FIRST, _LATEST = 3, 4  # the batches that are matched: the first models differ most, the last matter most
_CHECKED_ROWS = 8192  # of each sample, for the legal values


class ResponseModel:
    """It does not change."""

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

    def families(self, samples: Sequence[Batch]) -> list[Family]:
        """The accounts of the response that compete."""
        if self._custom:
            return [self._custom]
        response, x = self._response, self.history[0]
        assert isinstance(response, BestResponse)
        batches = [samples[index].z for index in matched(len(samples))[1:]]
        seen = [subsample(z, _CHECKED_ROWS, stream(0, "legal"))[0] for z in batches]
        legal = response.stated(x)
        legal = legal.narrowed(x, seen, feature_mask(response.features, x)) if seen else legal
        return [MobilityFamily(response, aim, x, self.labels, legal, self.cutoff) for aim in STRATEGIES]

    def prior(self, samples: Sequence[Batch]) -> Belief:
        """Given only the history."""
        first, *_ = families = self.families([])
        guesses, doubt = tuple(each.first_guess for each in families), (first.first_guess, first.reach.diag())
        origins = self.sampled(self.history, stream(0, "origins"))
        shares = Prevalence.steady(self.history[1], self.labels)
        return Belief(
            False, 0, guesses, first.prior.spread, doubt, origins, tuple(shares), (1.0,) * len(samples)
        )

    def sampled(self, origins: Sample, generator: torch.Generator) -> Sample:
        """Enough rows (x₀, y) of each label to stand in for them all."""
        return concatenate(by_label(shuffled(origins, generator), self.labels, STAND_INS, generator))


def matched(samples: int) -> list[int]:
    """Which of so many samples a response is fitted to. The first is the history."""
    return [*range(samples)[: 1 + _FIRST], *range(samples)[1 + _FIRST :][-_LATEST:]]
