"""Fitting sways by likelihood. Each row is asked which label it has, and under which model it came.

The label's chance where no model is out is a logistic regression, fitted along with the effects. Which model
a row came under tells how presence follows the score, with no model of the population (Vardi 1985). Tensors
are float64 on the CPU.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, softplus

from torchperf.responses.fitting.posterior import Gaussian
from torchperf.responses.rows import spread_of
from torchperf.responses.sways.form import Leanings, terms_of
from torchperf.responses.sways.modules import Outcome, Participation, Prior, Sway

_ROUNDS, _HALVINGS, _ACTIVE_SETS = 30, 8, 5  # of the ascent at most, and within one of its steps
_SETTLED = 0.02  # in log likelihood, a gain from which another round is not worth its time
_CONVICTION = 0.1  # the prior's say in the size of a block of unknowns, where each that the rows fix has 1
_VAGUE, _SCORES, _LINES, _BENDS = 3.0, 0.5, 1.0, 0.3  # spreads in the log-odds: see `_controls`
_MOST_BENT = 32  # features, beyond which their squares are left out
_EDGE = 0.01  # the width over which a chance is bent to stay between 0 and 1
_FAR_OUT = 4.0  # standard deviations, or log-odds


class Rows(NamedTuple):
    """People with a known label, before they moved, and what each of B models would make of them."""

    x: Tensor
    y: Tensor  # (n,)
    batch: Tensor  # (n,) the one that they came in
    scores: Tensor  # (n, B)


class SwayFit:
    """`has_model` is (B,), and `accuracies` are (B, groups) as `accuracies_of` gives them.

    ψ is the unknowns of each sway, then those of the label's base chance, and then each batch's size.
    """

    def __init__(
        self,
        sways: Sequence[Sway],
        priors: Sequence[Prior],
        rows: Rows,
        has_model: Tensor,
        accuracies: Tensor,
    ) -> None:
        self._sways, self._has_model, self._accuracies = sways, has_model, accuracies
        self._turns = any(isinstance(each, Outcome) for each in sways)
        self._weighs = any(isinstance(each, Participation) for each in sways)
        self._centre, self._spread = rows.x.mean(0), spread_of(rows.x)
        self._sizes = (rows.batch.bincount(minlength=len(has_model)) / len(rows.batch)).to(rows.x)
        vague = _VAGUE * self._sizes.new_ones(len(has_model) * self._weighs)
        priors = [*priors, self._controls(rows)[1], Prior(vague, torch.zeros_like(vague).long())]
        self._lengths = [len(each.spreads) for each in priors]
        numbered = torch.cat([each.blocks + 1000 * index for index, each in enumerate(priors)])
        prior = Prior(torch.cat([each.spreads for each in priors]), numbered.unique(return_inverse=True)[1])
        chances = [each.spreads[None][:0] if each.chances is None else each.chances for each in priors]
        self.posterior = self._fitted(rows, prior, torch.block_diag(*chances) * prior.spreads / _EDGE)

    def of_each(self, psi: Tensor) -> Sequence[Tensor]:
        """The part of ψ that belongs to each sway."""
        return psi.split(self._lengths, -1)[: len(self._sways)]

    def anchored(self, rows: Rows, psi: Tensor) -> Leanings:
        """Under the model that they came under, each has exactly their own label. Together they are the
        population where no model is out, as each weighs the inverse of their chance of having come at all.
        """
        people, masses, sizes = self._masses(rows, psi.expand(len(rows.y), -1), self._terms(rows), 0.0)
        own = masses.take_along_dim(self._own(rows)[:, None, None], 1)[:, 0]
        scale = sizes.sum(1) / (masses.sum(2) * sizes).sum(1)
        offsets = one_hot(self._label(rows), own.shape[1]) * own.sum(1, keepdim=True) - own
        return people._replace(scale=scale, offsets=offsets * scale[:, None])

    def _fitted(self, rows: Rows, prior: Prior, chances: Tensor) -> Gaussian:
        """Laplace's approximation, by BHHH ascent. The size of each block follows MacKay's evidence update.

        `chances` are penalised for being negative. Under a calibrated model, more of one label turning could
        otherwise pass for fewer than none of the other.
        """
        terms, members = self._terms(rows), one_hot(prior.blocks).double()
        unit, variances = torch.zeros_like(prior.spreads), torch.ones_like(prior.spreads)

        def log_likelihoods(each: Tensor) -> Tensor:
            _, masses, sizes = self._masses(rows, each, terms, _EDGE)
            cells = masses * sizes[..., None]
            seen = cells[torch.arange(len(cells), device="cpu"), self._own(rows), self._label(rows)]
            return (seen / cells.sum((1, 2))).log()

        def log_prior(each: Tensor) -> Tensor:
            return -((each.square() / variances).sum() + (chances @ each).clamp_max(0).square().sum()) / 2

        for _ in range(_ROUNDS):
            with torch.enable_grad():
                values = log_likelihoods(
                    each := (unit * prior.spreads).repeat(len(rows.y), 1).requires_grad_()
                )
                slopes = torch.autograd.grad(values.sum(), each)[0] * prior.spreads
            information, negative = slopes.T @ slopes + torch.diag(1 / variances), chances[:0]
            for _ in range(_ACTIVE_SETS):  # each holds at 0 the chances that the last step took below it
                root = torch.linalg.cholesky(information + negative.T @ negative)
                pull = slopes.sum(0) - unit / variances - negative.T @ (negative @ unit)
                step = (covariance := torch.cholesky_inverse(root)) @ pull
                negative = chances[chances @ (unit + step) < 0]
            before = values.sum() + log_prior(unit)
            for halving in range(_HALVINGS):
                tried = unit + step / 2**halving
                reached = log_likelihoods((tried * prior.spreads).expand(len(rows.y), -1)).sum()
                if (gain := reached + log_prior(tried) - before) > 0:
                    unit = tried
                    break
            if not gain > _SETTLED:
                break
            fixed = (1 - covariance.diagonal() / variances) @ members
            variances = members @ ((unit.square() @ members + _CONVICTION) / (fixed + _CONVICTION))
        return Gaussian(unit * prior.spreads, prior.spreads[:, None] * torch.linalg.inv(root).T)

    def _masses(self, rows: Rows, psi: Tensor, terms: Tensor, edge: float) -> tuple[Leanings, Tensor, Tensor]:
        """The people, their (n, batches, labels) weights, and (n, batches) factors for the batches' sizes.

        Unless presence follows the score, the only batch is each one's own.
        """
        *own, control, sizes = psi.split(self._lengths, 1)
        people = Leanings.none((self._controls(rows)[0] * control).sum(1).sigmoid())
        for sway, part in zip(self._sways, own, strict=True):
            people = sway.lean(people, part, rows.x, rows.y)
        masses = people.weights(terms, self._accuracies) if self._weighs else terms.new_ones(1, len(psi), 1)
        if self._turns:
            raw = people.chances(terms)
            chances = edge * (softplus(raw / edge) - softplus((raw - 1) / edge)) if edge else raw.clamp(0, 1)
            masses = masses * (torch.stack([1 - chances, chances], -1) + edge**2)
        return (
            people,
            masses.transpose(0, 1),
            self._sizes * sizes.exp() if self._weighs else masses[0, :, :1] ** 0,
        )

    def _terms(self, rows: Rows) -> Tensor:
        """(batches, n, terms), which are 0 where no model was out."""
        cutoff = self._sways[0].fitted["cutoff"]
        if self._weighs:
            return terms_of(rows.scores.T - cutoff) * self._has_model[:, None, None]
        own = rows.scores.take_along_dim(rows.batch[:, None], 1).T
        return terms_of(own - cutoff) * self._has_model[rows.batch, None]

    def _controls(self, rows: Rows) -> tuple[Tensor, Prior]:
        """(n, C) what the base chance is regressed on: a constant, the models' scores, x and its squares.

        With the scores among them, what a model knows of the label is not taken for its effect.
        """
        x = ((rows.x - self._centre) / self._spread).clamp(-_FAR_OUT, _FAR_OUT)
        parts = [torch.ones_like(x[:, :1]), rows.scores.clamp(-_FAR_OUT, _FAR_OUT), x]
        parts = [*parts, *[x.square() - 1] * (x.shape[1] <= _MOST_BENT)] if self._turns else [x[:, :0]]
        sizes = x.new_tensor([_VAGUE, _SCORES, *(size / x.shape[1] ** 0.5 for size in (_LINES, _BENDS))])
        kinds = torch.cat([torch.full(each.shape[1:], k, device="cpu") for k, each in enumerate(parts)])
        return torch.cat(parts, 1), Prior(sizes[kinds], kinds)

    def _own(self, rows: Rows) -> Tensor:
        return rows.batch * self._weighs

    def _label(self, rows: Rows) -> Tensor:
        return (rows.y > 0.5).long() * self._turns
