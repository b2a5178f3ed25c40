"""The one place that writes to TensorBoard."""

import json
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchperf.errors import InputError
from torchperf.running.result import Result

_OUTCOMES = ("regret", "final_risk", "deployments")
_LAYOUT = {
    "risk": {
        "true and estimated risk between the bounds": [
            "Multiline",
            ["risk/true$", "risk/estimated$", "risk/lower_bound$", "risk/upper_bound$", "safety/max_risk$"],
        ],
        "L_z · ε, assumed and shown by the data": ["Multiline", ["sensitivity/.*_slope$"]],
        "accuracy before and after gaming": ["Multiline", ["accuracy/.*"]],
    }
}


class Monitor:
    """One TensorBoard run, whose step is the time step.

    Unless `resume` is set, a folder that already holds events is left as it is and the run goes to a
    numbered folder inside it, so that two runs never share a curve.
    """

    def __init__(self, logdir: Path, resume: bool, feature_names: Sequence[str] = ()) -> None:
        folders = (logdir / f"run-{n}" if n > 1 else logdir for n in count(1))
        self.logdir = next(f for f in folders if not any(f.glob("events.out.tfevents.*")) or resume)
        self._names = [re.sub(r"[^\w.-]+", "_", name) for name in feature_names]
        if len(set(self._names)) < len(self._names):
            self._names = [f"{index}_{name}" for index, name in enumerate(self._names)]
        try:
            self._writer = SummaryWriter(str(self.logdir.absolute()))
        except OSError as error:
            raise InputError(f"TensorBoard events cannot be written to {self.logdir}: {error}.") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def describe(self, config: Mapping[str, Any], columns: Mapping[str, Any] | None = None) -> None:
        text = json.dumps(config, indent=2, default=str, ensure_ascii=False)
        self._writer.add_text("config", textwrap.indent(text, "    "), 0)  # indented, Markdown leaves it be
        self._writer.add_custom_scalars(_LAYOUT)
        # `add_hparams` would open a second run beside this one.
        plain = {
            key: v if isinstance(v, int | float | str) else str(v)
            for key, v in (columns or config).items()
            if key != "guarantee"
        }
        filled = {key: v for key, v in plain.items() if not (isinstance(v, float) and math.isnan(v))}
        outcomes = {f"result/{name}": 0.0 for name in _OUTCOMES}
        experiment, (_, start, self._end) = hparams(plain, outcomes)[0], hparams(filled, outcomes)
        self._add(experiment)
        self._add(start)
        self._writer.flush()

    def record(self, step: int, metrics: Mapping[str, float], theta: Tensor) -> None:
        for tag, value in metrics.items():
            if math.isfinite(value):
                self._writer.add_scalar(self._named(tag), value, step)
        self._writer.add_histogram("theta", theta.cpu().double(), step, bins="sturges")
        self._writer.flush()

    def show(self, step: int, figure: Figure) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._writer.add_image("bounds", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

    def conclude(self, step: int, result: Result) -> None:
        for name in _OUTCOMES:
            if (value := getattr(result, name)) is not None:
                self._writer.add_scalar(f"result/{name}", value, step)
        self._add(self._end)

    def _add(self, summary: Any) -> None:
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(summary)

    def _named(self, tag: str) -> str:
        """A learner knows features by number: put in the user's name for one."""
        match = re.fullmatch(r"(.*/)feature_(\d+)", tag)
        if match and int(match[2]) < len(self._names):
            return match[1] + self._names[int(match[2])]
        return tag
