"""What follows time rather than the model, column by column.

A column's summaries are split into its location and its shape. Each may stay as it is, or follow one of a
few Gaussian processes in time, whichever has most evidence. Tensors are float64 on the CPU, and sizes are in
standard deviations.
"""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.responses.fitting.moments import Moments
from torchperf.responses.fitting.series import UNKNOWN, log_density, time_kernels
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.fitting.summaries import SCORE_BINS

_SIZES = (0.04, 0.12, 0.35, 1.0, 3.0)  # of a drift in location since the history
_RESHAPINGS = (0.0, 2.0, 6.0, 20.0, 60.0)  # of one in shape, in standard errors of a typical sample
_PENALTY, _PENALTY_IF_EXPECTED = 5.5, 3.5  # the negative log prior odds of each of those
_APART = 1.0  # and further against each label drifting in its own way
_MOST_ALLOWED_FOR = 16  # columns, which bounds the work of a fit
# A column is gamed only if its shift follows the model even though the history may just have been different.
# These are the sizes of the difference that is allowed for, as multiples of the shift that was seen.
_OTHER_LOCATION, _OTHER_SHAPE, _OTHER_TREND = 2.0, 0.5, 0.25
_ACCOUNTS = [(0, 0, 0.0), *product(range(2), range(2), _SIZES)]  # the kernel, whether labels part, the size


@dataclass(frozen=True)
class Drift:
    """Of F columns, given the samples at `times`."""

    times: Tensor
    accounts: Tensor  # (F,) of each one's location, as an index of `_ACCOUNTS`
    shapes: Tensor  # (F,) an index of `_RESHAPINGS`
    weights: Tensor  # (F, labels, 1 + S) of the kernel at each sample
    evidence: float  # the log likelihood of all columns, plus the log prior odds of these accounts

    @property
    def moved(self) -> Tensor:
        return self.accounts > 0

    @property
    def changed(self) -> Tensor:
        return self.moved | (self.shapes > 0)

    @property
    def is_trend(self) -> Tensor:
        return self._kernels == 0

    def at(self, when: Tensor) -> Tensor:
        """(len(when), labels, F) the change in location since the history."""
        return torch.einsum("fws,fls->wlf", time_kernels(when, self.times)[self._kernels], self.weights)

    @property
    def _kernels(self) -> Tensor:
        return self.accounts.new_tensor([kernel for kernel, _, _ in _ACCOUNTS])[self.accounts]


class DriftModel:
    """For a simulation of samples at `times`. Drift is `expected` where the share of labels has changed.

    Its methods take (G, 1 + S, M) residuals of summaries, and the `shifts` that a response gives to them.
    """

    def __init__(self, simulation: Simulation, times: Tensor, expected: bool) -> None:
        self._simulation, self._times, moments, mix = simulation, times, simulation.moments, simulation.mix
        self._features = _Series(moments, moments.of_features, moments.bins)
        self._scores = _Series(moments, moments.of_scores, SCORE_BINS)
        self._kernels, labels = time_kernels(times, times), mix.shape[1]
        ties = (mix.new_ones(labels, labels), mix[:labels])
        self._ties = torch.stack([size**2 * ties[apart] for _, apart, size in _ACCOUNTS])
        self._locations = torch.stack(
            [
                torch.kron(mix @ tie @ mix.T, self._kernels[kernel])
                for tie, (kernel, _, _) in zip(self._ties, _ACCOUNTS, strict=True)
            ]
        )
        self._shapes = mix.new_tensor(_RESHAPINGS)[:, None, None] ** 2 * self._each_group(self._kernels[1])
        penalty = _PENALTY_IF_EXPECTED if expected else _PENALTY
        self._penalties = mix.new_tensor([penalty * (size > 0) + _APART * own for _, own, size in _ACCOUNTS])
        self._shape_penalties = penalty * mix.new_tensor(_RESHAPINGS).sign()

    def fit(self, residuals: Tensor, shifts: Tensor | None = None) -> Drift:
        """Given `shifts`, a response of another strength is preferred to drift wherever it would do."""
        accounts, shapes, solved, evidence = self._choose(self._features, residuals, shifts)
        by_label = self._simulation.mix.T @ solved.unflatten(1, (-1, len(self._times)))
        evidence += self._choose(self._scores, residuals, shifts)[3]
        return Drift(self._times, accounts, shapes, self._ties[accounts] @ by_label, evidence)

    def effect(self, offsets: Tensor) -> Tensor:
        """(G, 1 + S, M) what (1 + S, labels, F) changes in location add to the features' summaries."""
        moments, by_group = self._simulation.moments, (self._simulation.mix @ offsets).transpose(0, 1)
        effect = torch.zeros_like(moments.observed)
        effect[..., moments.of_features] = by_group.repeat_interleave(moments.bins, 2)
        return effect

    def allow_for(self, drift: Drift) -> None:
        """Let a fit to the simulation count it as noise that the drifting columns may be elsewhere."""
        moments, mix, changes = self._simulation.moments, self._simulation.mix, []
        sizes = drift.at(self._times).abs().amax((0, 1))
        for column in sizes.argsort(descending=True)[
            : min(_MOST_ALLOWED_FOR, int(drift.moved.sum()))
        ].tolist():
            account = int(drift.accounts[column])
            values, axes = torch.linalg.eigh(
                torch.kron(self._ties[account], self._kernels[_ACCOUNTS[account][0]])
            )
            root = (axes * values.clamp_min(0).sqrt()).unflatten(0, (mix.shape[1], -1))
            change = root.new_zeros(*moments.observed.shape, root.shape[2])
            own = slice(column * moments.bins, (column + 1) * moments.bins)
            for place, part in (
                (own, root),
                (moments.of_scores, root * self._simulation.sensitivity(column)[..., None]),
            ):
                change[:, :, place] = torch.tensordot(mix, part, 1)[:, :, None]
            changes.append(change)
        moments.allow_for(torch.cat(changes, 3))

    def separation(self, residuals: Tensor, shifts: Tensor, drift: Drift, flags: Tensor) -> Tensor:
        """(1 + labels, F) in standard errors, how clearly each column follows the model rather than time.

        The first is for all rows, and the others for those that have, or may have, each label.

        One of the `flags` has no shape, however many of its bins change, so only its mean is looked at. A
        column that drifts is smeared within a long hold, so its shape may follow time too.
        """
        moments, series = self._simulation.moments, self._features
        shapes = series.typical[:, :-1] * self._shapes[drift.shapes, None]
        found = torch.cat([shapes, self._locations[drift.accounts, None]], 1)
        jumps = [_OTHER_SHAPE] * (moments.bins - 1) + [_OTHER_LOCATION]
        trends = residuals.new_tensor([_OTHER_TREND, _OTHER_LOCATION])[drift.moved.long(), None, None, None]
        whole = self._separation(series, residuals, shifts, found, jumps, trends)
        means = _Series(moments, moments.of_features, moments.bins, means_only=True)
        return self._separation(means, residuals, shifts, 0.0, [_OTHER_LOCATION], _OTHER_LOCATION).where(
            flags, whole
        )

    def _separation(
        self,
        series: "_Series",
        residuals: Tensor,
        shifts: Tensor,
        found: Tensor | float,
        jumps: list[float],
        trend: Tensor | float,
    ) -> Tensor:
        total, modelled, samples = series(residuals + shifts), series(shifts), len(self._times)
        since, usable = total.unflatten(2, (-1, samples)), self._simulation.moments.usable[:, 1:]
        squares = ((since[..., 1:] - since[..., :1]).square() * usable).sum(3) / usable.sum(1).clamp_min(1)
        later = self._times.sign()
        other = torch.stack([self._each_group(jump**2 * later.outer(later)) for jump in jumps])
        other = other + trend**2 * self._each_group(self._kernels[0])
        allowed = squares.repeat_interleave(samples, 2)[..., None] * other
        solved = torch.linalg.solve(series.noise + found + allowed, modelled)
        groups = pad(self._simulation.mix.T.sign(), (0, 0, 1, 0), value=1.0).repeat_interleave(samples, 1)
        found, expected = (groups @ (solved * each).sum(1).T for each in (total, modelled))
        return found / expected.clamp_min(1e-12).sqrt() * (expected > 0)

    def _choose(
        self, series: "_Series", residuals: Tensor, shifts: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, float]:
        values, noise = series(residuals), series.noise
        if shifts is not None:
            modelled = series(shifts)
            noise = noise + modelled[..., None] * modelled[..., None, :]
        covariances = noise[:, -1:] + self._locations
        located, accounts = (log_density(values[:, -1:], covariances) - self._penalties).max(1)
        shapes = [noise[:, :-1] + series.typical[:, :-1] * shape for shape in self._shapes]
        densities = torch.stack([log_density(values[:, :-1], each).sum(1) for each in shapes], 1)
        shaped, reshapings = (densities - self._shape_penalties).max(1)
        solved = torch.linalg.solve(noise[:, -1] + self._locations[accounts], values[:, -1])
        return accounts, reshapings, solved, float((located + shaped).sum())

    def _each_group(self, kernel: Tensor) -> Tensor:
        return torch.block_diag(*[kernel] * len(self._simulation.mix))


class _Series:
    """Turns each column's bins into nearly independent series over the groups and samples.

    Only the last of them, the location, changes when all rows shift alike.
    """

    def __init__(self, moments: Moments, columns: slice, bins: int, *, means_only: bool = False) -> None:
        self._columns, self._usable = columns, moments.usable.flatten()
        covariances = moments.covariances + moments.slips.diag_embed()
        blocks = covariances[..., columns, columns].flatten(0, 1).unflatten(2, (-1, bins))
        blocks = blocks.unflatten(1, (-1, bins)).diagonal(dim1=1, dim2=3).permute(3, 0, 1, 2)  # (F, D, b, b)
        traces = blocks.diagonal(dim1=2, dim2=3).sum(2)
        counted = self._usable.unflatten(0, moments.usable.shape).clone()
        counted[:, 0] = False  # the history has no scores
        weights = (counted.flatten() + 1e-9) / traces
        mean = (blocks * weights[..., None, None]).sum(1) / weights.sum(1)[:, None, None]
        identity = torch.eye(bins, dtype=mean.dtype, device="cpu")
        basis = torch.cat([identity.diff(dim=0), identity.mean(0, keepdim=True)])
        root = torch.linalg.cholesky(basis @ mean @ basis.T)
        scales = root.diagonal(dim1=1, dim2=2)[..., None]
        self._transform = scales * torch.linalg.solve_triangular(root, basis, upper=False)
        if means_only:
            self._transform = basis[-1:].expand(len(mean), 1, -1)
        self.typical = scales[..., None].square()  # (F, b, 1, 1) the variance in a typical sample
        variances = torch.einsum("fca,fdab,fcb->fcd", self._transform, blocks, self._transform)
        levels = torch.block_diag(*[mean.new_ones(moments.usable.shape[1:] * 2)] * len(moments.usable))
        self.noise = torch.diag_embed(variances.where(self._usable, UNKNOWN**2)) + UNKNOWN * levels

    def __call__(self, residuals: Tensor) -> Tensor:
        """(F, bins, G · (1 + S))."""
        own = residuals[..., self._columns].flatten(0, 1) * self._usable[:, None]
        return self._transform @ own.T.unflatten(0, (len(self._transform), -1))
