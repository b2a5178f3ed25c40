"""What people who game leave at the cutoff: a heap of scores, and worse outcomes inside that heap.

Nobody who is honest knows on which side of the cutoff they will fall, so both their number (McCrary 2008)
and their outcomes pass through it smoothly.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import ndtri

from torchperf.responses.signs.steps import step_in
from torchperf.responses.signs.verdict import FALSE_ALARMS, Sign

_WINDOW, _BINS = 1.5, 24  # on each side of the cutoff: the deviations of the score, and the bins in them
_TAIL = 0.002  # of the rows at each end, which are too sparse to say anything
_FADING = (0.15, 0.5, 4.0)  # as shares of the window, the distances over which a step may fade
_TIES = 4  # one score counts for at most so many times the rows of its neighbours
_HOLE = 10  # times the usual distance between two scores, from which that between them is cut into bins too
_NEIGHBOURS = 9  # different scores, among which what is usual is judged
_FEWEST_ROWS, _FEWEST_BINS = 30, 3  # on each side
_FEWEST_OUTCOMES = 3  # in a bin
_POWER = 0.8  # the chance with which the detectable share is detected
_CLEARLY = 3.5  # standard errors
_BACKWARDS = "Scores heap up on the side of the cutoff that is taken to be rejected. Check what people want."


class Bins(NamedTuple):
    """Of the margins around the cutoff. Except in a hole, edges lie halfway between two scores.

    So each bin of a scorecard holds whole points, and has the width of those points.
    """

    edges: np.ndarray
    counts: np.ndarray
    middle: int  # the index of the edge that parts the accepted from the rejected

    @classmethod
    def of(cls, margins: np.ndarray) -> "Bins | None":
        """Take the rows near the cutoff; None if one side has too few, or too few different scores."""
        values, counts = np.unique(margins, return_counts=True)
        accepted = int((values <= 0).sum())
        if min(counts[:accepted].sum(), counts[accepted:].sum()) < _FEWEST_ROWS:
            return None
        gaps, between = np.diff(values), (values[1:] + values[:-1]) / 2
        is_hole = gaps > _HOLE * (usual := median_filter(gaps, _NEIGHBOURS, mode="mirror"))
        centre = values[accepted - 1] + np.where(is_hole, usual, gaps)[accepted - 1] / 2
        low, lower, upper, high = np.quantile(margins, [_TAIL, 0.16, 0.84, 1 - _TAIL])
        wanted = centre + _WINDOW * (upper - lower) / 2 * np.arange(-_BINS, _BINS + 1) / _BINS
        within = np.searchsorted(values, wanted := wanted[(low < wanted) & (wanted <= high)]) - 1
        edges = np.unique(np.where(is_hole[within], wanted, between[within]))
        if (
            not _FEWEST_BINS
            <= (middle := int((edges <= values[accepted - 1]).sum()))
            < len(edges) - _FEWEST_BINS
        ):
            return None
        # Many people with one profile, such as an empty file, are no heap.
        counts = np.minimum(counts, _TIES * median_filter(counts, _NEIGHBOURS, mode="mirror") + 2)
        return cls(edges, np.histogram(values, edges, weights=counts)[0], middle)

    @property
    def places(self) -> np.ndarray:
        """Their centres, with the cutoff at 0 and the farthest edge at ±1."""
        edges = self.edges - self.edges[self.middle]
        return (edges[1:] + edges[:-1]) / 2 / np.abs(edges).max()

    @property
    def shapes(self) -> np.ndarray:
        """(ways of fading, bins) steps of size 1, down from the accepted to the rejected."""
        return -np.sign(self.places) / 2 * np.exp(-np.abs(self.places) / np.array(_FADING)[:, None])


def bunching(margins: np.ndarray) -> tuple[Sign, float | None]:
    """Test whether the density of scores steps down at the cutoff. Also give the least detectable share."""
    if (bins := Bins.of(margins)) is None:
        return Sign("Too few rows, or too few different scores, lie on one side of the cutoff."), None
    counts = bins.counts
    noise = 2 / (median_filter(counts, 3, mode="nearest") + counts + 1)
    step = step_in(bins.places, np.log((counts + 0.5) / np.diff(bins.edges)), noise, [*bins.shapes])
    if step.z < -_CLEARLY:
        return Sign(_BACKWARDS), None
    sign = Sign.of(
        step.z,
        f"Scores heap up at the cutoff: {np.exp(step.size):.1f} times as many people are just accepted as "
        "just rejected.",
        "About as many people are just accepted as just rejected, allowing for chance and for uneven scores.",
    )
    # Under trees, people land anywhere in the first leaf that accepts them, so their heap is a broad one.
    needed, shape = (ndtri(1 - FALSE_ALARMS) + ndtri(_POWER)) * step.standard_errors[1], bins.shapes[1]
    honest = counts * np.exp(-max(0.0, step.size) * shape)
    share = float((honest * np.abs(np.expm1(needed * shape))).sum() / 2 / len(margins))
    return sign, share if share < (margins > 0).mean() else None


def calibration_step(margins: np.ndarray, outcomes: np.ndarray) -> Sign:
    """Test whether those just accepted turn out worse than those just rejected. NaN is no outcome."""
    known, untested = ~np.isnan(outcomes), Sign("Too few outcomes are known on one side of the cutoff.")
    if (bins := Bins.of(margins)) is None or len(np.unique(y := outcomes[known])) < 2:
        return untested
    worse = (y - y.mean()) / y.std() * np.sign(np.cov(margins[known] > 0, y)[0, 1])
    rows, sums, squares = (np.histogram(margins[known], bins.edges, weights=worse**k)[0] for k in range(3))
    used = rows >= _FEWEST_OUTCOMES
    if min(used[: bins.middle].sum(), used[bins.middle :].sum()) < _FEWEST_BINS:
        return untested
    rows, sums, squares = rows[used], sums[used], squares[used]
    # A bin's variance is that of its neighbourhood, drawn towards that of all rows.
    spread, freedom = (uniform_filter1d(each, 5) for each in (squares - sums**2 / rows, rows - 1))
    noise = (spread + 1) / (freedom + 1) / rows
    step = step_in(bins.places[used], sums / rows, noise, [*bins.shapes[:, used]])
    return Sign.of(
        step.z,
        "Those who were just accepted turned out worse than those just rejected. Honest people would fare "
        "alike, unless the decision itself changes the outcome.",
        "Those who were just accepted turned out no worse than those just rejected, allowing for chance.",
    )
