"""The figures of a report, drawn without pyplot so that no backend or global state is touched."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchperf.running.sweeps.folder import RunRecord, regrets
from torchperf.running.sweeps.leaderboard import Standing

_POINTS, _COLUMNS = 400, 4
_DASHES = ("-", "-.", ":")
_DECADE = 10  # the ratio of an axis's ends from which it is logarithmic


def regret_curves(scenario: str, ranked: Sequence[Standing], order: Sequence[str]) -> Figure:
    """`order` gives a learner one colour throughout."""
    figure, axes, ends = _over_time(scenario, ranked, order, _regret_at, "cumulative regret")
    if min(ends) > 0 and max(ends) > _DECADE * min(ends):
        axes.set(yscale="log", ylim=(min(ends) / 5, 2 * max(ends)))
    return figure


def risk_curves(scenario: str, ranked: Sequence[Standing], order: Sequence[str]) -> Figure:
    return _over_time(scenario, ranked, order, _risk_at, "performative risk of the deployed model")[0]


def against_swept(
    title: str,
    key: str,
    metric: str,
    lines: Mapping[tuple[str, str], Mapping[Any, Sequence[float]]],
    order: Sequence[str],
) -> Figure:
    """`lines` has, for each learner and legend text, the metric of every seed at each swept value."""
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    axes, values = figure.subplots(), list(dict.fromkeys(value for own in lines.values() for value in own))
    is_numeric = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    places = {value: value if is_numeric else index for index, value in enumerate(values)}
    for index, ((learner, _), own) in enumerate(lines.items()):
        swept, earlier = (
            sorted(own, key=places.__getitem__),
            [name for name, _ in lines][:index].count(learner),
        )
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
    scenario: str,
    ranked: Sequence[Standing],
    order: Sequence[str],
    value_at: Callable[[RunRecord, np.ndarray], np.ndarray],
    name: str,
) -> tuple[Figure, Axes, list[float]]:
    """Also gives the last mean of each curve."""
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    axes, ends = figure.subplots(), []
    for standing in ranked:
        horizon = min(sum(run["steps"]) for run in standing.runs)
        times = np.unique(np.geomspace(1, horizon, _POINTS).round())
        curves = np.array([value_at(run, times) for run in standing.runs])
        style = {"color": _colour(standing.learner, order), "linestyle": "--" if standing.oracle else "-"}
        _band(axes, times, list(curves.T), style)
        ends.append(curves[:, -1].mean())
    labels = [f"{s.title} ({s.setting})" if s.setting else s.title for s in ranked]
    _label(figure, axes, scenario, ("time step", name), labels)
    return figure, axes, ends


def _band(axes: Axes, places: np.ndarray, seeds: Sequence[np.ndarray], style: Mapping[str, Any]) -> None:
    """The mean over the seeds at each place, in a band of one standard error."""
    mean = np.array([own.mean() for own in seeds])
    error = np.array([own.std(ddof=1) / len(own) ** 0.5 if len(own) > 1 else 0 for own in seeds])
    axes.plot(places, mean, **style)
    axes.fill_between(places, mean - error, mean + error, color=style["color"], alpha=0.2, linewidth=0)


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
    """For each run, DPR between the models on its path. The diagonal is the performative risk."""
    columns = min(_COLUMNS, len(shown))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(max(6, 3.3 * columns), 2.8 * rows + 0.9), layout="constrained")
    for index, (title, run) in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        _landscape(axes, run["landscape"]["times"], np.array(run["landscape"]["risks"], dtype=float))
        axes.set_title(title, fontsize=10, parse_math=False)
    heading = (
        f"{scenario}, seed {shown[0][1]['seed']}: decoupled risk along the path (dots: performative risk)"
    )
    figure.suptitle(heading, parse_math=False, fontsize=11)
    figure.supxlabel("evaluated: the model of this time step", fontsize=10)
    figure.supylabel("deployed: the model of this time step", fontsize=10)
    return figure


def _landscape(axes: Axes, times: list[int], risks: np.ndarray) -> None:
    axes.figure.colorbar(axes.imshow(risks, origin="lower", aspect="auto"), ax=axes).ax.tick_params(
        labelsize=8
    )
    axes.plot(range(len(times)), range(len(times)), ".", color="white", markersize=3)
    ticks = np.unique(np.linspace(0, len(times) - 1, 5).round().astype(int))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [str(times[tick]) for tick in ticks], fontsize=8)


def _regret_at(run: RunRecord, times: np.ndarray) -> np.ndarray:
    return np.interp(times, np.cumsum([0, *run["steps"]]), np.cumsum([0, *regrets(run)]))


def _risk_at(run: RunRecord, times: np.ndarray) -> np.ndarray:
    return np.array(run["risks"])[np.searchsorted(np.cumsum(run["steps"]), times)]
