"""Redraw the paper's three figures from its example, with exact feedback."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchperf as tp
from torchperf.running.pictures import draw_band
from torchperf.scenarios.paper import PROBLEMS

THETAS = torch.linspace(-5, 5, 2001)[:, None]
RISK_LIPSCHITZ = 3.8  # the paper's constant for its black-box bounds


def in_paper_units(risks):
    return 16 * risks - 8


def bounds_after(problem, points, black_box=False):
    """The loss is linear in z, so the mean of D(φ) alone gives DPR exactly."""
    deployed, environment = torch.tensor(points)[:, None], problem.environment
    if black_box:
        return tp.LipschitzBounds(deployed, environment.risks(deployed), lipschitz=RISK_LIPSCHITZ / 16)
    samples = [(environment.alpha * phi,) for phi in deployed]
    constants = {"lipschitz": problem.known["lipschitz"], "sensitivity": problem.known["sensitivity"]}
    return tp.PerformativeBounds(problem.loss, deployed, samples, **constants)


def panel(axes, problem, bounds, title, eliminate):
    lower, upper = map(in_paper_units, bounds(THETAS))
    draw_band(axes, THETAS[:, 0], lower, upper, lower > upper.min() if eliminate else None)
    axes.plot(THETAS, in_paper_units(problem.environment.risks(THETAS)), color="black", label="PR")
    axes.plot(
        bounds.deployed, in_paper_units(problem.environment.risks(bounds.deployed)), "o", label="deployed"
    )
    if eliminate:
        axes.axhline(upper.min(), color="C1", linestyle="--", label="PR_min")
    axes.set(title=title, ylim=(-9, 9))


def save(figure, path):
    figure.legend(
        *figure.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    figure.savefig(path, dpi=90)
    print(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    problem = PROBLEMS["figure-1"]()
    for name, eliminate in (("bounds", False), ("elimination", True)):
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        for axes, title in zip(
            figure.subplots(1, 2, sharey=True), ("Black-box", "Performative"), strict=True
        ):
            bounds = bounds_after(problem, [-3.0, 2.0], black_box=title == "Black-box")
            panel(axes, problem, bounds, f"{title} bounds", eliminate)
        save(figure, out / f"{name}.png")

    problem, net = PROBLEMS["figure-3"](), [2.6, 0.0, -2.6]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    titles = ("After the first net point", "After the second, the third's ball is eliminated")
    for count, (axes, title) in enumerate(zip(figure.subplots(1, 2, sharey=True), titles, strict=True), 1):
        panel(axes, problem, bounds_after(problem, net[:count]), title, eliminate=True)
        waiting = net[count:]
        axes.errorbar(
            waiting, [-8] * len(waiting), xerr=1.3, fmt="s", color="C2", capsize=3, label="net, with balls"
        )
    save(figure, out / "sequential.png")


if __name__ == "__main__":
    main()
