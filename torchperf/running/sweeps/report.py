"""Tables and figures from a finished or partial run folder."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchperf.errors import InputError
from torchperf.running.monitor import logged
from torchperf.running.sweeps import plots
from torchperf.running.sweeps.folder import CONFIG_FILE, SUMMARY_FILE, RunRecord, SweepResults, read_stored
from torchperf.running.sweeps.leaderboard import (
    MEASURES,
    Standing,
    as_csv,
    as_markdown,
    best_settings,
    standings,
)
from torchperf.running.sweeps.plan import slug, text_of, titled
from torchperf.storage.text import escaped

_FORMATS, _DOTS_PER_INCH = ("png", "pdf", "svg"), 110
_METHOD = (
    "Each figure is the mean ± standard error over seeds. A learner is shown at its best swept setting; "
    "leaderboard.csv has them all. An oracle is given the true distribution map."
)


@dataclass(frozen=True)
class SweepReport:
    folder: Path
    board: dict[str, list[Standing]]
    notes: list[str]  # what is missing from it

    @classmethod
    def of(cls, folder: Path) -> "SweepReport":
        """Read and rank the runs of a sweep's folder, or of what `demo` or `train` wrote."""
        try:
            runs, notes = _read(folder)
            board = standings(runs)
        except (KeyError, TypeError) as error:
            raise InputError(f"A file in {folder} is damaged, or is not torchperf's: {error!r}.") from error
        if not board:
            raise InputError(" ".join([f"No run in {folder} has finished yet.", *notes[1:4]]))
        return cls(folder, board, notes)

    def write(self, out: Path, formats: Sequence[str] = (), metrics: Sequence[str] = ()) -> None:
        """Write the tables and figures. `metrics`, `MEASURES` or tags, are plotted by each swept value."""
        if unknown := [name for name in formats if name not in _FORMATS]:
            raise InputError(f"--figures takes png, pdf or svg, not {unknown[0]!r}.")
        measured = {name: self._measured(name) for name in metrics}
        measured = measured or {name: self._measured(name, needed=False) for name in MEASURES[:2]}
        page = ["# Leaderboard", _METHOD, *map(escaped, self.notes), as_markdown(self.board)]
        try:
            out.mkdir(parents=True, exist_ok=True)
            (out / "leaderboard.md").write_text("\n\n".join(page), encoding="utf-8")
            (out / "leaderboard.csv").write_text(as_csv(self.board), encoding="utf-8", newline="")
            for name, figure in self._figures(measured):
                for suffix in formats or _FORMATS[:1]:
                    figure.savefig(out / f"{name}.{suffix}", dpi=_DOTS_PER_INCH)
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be written: {error.strerror}. Choose another --out."
            ) from error

    def _measured(self, metric: str, needed: bool = True) -> list[tuple[RunRecord, float]]:
        """List the runs that have a metric, each with its last value."""
        runs = [run for ranked in self.board.values() for standing in ranked for run in standing.runs]
        if metric in MEASURES:
            found = [(run, run[metric]) for run in runs if run.get(metric) is not None]
        else:
            series = [
                (run, logged(self.folder / run["folder"], metric)[0]) for run in runs if "folder" in run
            ]
            found = [(run, [*own.values()][-1]) for run, own in series if own]
        if needed and not found:
            raise InputError(
                f"No run has {metric!r}. --metric takes {', '.join(MEASURES)}, or a TensorBoard tag."
            )
        return found

    def _figures(self, measured: dict[str, list[tuple[RunRecord, float]]]) -> Iterator[tuple[str, Figure]]:
        order = sorted({standing.learner for ranked in self.board.values() for standing in ranked})
        for scenario, ranked in self.board.items():
            best = best_settings(ranked)
            if traced := [standing for standing in best if standing.runs[0].get("risks")]:
                yield f"regret-{slug(scenario)}", plots.regret_curves(scenario, traced, order)
                yield f"risk-{slug(scenario)}", plots.risk_curves(scenario, traced, order)
            if shown := [(s.caption, run) for s in best for run in s.runs if run.get("landscape")]:
                yield f"landscape-{slug(scenario)}", plots.landscapes(scenario, shown)
        for metric, values in measured.items():
            for (title, key), lines in _swept_lines(values).items():
                if len({value for own in lines.values() for value in own}) > 1:
                    name = f"{slug(metric.replace('/', '_'))}-by-{slug(key)}-{slug(title)}"
                    yield name, plots.against_swept(title, key, metric, lines, order)


def _swept_lines(values: Sequence[tuple[RunRecord, float]]) -> dict[tuple[str, str], dict[Any, Any]]:
    """Group values by scenario and swept key into the `lines` of `against_swept`, other settings fixed."""
    charts: dict[tuple[str, str], dict[Any, Any]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for run, value in values:
        kinds, own = (run.get("scenario_settings", {}), run.get("settings", {})), Standing([run])
        for kind in kinds:
            for key, swept in kind.items():
                world, learner = (
                    {k: v for k, v in each.items() if (each is not kind or k != key)} for each in kinds
                )
                line = charts[titled(run["scenario"], world), key][own.learner, titled(own.caption, learner)]
                line[swept if type(swept) in (int, float) else text_of(swept)].append(value)
    return charts


def _read(folder: Path) -> tuple[list[RunRecord], list[str]]:
    if (folder / CONFIG_FILE).is_file() and "cells" in read_stored(folder / CONFIG_FILE):
        results = SweepResults(folder)
        done, planned = len(results.runs), len(results.cells)
        notes = [f"Partial: {done} of {planned} runs have finished."] if done < planned else []
        return results.runs, notes + [f"{f['folder']} failed: {f['error']}" for f in results.failures]
    if not (folder / SUMMARY_FILE).is_file():
        raise InputError(
            f"{folder} holds no results. Give a campaign, or the --out folder of `run`, `demo` or `train`."
        )
    return read_stored(folder / SUMMARY_FILE)["runs"], []
