"""A sweep's TensorBoard: one run for each learner, with its mean and band over the seeds."""

import re
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from torchperf.running.monitor import Recording
from torchperf.running.sweeps.curves import CURVES, band, over_time
from torchperf.running.sweeps.folder import SweepResults
from torchperf.running.sweeps.leaderboard import Standing, best_settings, standings
from torchperf.running.sweeps.plan import slug
from torchperf.storage.files import write_whole

BOARD = "tensorboard"


def update_board(results: SweepResults, out: Path) -> None:
    """Draw each learner at its best setting so far, in place of what was drawn before."""
    board = standings([run for run in results.runs if run["risks"]])
    shown: dict[str, dict[str, Standing]] = defaultdict(dict)
    for scenario, ranked in board.items():
        for standing in best_settings(ranked):
            shown[standing.learner][scenario] = standing
    # TensorBoard takes a section's charts from one run alone, so all runs lay out all of them.
    layout = {
        scenario: {
            f"{title}: mean ± standard error": ["Margin", _tags(scenario, name)]
            for name, (title, _) in CURVES.items()
        }
        for scenario in board
    }
    for learner, scenarios in shown.items():
        recording = Recording(0, time.time(), ())
        recording.arrange(layout)
        for scenario, standing in scenarios.items():
            _draw(recording, scenario, standing)
        _replace_events(out / BOARD / slug(learner), recording.content)


def _tags(scenario: str, curve: str) -> list[str]:
    """Name the tags of a curve's mean and of its band's edges, which have a section of their own."""
    name = re.sub(r"[^\w.=-]+", "_", slug(scenario))
    return [f"{curve}/{name}", f"standard_error/{curve}/{name}/lower", f"standard_error/{curve}/{name}/upper"]


def _draw(recording: Recording, scenario: str, standing: Standing) -> None:
    setting = standing.setting or "no swept setting"
    recording.say(
        f"config/{slug(scenario)}", f"{standing.title}: {setting}, over {len(standing.runs)} seeds", 0
    )
    for name, (_, value_at) in CURVES.items():
        times, seeds = over_time(standing.runs, value_at)
        for step, values in zip(times, np.transpose(band(seeds)), strict=True):
            recording.plot(int(step), dict(zip(_tags(scenario, name), values, strict=True)))


def _replace_events(logdir: Path, content: bytes) -> None:
    """Write a later event file and empty the earlier ones, since TensorBoard would stall if one vanished."""
    logdir.mkdir(parents=True, exist_ok=True)
    earlier = sorted(logdir.glob("events.out.tfevents.*.sweep"))
    write_whole(logdir / f"events.out.tfevents.{len(earlier):010d}.sweep", content)
    for path in earlier:
        path.write_bytes(b"")
