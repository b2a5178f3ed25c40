"""The search for the next model, which trusts the modelled response only as far as it has earned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.samples import Sample, subsample
from torchperf.evaluation.predictor import LARGE
from torchperf.learners.response.roughness import Roughness
from torchperf.optim.fitting import minimize_mean, training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.belief import APPROXIMATE
from torchperf.responses.risk import ModelledRisk
from torchperf.responses.rows import spread_of
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search
_WORK, _LEAST_BATCH = 2**22, 512  # weights times rows in a step, which shrinks the batch of a large network
_LARGE_STEPS = 40  # of a large network, which has so few poor minima that it gets no fresh starts either
_LARGE_RATE = 0.4  # its steps are shorter too, since Adam adds noise to every one of its weights
_LONG_HOLD = 12  # from this time step on, a model stays long enough to be worth twice the batch
_ANNEALING = 40  # the time steps after which a search's steps are √2 times shorter
_RESTARTS = {2: 1, 3: 1, 5: 2, 8: 2, 10: 2, 12: 2, 14: 2}  # fresh networks in the search, by batches told
_RETRAINING_STEPS, _RETRAINING_ROWS = 100, 2048  # of the plain refit that joins with them
_PROXIMITY = 1.5  # the price of moving by θ's own length, in deviations of the loss per unexplained shift
_SMOOTHNESS = 0.1  # the price of a unit of `Roughness`, in deviations of the loss
_UNTESTED = 1.5  # the doubt that labels differ falls as this power of the batches told
_BLIND_PER_ERROR = 2.0  # and rises by this much with the family's relative error
_CLEARLY = 2.0  # standard errors
_DOUBT = 0.5  # of the doubt about ψ, which is measured under a prior that rules nothing out
_SHORTER = (1.0, 0.5, 0.2)  # shares of the way to a model, tried until one passes the check
_CHECKED_ROWS = 8192


@dataclass(frozen=True)
class Proposal:
    """After `told` batches over `elapsed` steps, the last of them under the model `out`."""

    risk: ModelledRisk
    space: Space
    out: Tensor
    told: int
    elapsed: int
    effort: float
    supported_norm: float | None
    stream: Callable[[str], torch.Generator]

    def search(self, exploration: float) -> SearchResult:
        """Minimise the lower bound, a minimum over θ and ψ: one step in ψ, then gradient search in θ.

        What the response leaves unexplained shortens the way, as in proximal retraining, and blurs the
        differences between labels, on which an optimiser would otherwise stake the most.
        """
        risk, belief, out = self.risk, self.risk.belief, self.out
        starts = torch.stack([out, self._retrained()]) if self.told in _RESTARTS else out[None]
        shift = exploration * risk.most_hopeful(starts[-1]) if exploration and belief.responds else 0.0
        error = max(0.0, belief.unexplained / max(belief.shift, 1e-12) - APPROXIMATE)
        pool = risk.redrawn(shift, self.told**-_UNTESTED + _BLIND_PER_ERROR * min(1.0, error))
        length = out.square().sum().clamp_min(self.space.scale(out).square().sum() / 16).clamp_min(1e-12)
        deviation, roughness = (
            self._real_losses(out[None]).std(correction=0),
            Roughness(risk.dpr.loss, out, self.supported_norm),
        )
        price, smoothness = _PROXIMITY * error * belief.shift * deviation / length, _SMOOTHNESS * deviation

        def objective(thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
            penalty = price * (thetas - out).square().sum(1) + smoothness * roughness(thetas)
            return risk(thetas, people, steps) + penalty

        rate = training_rate(self.space, out, risk.dpr.is_network) / (1 + self.elapsed / _ANNEALING) ** 0.5
        batch = min(max(_WORK // len(out), _LEAST_BATCH), _BATCH)
        batch *= 4 if not belief.responds else 2 if self.elapsed >= _LONG_HOLD else 1
        search = MultiStart(self._scaled(_STEPS), _RESTARTS.get(self.told, 0), rate, batch)
        if len(out) >= LARGE:
            search = MultiStart(self._scaled(_LARGE_STEPS), 0, _LARGE_RATE * rate, batch, race=False)
        return search.minimize(objective, pool, self.space, starts, self.stream("search"))

    def harmless(self, theta: Tensor) -> Tensor:
        """The model, else the farthest on the way to it that does no harm, else the one that is out."""
        out = self.out
        return next((t for share in _SHORTER if self._is_harmless(t := out.lerp(theta, share))), out)

    def _is_harmless(self, theta: Tensor) -> bool:
        """If the real rows find it clearly worse than the model that is out, the response must explain why.

        It does if the model still gains under draws that the search never saw, net of the doubt about ψ and
        of the family's error in what it adds to the real rows.
        """
        risk, pair = self.risk, torch.stack([self.out, theta])
        excess = self._real_losses(pair).diff(dim=0)[0]
        if excess.mean() <= _CLEARLY * excess.std(correction=0) / len(excess) ** 0.5:
            return True
        if not risk.belief.responds:
            return False
        people = subsample(risk.people, _CHECKED_ROWS, self.stream("check"))
        gain, doubt = -risk(pair, people, None).diff(), risk.deviations(pair).diff().square().mean().sqrt()
        return bool(gain > _DOUBT * doubt + self._error_at(theta) * (gain + excess.mean()))

    def _error_at(self, theta: Tensor) -> float:
        """The family's error holds for moves as long as those seen, and grows in step with longer ones."""
        risk = self.risk
        if not risk.belief.error:
            return 0.0
        spread = spread_of(risk.model.history[0])
        seen = [risk.moves(batch.theta) / spread for batch in risk.samples if batch.theta is not None]
        change = (risk.moves(theta) - risk.moves(self.out)) / spread
        reach = float(change.norm()) / max(1e-12, *(float(moves.norm()) for moves in seen))
        return risk.belief.error * max(1.0, reach)

    def _real_losses(self, thetas: Tensor) -> Tensor:
        return self.risk.dpr.rows(thetas, self._real_rows)

    @cached_property
    def _real_rows(self) -> Sample:
        return self.risk.rows_under(self.out, _CHECKED_ROWS, self.stream("real"))

    def _retrained(self) -> Tensor:
        generator, steps = (
            self.stream("retrain"),
            self._scaled(_RETRAINING_STEPS if len(self.out) < LARGE else _LARGE_STEPS),
        )
        rows = subsample(self._real_rows, _RETRAINING_ROWS, generator)
        return minimize_mean(self.risk.dpr, self.space, self.out, rows, steps, generator)

    def _scaled(self, steps: int) -> int:
        return max(1, round(self.effort * steps))
