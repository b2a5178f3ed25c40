"""The figures of a report, drawn without pyplot so that no backend or global state is touched."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchperf.running.sweeps.curves import CURVES, band, over_time
from torchperf.running.sweeps.folder import RunRecord
from torchperf.running.sweeps.leaderboard import Standing

_COLUMNS = 4
_DASHES = ("-", "-.", ":")
_DECADE = 10  # the ratio of an axis's ends from which it is logarithmic


def regret_curves(scenario: str, ranked: Sequence[Standing], order: Sequence[str]) -> Figure:
    """Plot the cumulative regrets over time. `order` gives a learner one colour throughout."""
    figure, axes, ends = _over_time(scenario, ranked, order, "regret")
    if min(ends) > 0 and max(ends) > _DECADE * min(ends):
        axes.set(yscale="log", ylim=(min(ends) / 5, 2 * max(ends)))
    return figure


def risk_curves(scenario: str, ranked: Sequence[Standing], order: Sequence[str]) -> Figure:
    return _over_time(scenario, ranked, order, "risk")[0]


def against_swept(
    title: str,
    key: str,
    metric: str,
    lines: Mapping[tuple[str, str], Mapping[Any, Sequence[float]]],
    order: Sequence[str],
) -> Figure:
    """Plot a metric against a swept key. `lines` maps (learner, legend) to each swept value's seeds."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes, values = figure.subplots(), list(dict.fromkeys(value for own in lines.values() for value in own))
    is_numeric = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    places = {value: value if is_numeric else index for index, value in enumerate(values)}
    for index, ((learner, _), own) in enumerate(lines.items()):
        swept = sorted(own, key=places.__getitem__)
        earlier = [name for name, _ in lines][:index].count(learner)
        style = {
            "color": _colour(learner, order),
            "linestyle": _DASHES[earlier % len(_DASHES)],
            "marker": "o",
        }
        _band(axes, np.array([places[v] for v in swept]), [np.array(own[v]) for v in swept], style)
    if not is_numeric:
        axes.set_xticks(range(len(values)), map(str, values), parse_math=False)
    elif min(values) > 0 and max(values) > _DECADE * min(values):
        axes.set_xscale("log")
    _label(figure, axes, title, (key, metric.replace("_", " ")), [text for _, text in lines])
    return figure


def _over_time(
    scenario: str, ranked: Sequence[Standing], order: Sequence[str], curve: str
) -> tuple[Figure, Axes, list[float]]:
    """Plot each learner's curve over time, and give the figure, its axes and each curve's last mean."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes, ends = figure.subplots(), []
    name, value_at = CURVES[curve]
    for standing in ranked:
        times, seeds = over_time(standing.runs, value_at)
        style = {"color": _colour(standing.learner, order), "linestyle": "--" if standing.oracle else "-"}
        _band(axes, times, seeds, style)
        ends.append(seeds[-1].mean())
    labels = [f"{s.caption}, {s.setting}" if s.setting else s.caption for s in ranked]
    _label(figure, axes, scenario, ("time step", name), labels)
    return figure, axes, ends


def _band(axes: Axes, places: np.ndarray, seeds: Sequence[np.ndarray], style: Mapping[str, Any]) -> None:
    """Plot the mean over the seeds at each place, in a band of one standard error."""
    mean, lower, upper = band(seeds)
    axes.plot(places, mean, **style)
    axes.fill_between(places, lower, upper, color=style["color"], alpha=0.2, linewidth=0)


def _label(figure: Figure, axes: Axes, title: str, names: tuple[str, str], lines: Sequence[str]) -> None:
    axes.set_title(title, parse_math=False)
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    labels = [f" {text}" for text in lines]  # matplotlib hides a label that starts with _
    for text in figure.legend(axes.get_lines(), labels, loc="outside right upper", frameon=False).get_texts():
        text.set_parse_math(False)


def _colour(learner: str, order: Sequence[str]) -> Any:
    index = order.index(learner)
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def landscapes(scenario: str, shown: Sequence[tuple[str, RunRecord]]) -> Figure:
    """Plot, for each run, DPR between the models on its path. The diagonal is the performative risk."""
    columns = min(_COLUMNS, len(shown))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(max(6, 3.3 * columns), 2.8 * rows + 0.9), layout="constrained")
    risks = [np.array(run["landscape"]["risks"], dtype=float) for _, run in shown]
    scale = Normalize()
    scale.autoscale(np.ma.masked_invalid(np.concatenate([own.ravel() for own in risks])))
    for index, (title, run) in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        image = axes.imshow(risks[index], origin="lower", aspect="auto", norm=scale)
        _mark_path(axes, run["landscape"]["times"])
        axes.set_title(title, fontsize=10, parse_math=False)
    figure.colorbar(image, ax=figure.axes)
    heading = (
        f"{scenario}, seed {shown[0][1]['seed']}: decoupled risk along the path (dots: performative risk)"
    )
    figure.suptitle(heading, parse_math=False, fontsize=11)
    figure.supxlabel("evaluated: the model of this time step", fontsize=10)
    figure.supylabel("deployed: the model of this time step", fontsize=10)
    return figure


def _mark_path(axes: Axes, times: list[int]) -> None:
    axes.plot(range(len(times)), range(len(times)), ".", color="white", markersize=3)
    ticks = np.unique(np.linspace(0, len(times) - 1, 5).round().astype(int))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [str(times[tick]) for tick in ticks], fontsize=8)
