"""Gaming on hundreds of features, in a time that grows only in proportion to them.

People who climb the score end at x = x₀ − b ⊙ ∇f(x). So within a label, each feature's mean over the batches
is a line in its own mean gradient. One feature says little, and empirical Bayes pools what all of them say.
Tensors are float64 on the CPU, and in standard deviations of each feature.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample, take
from torchperf.responses.fitting.belief import Belief
from torchperf.responses.fitting.changes import CHANGED
from torchperf.responses.fitting.families.gradients import GradientFamily
from torchperf.responses.fitting.families.mobility import HABITS, IDLE, UNEQUAL
from torchperf.responses.fitting.log import CHECKED_ROWS, Log, times_of
from torchperf.responses.fitting.prevalence import prevalence
from torchperf.responses.rows import group_of, is_flag

_WIDE = 160  # mobilities, of all labels together
_WIDE_WITH_FLAGS = 800  # more, since only the other accounts know categories
_LADDER = (0.0, *(1.25**rung / 16 for rung in range(36)))  # the mobilities that a feature may have
_SWEEPS = 60  # of EM, for the share of features on each rung
_PARTED = 8.0  # the log likelihood that it takes to show that the labels differ
_EVIDENT = 4.5  # standard errors
_ALARM, _HARMLESS = 30.0, 0.1  # a residual's χ² and its size, both of which a misfit exceeds
_FEWEST_ROWS = 8  # of a label in a batch
_WEIGHTS_PER_FEATURE = 5.0  # as in `Residuals.shares`


def is_wide(log: Log) -> bool:
    """Images always are, since the other accounts are of people who edit the columns of a table."""
    x, labels = log.history[0], max(1, len(log.labels))
    return (
        bool(log.shape) or labels * int((~is_flag(x)).sum()) > _WIDE or labels * x.shape[1] > _WIDE_WITH_FLAGS
    )


class _Means(NamedTuple):
    """Of G groups of rows in each of S batches."""

    rows: Tensor  # (G, S, 1), and 0 where there are too few
    values: Tensor  # (G, S, features)
    pulls: Tensor  # the same of the gradient, in the direction that people want
    noise: Tensor  # (G, 1, features) the variance of one row

    def centred(self, means: Tensor) -> Tensor:
        return means - (self.rows * means).sum(1, keepdim=True) / self.rows.sum(1, keepdim=True).clamp_min(1)


class WideFamily(GradientFamily):
    """People climb the score, with one mean mobility for each label and feature, and have no other habits."""

    @cached_property
    def _units(self) -> Tensor:
        """(features,) standard deviations. An image's pixels share one, as those at its edge barely vary."""
        spread = self._log.spread
        return self._log.history[0].var(0).mean().sqrt().expand_as(spread) if self._log.shape else spread

    def _ties(self, may_lag: bool) -> tuple[Tensor, Tensor]:
        return self._deviations[:0], self._deviations[:0]

    def belief(self, earlier: Belief, origins: Sample) -> Belief:
        log, labels = self._log, self._shape[0]
        is_labelled = all(each.selection.is_complete for each in log.batches)
        means, samples = self._means(log.labels if is_labelled else [])
        values, pulls, weights = (
            means.centred(means.values),
            means.centred(means.pulls),
            means.rows / means.noise,
        )
        movable = self.prior.spread[: self._shape[1]] > 0
        precision, pull = ((weights * pulls * each).sum(1) * movable for each in (pulls, values))
        mobility, error = _pooled(precision, pull)
        scores = (
            (pull.sum(0) / precision.sum(0).clamp_min(1e-12).sqrt()).max(),
            _overall(means, samples, movable),
        )
        responds = bool(max(scores) > _EVIDENT)
        residuals = (values - responds * mobility[:, None] * pulls) * means.rows.sign()
        chance = 1 / weights.clamp_min(1e-12)
        misfit = (residuals.square() / (_ALARM * chance + _HARMLESS**2)).amax(0)
        drifted = (
            ((residuals - residuals[:, -1:]).square() - 2 * (chance + chance[:, -1:]))
            .mean((0, 2))
            .clamp_min(0)
        )
        count = means.rows.sign().sum().clamp_min(1)

        def psi(values: Tensor) -> Tensor:
            return pad(
                (values.expand(labels, -1) * movable * self._units.cpu().square()).flatten(), (0, len(HABITS))
            )

        estimate, still = (
            psi(mobility),
            torch.zeros(len(log.batches), labels, 1, dtype=torch.float64, device="cpu"),
        )
        estimate[IDLE:] = self.prior.centre[IDLE:]
        shares = earlier.prevalence
        if is_labelled:
            shares = prevalence(log.batches, log.labels, 1 + still[..., 0], still, 1 + still[0, 0], log.now)
        return Belief(
            responds,
            0,
            (estimate,),
            (estimate, psi(error)),
            origins,
            tuple(shares),
            tuple((1 / (1 + means.rows.sum((0, 2)) / _WEIGHTS_PER_FEATURE * drifted)).tolist()),
            tuple(misfit.amax(0).tolist()),
            float(((values * means.rows.sign()).square().sum() / count).sqrt()),
            float(((residuals.square() - _ALARM * chance).clamp_min(0).sum() / count).sqrt()),
            changed=tuple(
                ((weights * values.square()).sum(1).amax(0) - len(log.batches) > 2 * CHANGED**2).tolist()
            ),
            separation=tuple(_separation(means, times_of(log.batches)).tolist()),
        )

    def _means(self, labels: list[float]) -> tuple[_Means, Tensor]:
        """With some rows, less their group's mean in their batch."""
        log, found, centred = self._log, [], []
        for batch in log.batches:
            z = subsample(batch.z, CHECKED_ROWS * (not batch.selection.truncated), stream(0, "wide"))
            pull = (
                -self._sign * batch.score.among(z).with_gradient(z[0])[1]
                if batch.score and len(z[0])
                else 0 * z[0]
            )
            group = group_of(z[1], labels).cpu()
            members = (group == torch.arange(max(1, len(labels)), device="cpu")[:, None]).float()
            rows = members.sum(1, keepdim=True)
            x, pull = (part.cpu().float() for part in (z[0] / self._units, pull.nan_to_num() * self._units))
            found.append(
                [rows * (rows >= _FEWEST_ROWS), *(members @ each / rows.clamp_min(1) for each in (x, pull))]
            )
            centred.append(take((x - found[-1][1][group], group), slice(CHECKED_ROWS // len(log.batches))))
        x, group = map(torch.cat, zip(*centred, strict=True))
        members = (group == torch.arange(max(1, len(labels)), device="cpu")[:, None]).float()
        noise = (members @ x.square() + 1) / (members.sum(1, keepdim=True) + 1)
        counts, values, pulls = (torch.stack(each, 1).double() for each in zip(*found, strict=True))
        return _Means(counts, values, pulls, noise[:, None].double()), x.double()


def _pooled(precision: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """(G, features) posterior means and errors, under the likeliest prior and ratio of the labels' ease."""
    ladder, own = (
        precision.new_tensor(_LADDER),
        torch.eye(len(precision), dtype=precision.dtype, device="cpu"),
    )
    eases = [
        own.sum(0),
        *(each + ease * (1 - each) for each in own[: len(own) * (len(own) > 1)] for ease in (0, *UNEQUAL)),
    ]
    best = None
    for index, ease in enumerate(eases):
        logs = (ease @ pull)[:, None] * ladder - (ease.square() @ precision)[:, None] * ladder.square() / 2
        likelihoods, shares = (logs - logs.amax(1, keepdim=True)).exp() + 1e-300, 1 / (1 + ladder) ** 2
        for _ in range(_SWEEPS):
            totals = likelihoods @ shares
            shares = shares * (likelihoods.T @ (1 / totals)) / len(totals)
        evidence = float((totals.log() + logs.amax(1)).sum()) - _PARTED * (index > 0)
        if best is None or evidence > best[0]:
            best = (evidence, ease, likelihoods * shares / (likelihoods @ shares)[:, None])
    assert best is not None
    _, ease, posterior = best
    mean = posterior @ ladder
    return ease[:, None] * mean, ease.clamp_min(UNEQUAL[0])[:, None] * (
        posterior @ ladder.square() - mean**2
    ).clamp_min(0).sqrt()


def _overall(means: _Means, samples: Tensor, movable: Tensor) -> Tensor:
    """In standard errors, the move along the gradient over all features, however those are correlated."""
    directions = means.rows * means.centred(means.pulls) / means.noise * movable
    variances = (directions @ samples.T).square().mean(2) / means.rows[..., 0].clamp_min(1)
    along, variances = (directions * means.values).sum((1, 2)), variances.sum(1).clamp_min(1e-24)
    return (along / variances.sqrt()).max().maximum(along.sum() / variances.sum().sqrt())


def _separation(means: _Means, times: Tensor) -> Tensor:
    """(features,) in standard errors, the move that another history and a trend in time cannot explain."""
    roots = means.rows.sqrt()
    drifts = roots * torch.stack([torch.ones_like(times), times.sign(), times / times.max().clamp_min(1)], 1)
    values, pulls = (
        own - drifts @ (torch.linalg.pinv(drifts) @ own)
        for own in (roots * means.values, roots * means.pulls)
    )
    return (
        (pulls * values).sum(1) / (pulls.square().sum(1) * means.noise[:, 0]).clamp_min(1e-12).sqrt()
    ).amax(0)
