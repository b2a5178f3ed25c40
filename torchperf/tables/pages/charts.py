"""The report's charts, as SVG. No text of a user's goes into one: names stand in the page around it."""

import io
import re
from collections.abc import Callable, Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter
from scipy.special import expit, logit

from torchperf.responses.signs.cutoff import Bins
from torchperf.storage.text import figure
from torchperf.tables.features.anonymity import CROWD
from torchperf.tables.features.columns import Numeric
from torchperf.tables.pages.estimates import mean_of, share_of
from torchperf.tables.pages.evidence import Evidence, Hold, Scored

_OURS, _BEFORE, _CUTOFF = "#1f5fa8", "#c9ced6", "#b3261e"
_RIVALS = ("#6b7280", "#c77700", "#2e7d5b", "#8a4fb0")
_TAIL = 0.01  # of the rows, at each end of a histogram, which are counted in its last bar
_BINS, _FEW_VALUES = 24, 16
_BAND = 0.25  # of the score
_CALIBRATION_BINS, _ROWS_PER_BIN = 10, 30
_RARE = (0.1, 0.01, 0.001, 1e-4, 1e-5, 0.3, 0.03, 0.2, 0.05, 0.02, 0.003)
_CHANCES = (0.5, *(chance for rare in _RARE for chance in (rare, 1 - rare)))  # to mark, the roundest first
_LETTER = 0.1  # inches, the most that one takes in a tick's label
_LONG = 100  # time steps, beyond which the early ones would be too narrow on an even axis


def risk_over_time(holds: Sequence[Hold], rivals: Mapping[str, Sequence[Hold]], risk_name: str) -> str:
    axes = _axes(8.4, 3.3)

    def stairs(own: Sequence[Hold]) -> np.ndarray:
        return np.array([(time, *hold[2:]) for hold in own for time in hold[:2]]).T

    time, risk, lower, upper = stairs(holds)
    axes.plot(time, risk, color=_OURS, linewidth=2, label="the deployed model", zorder=3)
    if not np.isnan(lower).all():
        axes.fill_between(time, lower, upper, color=_OURS, alpha=0.15, linewidth=0, label="its 95% bounds")
    dashes = "--" if len(rivals) == 1 else "-"
    for (name, own), colour in zip(rivals.items(), _RIVALS, strict=False):
        if own:
            axes.plot(*stairs(own)[:2], color=colour, linewidth=1.1, linestyle=dashes, label=name)
    if time[-1] > _LONG:
        axes.set_xscale("function", functions=(np.log1p, np.expm1))
        axes.set_xticks([0, *(step * 10**power for power in range(7) for step in (1, 2, 5))])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="time step", ylabel=f"{risk_name}\n(lower is better)", xlim=(0, time[-1]))
    axes.set_ylim(bottom=0)
    return _svg(axes)


def scores(evidence: Evidence, samples: Sequence[np.ndarray]) -> str:
    """Draw histograms of the scores, in bins that are even in the score and have the cutoff as an edge."""
    axes, outcome, cutoff = _axes(8.4, 3.0), evidence.model.preprocessing.outcome, evidence.threshold
    low, high = np.quantile(np.concatenate(samples) - cutoff, [_TAIL, 1 - _TAIL])
    band = _BAND * 2.0 ** np.ceil(np.log2(max(high - low, 1e-3) / (2 * _BINS * _BAND)))
    edges = cutoff + band * np.arange(np.floor(min(low / band, -3)), np.ceil(max(high / band, 3)) + 1)
    _bars(axes, samples, edges)
    if outcome.classes:
        marks, names = np.array([expit(cutoff), *_CHANCES]), ("cutoff", "predicted probability")
        _spaced_ticks(axes, edges, marks, logit, lambda value: f"{100 * value:g}%")
    else:
        names = ("the history's mean", "prediction")
        _ticks(axes, edges, outcome.in_own_units, lambda values: (values - outcome.mean) / outcome.scale)
    axes.axvline(cutoff, color=_CUTOFF, linestyle="--", label=names[0])
    axes.set(xlabel=names[1], ylabel="share of rows", xlim=edges[[0, -1]])
    return _svg(axes)


def calibration(evidence: Evidence, judged: Scored) -> str:
    """Draw a reliability diagram: the rows with an outcome, sorted by prediction into bins of equal size."""
    axes, outcome = _axes(4.6, 4.0), evidence.model.preprocessing.outcome
    known = np.flatnonzero(judged.weights)
    known = known[judged.scores[known].argsort()]
    points = []
    for rows in np.array_split(known, np.clip(len(known) // _ROWS_PER_BIN, 1, _CALIBRATION_BINS)):
        if outcome.classes:
            seen = share_of(judged.y[rows] == len(outcome.classes) - 1, weights := judged.weights[rows])
            said = np.average(expit(judged.scores[rows]), weights=weights)
        else:
            seen = mean_of(outcome.in_own_units(judged.y[rows]))
            said = outcome.in_own_units(judged.scores[rows]).mean()
        points += [(said, *seen)] if seen else []
    predicted, _, low, high = np.array(points).T
    ends = [min(predicted.min(), low.min()), max(predicted.max(), high.max())]
    axes.plot(ends, ends, color=_RIVALS[0], linestyle="--", linewidth=1, label="perfect")
    _intervals(axes, points, _OURS, "seen, with 95% interval")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(
            PercentFormatter(1, 0) if outcome.classes else FuncFormatter(lambda v, _: figure(v))
        )
    axes.set(xlabel="predicted", ylabel="what happened")
    return _svg(axes)


def around_the_cutoff(
    bins: Bins,
    scores: np.ndarray,
    to_margins: Callable[[np.ndarray], np.ndarray],
    cutoff: float,
    are_chances: bool,
    y: np.ndarray | None = None,
) -> str:
    """Draw each bin's rows for its width around the cutoff or, given their outcomes y, the mean of those."""
    axes, edges, middle, margins = _axes(8.4, 2.8), bins.edges, bins.middle, to_margins(scores)
    is_share = y is not None and np.isin(y[~np.isnan(y)], [0, 1]).all()
    places = np.digitize(margins, edges) - 1
    sides = {"accepted": range(middle), "rejected": range(middle, len(edges) - 1)}
    for (name, side), colour in zip(sides.items(), (_OURS, _RIVALS[0]), strict=True):
        if y is None:
            heights = np.histogram(margins, edges)[0] / np.diff(edges) * np.median(np.diff(edges))
            axes.stairs(heights[side], edges[side.start : side.stop + 1], fill=True, color=colour, label=name)
            continue
        points = []
        for first, last in ((k, min(k + 2, side.stop)) for k in side[::2]):
            own = y[(places >= first) & (places < last) & ~np.isnan(y)]
            if len(own) >= CROWD and (seen := share_of(own, np.ones(len(own))) if is_share else mean_of(own)):
                points.append(((edges[first] + edges[last]) / 2, *seen))
        if points:
            _intervals(axes, points, colour, name)
    axes.axvline(edges[middle], color=_CUTOFF, linestyle="--", label="cutoff")
    ends = np.interp(edges[[0, -1]], np.sort(margins), scores[margins.argsort()])
    ticks = [cutoff, *(_CHANCES if are_chances else ()), *MaxNLocator(8).tick_values(*sorted(ends))]
    _spaced_ticks(axes, edges, np.array(ticks), to_margins, lambda value: f"{value:,.6g}")
    axes.set(
        xlabel="score", ylabel="rows" if y is None else "what happened", xlim=edges[[0, -1]][ends.argsort()]
    )
    if is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return _svg(axes)


def histogram(column: Numeric, samples: Sequence[np.ndarray]) -> str:
    """Draw a column's histograms, with bins even in the feature, perhaps a logarithm, and own-unit labels."""
    axes, every = _axes(3.0, 1.35), np.concatenate(samples)
    ends = np.quantile(every, [_TAIL, 1 - _TAIL], method="nearest")
    ends = ends if ends[0] < ends[1] else np.array([every.min(), every.max() + 1e-3])
    levels = np.unique(every.clip(*ends).round(4))
    if 1 < len(levels) <= 3 * _FEW_VALUES:  # a bar for each, as even bins would hold uneven numbers of them
        middles = (levels[1:] + levels[:-1]) / 2
        edges = np.array([2 * levels[0] - middles[0], *middles, 2 * levels[-1] - middles[-1]])
    else:
        edges = np.linspace(ends[0], ends[1], _BINS + 1)
    _bars(axes, samples, edges)
    _ticks(axes, ends, column.in_own_units, column.standardised, column.log, len(levels) <= _FEW_VALUES)
    axes.set(xlim=edges[[0, -1]], yticks=[])
    axes.spines["left"].set_visible(False)
    return _svg(axes, legend=False)


def _intervals(axes: Axes, points: Sequence[tuple[float, ...]], colour: str, label: str) -> None:
    """Draw points, each of which is a place, a value and that value's bounds."""
    at, value, low, high = np.array(points).T
    axes.errorbar(at, value, (value - low, high - value), fmt="o", color=colour, markersize=4, label=label)


def _bars(axes: Axes, samples: Sequence[np.ndarray], edges: np.ndarray) -> None:
    before, *after = (np.histogram(own.clip(*edges[[0, -1]]), edges)[0] / max(1, len(own)) for own in samples)
    axes.stairs(before, edges, fill=True, color=_BEFORE, label="before people saw the model")
    for shares in after:
        axes.stairs(shares, edges, color=_OURS, linewidth=1.8, label="after")
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))


def _ticks(
    axes: Axes,
    ends: np.ndarray,
    to_values: Callable[[np.ndarray], np.ndarray],
    to_places: Callable[[np.ndarray], np.ndarray],
    is_logarithmic: bool = False,
    is_whole: bool = False,
) -> None:
    if is_logarithmic:
        spread = to_values(np.linspace(ends[0], ends[-1], 4)).round(4)
        values = np.unique(
            [float(f"{value:.1g}") + 0.0 for value in (spread.round() if is_whole else spread)]
        )
    else:
        values = np.array(MaxNLocator(4, integer=is_whole).tick_values(*to_values(ends[[0, -1]]).round(6)))
    _spaced_ticks(axes, ends, values, to_places, figure)


def _spaced_ticks(
    axes: Axes,
    ends: np.ndarray,
    values: np.ndarray,
    to_places: Callable[[np.ndarray], np.ndarray],
    label: Callable[[float], str],
) -> None:
    """Mark the values in turn, but for those whose label would come too near an earlier one."""
    letter = _LETTER * (ends[-1] - ends[0]) / axes.figure.bbox.width * axes.figure.dpi
    ticks: dict[float, str] = {}
    for place, text in zip(to_places(values), map(label, values), strict=True):
        gaps = (abs(place - other) / letter - (len(text) + len(own)) / 2 for other, own in ticks.items())
        if ends[0] - letter <= place <= ends[-1] + letter and min(gaps, default=2) >= 2:
            ticks[place] = text
    axes.set_xticks([*ticks], [*ticks.values()])


def _axes(width: float, height: float) -> Axes:
    axes = Figure(figsize=(width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def _svg(axes: Axes, legend: bool = True) -> str:
    if legend:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchperf"}):
        axes.figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))  # type: ignore[union-attr]
    svg = text.getvalue()
    return re.sub(r' xmlns(:xlink)?="[^"]*"| id="[a-z\d.]+_\d+"', "", svg[svg.index("<svg") :])
