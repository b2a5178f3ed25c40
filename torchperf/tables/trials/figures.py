"""Figures, drawn without pyplot so that no backend or global state is touched."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchperf.running.result import Result


def save_regret_figure(results: Mapping[str, Result], risk_name: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    regret, risk = figure.subplots(1, 2)
    for order, (name, result) in enumerate(results.items()):
        time = np.arange(1, sum(result.steps) + 1)
        style = {"label": name, "linewidth": 1.2 if order else 2.2, "zorder": 3 - order / 10}
        regret.plot(time, result.regret_curve(), **style)
        risk.step(time, np.repeat(result.risks or (), result.steps), where="post", **style)
    risk.axhline(result.optimal_risk or 0, color="grey", linestyle=":", label="lowest risk found")
    regret.set(xlabel="time step", ylabel="cumulative regret", title="Regret")
    risk.set(
        xlabel="time step",
        ylabel=f"{risk_name} after gaming",
        title="Risk of the deployed model",
        xscale="log",
    )
    figure.legend(*risk.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    for axes in (regret, risk):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
