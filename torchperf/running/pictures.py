"""Pictures for TensorBoard: a learner's bounds over one or two parameters, and the scores at the cutoff."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import Tensor

from torchperf.learners.bandit import BanditLearner
from torchperf.learners.base import Learner
from torchperf.responses.report import Scores

_LINE, _SIDE = 301, 31  # pixels; no learner sees this grid
_ELIMINATED = "#d9534f"


def draw_band(
    axes: Axes, thetas: Tensor, lower: Tensor, upper: Tensor, eliminated: Tensor | None = None
) -> None:
    """Draw the bounds over (n,) values of one parameter, and shade the eliminated values."""
    x = thetas.numpy()
    axes.fill_between(x, lower.numpy(), upper.numpy(), color="0.8", linewidth=0, label="confidence bounds")
    if eliminated is not None:
        style = {"color": _ELIMINATED, "alpha": 0.15, "linewidth": 0, "transform": axes.get_xaxis_transform()}
        axes.fill_between(x, 0, 1, where=eliminated.tolist(), label="eliminated", **style)  # type: ignore[arg-type]
    axes.set(xlabel="θ", xlim=(x[0], x[-1]))
    axes.spines[["top", "right"]].set_visible(False)


def draw_scores(scores: Scores) -> Figure:
    """Draw histograms of the scores around the cutoff, before and after people have seen the model."""
    figure = Figure(figsize=(6.4, 3.2), dpi=90)
    axes = figure.add_axes((0.1, 0.16, 0.87, 0.73))  # laying it out would take longer than drawing it
    before, after = (100 * np.array(shares) for shares in (scores.before, scores.after))
    axes.stairs(before, scores.edges, fill=True, color="0.8", label="before: the history")
    axes.stairs(after, scores.edges, color="C0", linewidth=2, label="after: the rows seen under this model")
    axes.axvline(scores.edges[len(scores.edges) // 2], color=_ELIMINATED, linestyle="--", label="cutoff")
    axes.set(
        xlabel="score of the deployed model", ylabel="% of rows", xlim=(scores.edges[0], scores.edges[-1])
    )
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


class BoundsPlotter:
    """Draw a learner's bounds over at most two parameters; over one, beside the true risk if known.

    There is one for each of the first hundred deployments, and then one whenever the time has grown by 5%.
    """

    def __init__(self, learner: Learner, risk: Callable[[Tensor], float] | None) -> None:
        self._learner, self._risk = learner, risk
        self._deployed: list[Tensor] = []
        self._drawn_at = 0

    def add(self, theta: Tensor) -> Figure | None:
        """Record a deployment that has been told, and draw its picture if one is due."""
        learner = self._learner
        if not isinstance(learner, BanditLearner) or len(theta) > 2:
            return None
        self._deployed.append(theta)
        if len(self._deployed) > 100 and learner.elapsed < 1.05 * self._drawn_at and not learner.done:
            return None
        self._drawn_at = learner.elapsed
        return self._draw(learner)

    @cached_property
    def _axes(self) -> list[Tensor]:
        """Evenly spaced values of each coordinate, between the space's own extremes."""
        dimension = len(self._deployed[0])
        far = 1e9 * torch.eye(dimension, dtype=torch.float64, device="cpu")
        lows, highs = (self._learner.space.project(side * far).diagonal().tolist() for side in (-1, 1))
        pixels = _LINE if dimension == 1 else _SIDE
        return [
            torch.linspace(low, high, pixels, device="cpu") for low, high in zip(lows, highs, strict=True)
        ]

    @cached_property
    def _grid(self) -> Tensor:
        return torch.cartesian_prod(*self._axes).reshape(-1, len(self._axes)).to(self._deployed[0])

    @cached_property
    def _truth(self) -> list[float]:
        return [float(self._risk(theta.clone())) for theta in self._grid] if self._risk else []

    @torch.no_grad()
    def _draw(self, learner: BanditLearner) -> Figure:
        lower, upper = (bound.cpu() for bound in learner.bounds(self._grid))
        eliminated, points = ~learner.active(self._grid).cpu(), torch.stack(self._deployed).cpu().numpy()
        figure = Figure(figsize=(6.4, 3.2), dpi=90, layout="constrained")
        if len(self._axes) == 1:
            self._line(figure.subplots(), lower, upper, eliminated, points[:, 0])
        else:
            scale = Normalize()
            scale.autoscale(np.ma.masked_invalid(np.concatenate([self._image(lower), self._image(upper)])))
            for axes, values, title in zip(
                figure.subplots(1, 2), (lower, upper), ("PR_LB", "PR_UB"), strict=True
            ):
                mesh = axes.pcolormesh(*map(np.asarray, self._axes), self._image(values), norm=scale)
                self._mark_plane(axes, eliminated, points)
                axes.set_title(f"{title} (hatched: eliminated)", fontsize=9)
            figure.colorbar(mesh, ax=figure.axes)
        return figure

    def _line(self, axes: Axes, lower: Tensor, upper: Tensor, eliminated: Tensor, points: np.ndarray) -> None:
        draw_band(axes, self._axes[0], lower, upper, eliminated)
        if self._truth:
            axes.plot(self._axes[0], self._truth, color="black", linewidth=1, label="true risk")
        axes.plot(
            points, 0.03 + 0 * points, "|", color="C0", transform=axes.get_xaxis_transform(), label="deployed"
        )
        axes.axvline(points[-1], color="C0", linewidth=1, linestyle="--", label="latest")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, fontsize=7)

    def _image(self, values: Tensor) -> np.ndarray:
        """Arrange values on the grid as pixels, blank outside the space."""
        outside = ~self._learner.space.contains(self._grid).cpu()
        return values.float().masked_fill(outside, torch.nan).view(_SIDE, _SIDE).T.numpy()

    def _mark_plane(self, axes: Axes, eliminated: Tensor, points: np.ndarray) -> None:
        x, y = map(np.asarray, self._axes)
        axes.contourf(x, y, self._image(eliminated), levels=[0.5, 1.5], colors="none", hatches=["///"])
        axes.plot(*points.T, ".", color="white", markersize=3)
        axes.plot(*points[-1], "*", color=_ELIMINATED, markersize=9)
        axes.set(xlabel="θ₀", ylabel="θ₁")
