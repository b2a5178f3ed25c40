"""The figures of a report, drawn without pyplot so that no backend or global state is touched."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchperf.sweeps.folder import RunRecord, regrets
from torchperf.sweeps.leaderboard import Standing

_POINTS, _COLUMNS = 400, 4


def save_regret_curves(scenario: str, ranked: Sequence[Standing], order: Sequence[str], path: Path) -> None:
    """The mean over seeds, in a band of one standard error. `order` gives a learner one colour throughout."""
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    axes, ends = figure.subplots(), []
    for standing in ranked:
        horizon = min(sum(run["steps"]) for run in standing.runs)
        times = np.unique(np.geomspace(1, horizon, _POINTS).round())
        curves = np.array([_regret_at(run, times) for run in standing.runs])
        mean, error = curves.mean(0), curves.std(0, ddof=1) / len(curves) ** 0.5 if len(curves) > 1 else 0
        index = order.index(standing.learner)
        colour = colormaps["tab20"]((2 * index + index // 10) % 20)
        axes.plot(times, mean, color=colour, linestyle="--" if standing.oracle else "-")
        axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        ends.append(mean[-1])
    if min(ends) > 0 and max(ends) > 10 * min(ends):
        axes.set(yscale="log", ylim=(min(ends) / 5, 2 * max(ends)))
    axes.set(xlabel="time step", ylabel="cumulative regret")
    axes.set_title(scenario, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    labels = [f" {standing.title}" for standing in ranked]  # matplotlib hides a label that starts with _
    for text in figure.legend(axes.get_lines(), labels, loc="outside right upper", frameon=False).get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=110)


def save_landscapes(scenario: str, shown: Sequence[tuple[str, RunRecord]], path: Path) -> None:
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
    figure.savefig(path, dpi=100)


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
