"""The one place that writes to TensorBoard."""

import io
import json
import math
import re
import textwrap
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate, chain, count, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import FileWriter, summary

from torchperf.errors import InputError
from torchperf.running.result import Result
from torchperf.storage.files import write_whole

Dashboard = Mapping[str, Mapping[str, list[Any]]]

_OUTCOMES = ("regret", "final_risk", "deployments")
# A section for each chart, since TensorBoard shows only the first run's charts where runs share a section.
_SECTIONS: Dashboard = {
    "regret": {"regret so far: lower is better": ["Multiline", ["regret/cumulative"]]},
    "estimated risk": {
        "estimated risk of the deployed model, inside its bounds": [
            "Margin",
            ["risk/estimated", "risk/lower_bound", "risk/upper_bound"],
        ]
    },
    "true risk": {
        "true risk, with any bounds and max_risk": [
            "Multiline",
            ["risk/true$", "risk/lower_bound$", "risk/upper_bound$", "safety/max_risk$"],
        ]
    },
    "sensitivity": {"L_z · ε, assumed and shown by the data": ["Multiline", ["sensitivity/.*_slope$"]]},
    "who games": {"share of people who game": ["Multiline", ["gaming/share$"]]},
    "pile-up": {"excess of rows just past the cutoff": ["Multiline", ["gaming/pile_up$"]]},
    "accuracy": {"accuracy before and after gaming": ["Multiline", ["accuracy/.*"]]},
}


class _Charts(ABC):
    """Write the charts of one TensorBoard run, whose step is the time step."""

    def __init__(self, feature_names: Sequence[str]) -> None:
        self._names = [re.sub(r"[^\w.-]+", "_", name)[:100] for name in feature_names]
        if len(set(self._names)) < len(self._names):
            self._names = [f"{index}_{name}" for index, name in enumerate(self._names)]

    def describe(self, config: Mapping[str, Any]) -> None:
        self.say("config", json.dumps(config, indent=2, default=str, ensure_ascii=False), 0)

    def arrange(self, layout: Dashboard) -> None:
        """Lay out the Custom Scalars tab, which TensorBoard reads only once for each run."""
        self._add(summary.custom_scalars(layout), 0)

    def say(self, tag: str, text: str, step: int) -> None:
        self._add(summary.text(tag, textwrap.indent(text, "    ")), step)  # indented, Markdown leaves it be

    def plot(self, step: int, metrics: Mapping[str, float]) -> None:
        for tag, value in metrics.items():
            if math.isfinite(value):
                self._add(summary.scalar(self.named(tag), value), step)

    def show(self, tag: str, step: int, pixels: np.ndarray) -> None:
        self._add(summary.image(tag, pixels, dataformats="HWC"), step)

    @abstractmethod
    def _add(self, entry: Any, step: int | None = None) -> None: ...

    def named(self, tag: str) -> str:
        """Replace a feature's number at the end of a tag with the user's name for it."""
        match = re.fullmatch(r"(.*/)feature_(\d+)", tag)
        if match and int(match[2]) < len(self._names):
            return match[1] + self._names[int(match[2])]
        return tag


class Monitor(_Charts):
    """Write a run to TensorBoard as it goes.

    A run that goes on after the step `resume` replaces whatever the last one there logged later, and takes
    over its `regret`. Otherwise a folder that already holds events is left as it is and the run goes to a
    numbered folder inside it, so that two runs never share a curve.
    """

    def __init__(self, logdir: Path, resume: int, feature_names: Sequence[str] = ()) -> None:
        super().__init__(feature_names)
        self._is_arranged = False
        folders = (logdir / f"run-{n}" if n > 1 else logdir for n in count(1))
        used = list(takewhile(_event_files, folders))
        self.logdir = used[-1] if used and resume else logdir / f"run-{len(used) + 1}" if used else logdir
        regrets = logged(self.logdir, "regret/cumulative")[0] if used and resume else {}
        self.regret = [0.0, *(value for step, value in regrets.items() if step <= resume)][-1]
        if used and resume:  # event files are read in the order of their names, which start with the second
            time.sleep(1 - time.time() % 1)
        try:
            self._writer = FileWriter(str(self.logdir.absolute()))
        except OSError as error:
            raise InputError(f"TensorBoard events cannot be written to {self.logdir}: {error}.") from error
        for event in _restart(resume + 1):
            self._writer.add_event(event)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def begin(self, config: Mapping[str, Any], columns: Mapping[str, Any] | None, guarantee: object) -> None:
        self.describe({**config, "guarantee": guarantee} if guarantee else config)
        plain = {
            key: v if isinstance(v, int | float | str) else str(v) for key, v in (columns or config).items()
        }
        filled = {key: v for key, v in plain.items() if not (isinstance(v, float) and math.isnan(v))}
        outcomes = {f"result/{name}": 0.0 for name in _OUTCOMES}
        _, start, self._end = summary.hparams(filled, outcomes)
        self._add(summary.hparams(plain, outcomes)[0])
        self._add(start)
        self._writer.flush()

    def record(self, step: int, metrics: Mapping[str, float], theta: Tensor) -> None:
        if not self._is_arranged:
            self.arrange({title: charts for title, charts in _SECTIONS.items() if _can_draw(charts, metrics)})
            self._is_arranged = True
        self.plot(step, metrics)
        self._add(summary.histogram("theta", theta.cpu().double(), "sturges"), step)
        self._writer.flush()

    def conclude(self, step: int, result: Result) -> None:
        outcomes = {f"result/{name}": getattr(result, name) for name in _OUTCOMES}
        self.plot(step, {tag: value for tag, value in outcomes.items() if value is not None})
        self._add(self._end)

    def _add(self, entry: Any, step: int | None = None) -> None:
        self._writer.add_summary(entry, step)


class Recording(_Charts):
    """Collect the content of one event file, to be written whole.

    A TensorBoard that is running when the file appears drops what it had from `step` on.
    """

    def __init__(self, step: int, time: float, feature_names: Sequence[str]) -> None:
        super().__init__(feature_names)
        self._time, self._content = time, io.BytesIO()
        self._write(Event(file_version="brain.Event:2"))
        for event in _restart(step):
            self._write(event)

    @property
    def content(self) -> bytes:
        return self._content.getvalue()

    def _add(self, entry: Any, step: int | None = None) -> None:
        self._write(Event(step=step, summary=entry))

    def _write(self, event: Any) -> None:
        event.wall_time = self._time
        RecordWriter(self._content).write(event.SerializeToString())


def _restart(step: int) -> list[Any]:
    """Make the events on which TensorBoard drops its data from `step` on: two, as it ignores the first."""
    return [Event(step=step, session_log=SessionLog(status=SessionLog.START)) for _ in range(2)]


def restate_regret(
    logdir: Path, steps: Sequence[int], per_step: Sequence[float], total: Sequence[float]
) -> None:
    """Replace a finished run's regrets after each deployment, once other runs have lowered the reference.

    The file gets a later name, so that a TensorBoard which is running reads it again.
    """
    ends = list(accumulate(steps))
    wanted = {("result/regret", ends[-1]): total[-1]}
    for tag, values in (("regret/per_step", per_step), ("regret/cumulative", total)):
        wanted |= {(tag, end): value for end, value in zip(ends, values, strict=True)}
    for path in _event_files(logdir):
        content, has_changed = io.BytesIO(), False
        for event in _events(path):
            for value in (own for own in event.summary.value if (own.tag, event.step) in wanted):
                before, value.simple_value = value.simple_value, wanted[value.tag, event.step]
                has_changed |= value.simple_value != before
            RecordWriter(content).write(event.SerializeToString())
        if has_changed:
            write_whole(path, content.getvalue())
            path.replace(path.with_name(f"{path.name}.1"))


def logged(logdir: Path, *tags: str) -> list[dict[int, float]]:
    """Read each tag's values by step, in order, without the steps that a resumed run had lost."""
    series: dict[str, dict[int, float]] = {tag: {} for tag in tags}
    for event in chain.from_iterable(map(_events, _event_files(logdir))):
        if event.session_log.status == SessionLog.START:
            series = {tag: {at: v for at, v in own.items() if at < event.step} for tag, own in series.items()}
        for value in (own for own in event.summary.value if own.tag in series):
            series[value.tag][event.step] = value.simple_value
    return [dict(sorted(series[tag].items())) for tag in tags]


def _event_files(logdir: Path) -> list[Path]:
    return sorted(logdir.glob("events.out.tfevents.*"))


def _events(path: Path) -> Iterable[Any]:
    return map(Event.FromString, RawEventFileLoader(str(path)).Load())


def _can_draw(charts: Mapping[str, list[Any]], tags: Collection[str]) -> bool:
    ((kind, patterns),) = charts.values()
    found = (any(re.match(pattern, tag) for tag in tags) for pattern in patterns)
    return all(found) if kind == "Margin" else any(found)
