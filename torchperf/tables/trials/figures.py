"""Figures, drawn without pyplot so that no backend or global state is touched."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchperf.running.names import method_name
from torchperf.running.result import Result
from torchperf.storage.text import printable

_MOST_COLUMNS = 8


def save_regret_figure(results: Mapping[str, Result], risk_name: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    regret, risk = figure.subplots(1, 2)
    for order, (name, result) in enumerate(results.items()):
        time = np.arange(1, sum(result.steps) + 1)
        style = {"label": method_name(name), "linewidth": 1.2 if order else 2.2, "zorder": 3 - order / 10}
        regret.plot(time, result.regret_curve(), **style)
        risk.step(time, np.repeat(result.risks or (), result.steps), where="post", **style)
    risk.axhline(result.optimal_risk or 0, color="grey", linestyle=":", label="lowest risk found")
    regret.set(xlabel="time step", ylabel="cumulative regret", title="Regret")
    risk.set(
        xlabel="time step",
        ylabel=f"{risk_name} after gaming",
        title="Risk of the deployed model",
    )
    figure.legend(*risk.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    for axes in (regret, risk):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def save_moves_figure(
    before: np.ndarray,
    after: Mapping[str, np.ndarray],
    groups: Mapping[str, np.ndarray],
    features: Sequence[str],
    path: Path,
) -> None:
    """Draw how each group's mean moves in the columns that move most. No person's own row is shown.

    Args:
        before: (n, features) standardised rows of people who have seen no model.
        after: by a model's name, their rows once they have responded to it.
        groups: by name, an (n,) mask of its members.
    """
    moved = sum(np.abs(rows - before).mean(0) for rows in after.values())
    columns = np.argsort(-moved)[: np.clip(np.count_nonzero(moved), 1, _MOST_COLUMNS)]
    figure = Figure(figsize=(10, 1.8 + 0.6 * len(columns)), layout="constrained")
    panels = figure.subplots(1, len(after), sharex=True, sharey=True)
    for axes, (model, rows) in zip(panels, after.items(), strict=True):
        for index, members in enumerate(groups.values()):
            start, end = (each[members][:, columns].mean(0) for each in (before, rows))
            height = np.arange(len(columns)) + 0.6 * ((index + 0.5) / len(groups) - 0.5)
            axes.plot(start, height, "o", color=f"C{index}", markerfacecolor="white", markersize=8)
            axes.hlines(height, start, end, color=f"C{index}", zorder=1)
            axes.scatter(end, height, s=20, color=f"C{index}", zorder=3)
        axes.set_title(f"Under {model}")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(columns)), [printable(features[j]) for j in columns], parse_math=False)
    panels[0].set_ylim(len(columns) - 0.5, -0.5)
    figure.supxlabel("mean before gaming (ring) and after it (dot), in standard deviations", fontsize=10)
    legend = figure.legend(panels[0].lines, map(printable, groups), loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=110)
