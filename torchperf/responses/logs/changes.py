"""Which columns have changed at all, by a test that needs no response model."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchperf.core.samples import Sample, concatenate
from torchperf.responses.logs.selection import is_known
from torchperf.responses.rows import FAR_OUT, group_of, quantiles_of

CHANGED = 4.0  # what a column's change seldom reaches by chance
_COLUMNS_AT_ONCE = 64  # which bounds the memory


def changes_of(samples: Sequence[Sample], labels: Sequence[float], spread: Tensor) -> Tensor:
    """Give (features,) z-scores of the most that each column has shifted or spread within the labels.

    Each sample is set against the first, and so is every run of samples that begins with the second.
    """
    x, y = (part.cpu() for part in concatenate(samples)[:2])
    sample = torch.cat([torch.full((len(z[0]),), index, device="cpu") for index, z in enumerate(samples)])
    members = one_hot(sample).to(x)
    group = group_of(y, labels) * is_known(y).all()  # all rows are one group if some have no label
    groups, largest = [group == index for index in group.unique()], []
    for some, deviations in zip(
        x.split(_COLUMNS_AT_ONCE, 1), spread.cpu().split(_COLUMNS_AT_ONCE), strict=True
    ):
        ranks = quantiles_of(some, some)
        values = ((some - some.mean(0)) / deviations).clamp(-FAR_OUT, FAR_OUT)
        views = torch.cat([ranks, (ranks - 0.5).abs(), values], 1)
        squares = torch.stack([_squared_differences(views[own], members[own]) for own in groups]).sum(0)
        largest.append(pad(squares.view(-1, some.shape[1]), (0, 0, 0, 1)).amax(0))
    return (torch.cat(largest) - len(groups) + 1).clamp_min(0).sqrt()


def _squared_differences(values: Tensor, members: Tensor) -> Tensor:
    """Give (comparisons, columns) χ² of later means against the first, for (rows, samples) memberships."""
    sums, counts = members.T @ (values - values.mean(0)), members.sum(0)[:, None] + 1e-9
    later, sizes = (torch.cat([part[1:], part[1:].cumsum(0)]) for part in (sums, counts))
    variances = values.var(0, correction=0).clamp_min(1e-9) * (1 / sizes + 1 / counts[0])
    return (later / sizes - sums[0] / counts[0]).square() / variances
