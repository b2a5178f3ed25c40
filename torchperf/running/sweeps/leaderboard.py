"""Runs averaged over seeds and ranked, as Markdown and as CSV."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchperf.running.names import method_name
from torchperf.running.sweeps.folder import RunRecord, scenario_of
from torchperf.running.sweeps.plan import describe
from torchperf.storage.text import escape_formula, escaped

MEASURES = ("regret", "final_risk", "deployments", "seconds")


@dataclass(frozen=True)
class Standing:
    """One learner at one setting on one scenario."""

    runs: list[RunRecord]

    @property
    def learner(self) -> str:
        return str(self.runs[0].get("label", self.runs[0]["learner"]))

    @property
    def oracle(self) -> bool:
        return bool(self.runs[0].get("oracle"))

    @property
    def title(self) -> str:
        return self.learner + " (oracle)" * self.oracle

    @property
    def caption(self) -> str:
        """Its title in a figure, where a method has the name that its paper gives it."""
        return method_name(self.learner) + " (oracle)" * self.oracle

    @property
    def setting(self) -> str:
        return describe(self.runs[0].get("settings", {}))

    def measure(self, name: str) -> tuple[float, float]:
        """Compute a measure's mean over the seeds and its standard error; NaN where there is none."""
        values = np.array(
            [math.nan if run.get(name) is None else run[name] for run in self.runs], dtype=float
        )
        error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
        return float(values.mean()), float(error)


def standings(runs: Sequence[RunRecord]) -> dict[str, list[Standing]]:
    """Rank every learner and setting in each scenario, from the least regret to the most."""
    groups: dict[str, dict[tuple[str, str], list[RunRecord]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        one = Standing([run])
        groups[scenario_of(run)][one.learner, one.setting].append(run)
    return {
        scenario: sorted(
            map(Standing, own.values()), key=lambda s: np.nan_to_num(s.measure("regret")[0], nan=math.inf)
        )
        for scenario, own in groups.items()
    }


def best_settings(ranked: Sequence[Standing]) -> list[Standing]:
    """Select each learner's best setting in hindsight, among those that finished the most seeds."""
    chosen: dict[str, Standing] = {}
    for standing in ranked:
        if standing.learner not in chosen or len(standing.runs) > len(chosen[standing.learner].runs):
            chosen[standing.learner] = standing
    return [standing for standing in ranked if chosen[standing.learner] is standing]


def cells_of(standing: Standing) -> list[str]:
    """Format a row of the table: the learner, its setting, the seeds, and each of the measures."""
    measures = (figure(*standing.measure(name)) for name in MEASURES)
    return [standing.title, standing.setting, str(len(standing.runs)), *measures]


HEADINGS = ("learner", "setting", "seeds", *(name.replace("_", " ") for name in MEASURES))


def figure(mean: float, error: float) -> str:
    """Format mean ± error to two significant digits of the error, and no more than five of the mean."""
    if math.isnan(mean):
        return "n/a"
    most = 4 - math.floor(math.log10(abs(mean))) if mean else 0
    if not error > 0:
        return f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.4g}"
    digits = max(0, min(1 - math.floor(math.log10(error)), most, 6))
    return f"{mean:,.{digits}f} ± {error:,.{digits}f}"


def as_markdown(board: dict[str, list[Standing]]) -> str:
    lines = []
    for scenario, ranked in board.items():
        rows = [
            HEADINGS,
            ["---"] * 2 + ["---:"] * 5,
            *([*map(escaped, cells_of(s))] for s in best_settings(ranked)),
        ]
        lines += [f"## {escaped(scenario)}", "", *(f"| {' | '.join(row)} |" for row in rows), ""]
    return "\n".join(lines)


def as_csv(board: dict[str, list[Standing]]) -> str:
    """Format the leaderboard as CSV, with every setting and not only the best."""
    text = io.StringIO()
    writer = csv.writer(text)
    errors = [column for name in MEASURES for column in (name, f"{name}_error")]
    writer.writerow(["scenario", "learner", "oracle", "setting", "seeds", *errors])
    for scenario, ranked in board.items():
        for standing in ranked:
            values = (value for name in MEASURES for value in standing.measure(name))
            names = (scenario, standing.learner, str(standing.oracle).lower(), standing.setting)
            numbers = ("" if math.isnan(value) else value for value in values)
            writer.writerow([*map(escape_formula, names), len(standing.runs), *numbers])
    return text.getvalue()
