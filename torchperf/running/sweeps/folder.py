"""A sweep's folder: whose it is, which of its cells have finished, and their summary."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from torchperf.errors import InputError
from torchperf.running.sweeps.config import Config
from torchperf.running.sweeps.plan import Task, titled
from torchperf.storage.files import PARTIAL, plain, read_json, write_json

FORMAT = 1
CONFIG_FILE, SUMMARY_FILE, RUNS = "config.json", "summary.json", "runs"
RESULT_FILE, ERROR_FILE, WEIGHTS_FILE = "result.json", "error.txt", "weights.safetensors"
_LOCK = ".lock"
_DETAILS = ("format", "digest", "steps", "risks", "switched", "landscape")

RunRecord = dict[str, Any]


@contextmanager
def claimed(out: Path, config: Config, tasks: Sequence[Task]) -> Iterator[list[Task]]:
    """Lock a folder that is new or holds this very experiment, and give the tasks that are left."""
    description = {
        "format": FORMAT,
        "config": plain(config.model_dump()),
        "cells": [c.folder for c, _ in tasks],
    }
    _refuse_another(out, description)
    try:
        out.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(out / _LOCK, blocking=False):
            _refuse_another(out, description)
            left = [task for task in tasks if not _is_finished(out, task)]
            write_json(out / CONFIG_FILE, description, indent=2)
            yield left
    except filelock.Timeout as error:
        raise InputError(
            f"Another `torchperf run` is at work in {out}. Wait for it, or choose another --out."
        ) from error
    except OSError as error:
        raise InputError(
            f"{error.filename or out} cannot be written: {error.strerror}. Finished runs are kept."
        ) from error


def _refuse_another(out: Path, description: Mapping[str, Any]) -> None:
    advice = "It is left as it is; choose another --out."
    if (out / CONFIG_FILE).is_file():
        stored, given = read_stored(out / CONFIG_FILE).get("config"), description["config"]
        if stored != given:
            keys = [key for key in given if isinstance(stored, dict) and stored.get(key) != given[key]]
            detail = f" (it differs in {', '.join(keys)})" if keys else ""
            raise InputError(f"{out} holds a different experiment{detail}. {advice}")
    elif out.exists() and (
        not out.is_dir() or {p.name for p in out.iterdir()} - {_LOCK, CONFIG_FILE + PARTIAL}
    ):
        raise InputError(f"{out} exists, and holds something other than this experiment. {advice}")


def _is_finished(out: Path, task: Task) -> bool:
    cell, bundle = task
    if not (path := out / RUNS / cell.folder / RESULT_FILE).is_file():
        return False
    if read_stored(path).get("digest") != bundle.digest:
        files = ", ".join([*bundle.code, *bundle.data])
        raise InputError(
            f"{out} holds a different experiment: {cell.title} was run before a change to one of {files}. "
            f"Choose another --out, or delete the runs that used it from {out / RUNS}."
        )
    return True


class SweepResults:
    """Read a sweep's results so far. All runs of a scenario and seed share one reference for regret."""

    def __init__(self, out: Path) -> None:
        self.cells: list[str] = read_stored(out / CONFIG_FILE)["cells"]
        self.runs: list[RunRecord] = []
        self.failures: list[dict[str, str]] = []
        for name in self.cells:
            folder = out / RUNS / name
            if (folder / RESULT_FILE).is_file():
                self.runs.append(read_stored(folder / RESULT_FILE) | {"folder": f"{RUNS}/{name}"})
            elif (folder / ERROR_FILE).is_file():
                message = (folder / ERROR_FILE).read_text(encoding="utf-8").partition("\n")[0]
                self.failures.append({"folder": f"{RUNS}/{name}", "error": message})
        lowest: dict[tuple[str, int], float] = {}
        for run in (run for run in self.runs if run["risks"] is not None):
            key = (scenario_of(run), run["seed"])
            lowest[key] = min(lowest.get(key, math.inf), run["optimal_risk"])
        for run in self.runs:
            run |= {"regret": None, "deployments": len(run["steps"])}
            if run["risks"] is not None:
                run["optimal_risk"] = lowest[scenario_of(run), run["seed"]]
                run["regret"] = math.fsum(regrets(run))

    def summary(self) -> dict[str, Any]:
        runs = [{key: value for key, value in run.items() if key not in _DETAILS} for run in self.runs]
        return {"format": FORMAT, "planned": len(self.cells), "runs": runs, "failures": self.failures}


def regrets(run: RunRecord) -> list[float]:
    """Compute each deployment's regret, with the cost of switching to it."""
    switched, floor = set(run.get("switched", ())), run["optimal_risk"]
    return [
        steps * (risk - floor) + (run["switch_cost"] if index in switched else 0.0)
        for index, (steps, risk) in enumerate(zip(run["steps"], run["risks"], strict=True))
    ]


def scenario_of(run: RunRecord) -> str:
    return titled(run["scenario"], run.get("scenario_settings", {}))


def read_stored(path: Path) -> dict[str, Any]:
    advice = " Delete it to run that cell again." if path.name == RESULT_FILE else ""
    return read_json(path, FORMAT, InputError(f"{path} is damaged, or is not torchperf's.{advice}"))
