"""The evidence in the folder of `train` or `demo`."""

import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from torchperf.errors import InputError
from torchperf.responses.report import Finding
from torchperf.responses.signs.verdict import Signs
from torchperf.running.monitor import logged
from torchperf.running.names import method_name
from torchperf.running.sweeps.folder import CONFIG_FILE, SUMMARY_FILE, read_stored
from torchperf.storage.packing import unpack
from torchperf.storage.text import argument
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.wishes import subject_of
from torchperf.tables.findings import Advice, Findings, Gamed, Section, gaming_section, gaming_summary
from torchperf.tables.models.model import TableModel
from torchperf.tables.pages.evidence import Evidence, Hold, People, Scored
from torchperf.tables.pages.page import risk_section
from torchperf.tables.trials.training import OURS, ROWS_FILE, ROWS_FORMAT

_NO_ROWS = "This run kept no rows, so scores, columns and calibration are not shown. A new run keeps them."


def run_evidence(folder: Path, model: TableModel) -> Evidence:
    try:
        return _evidence(folder, model)
    except (KeyError, TypeError, json.JSONDecodeError, UnicodeError, safetensors.SafetensorError) as error:
        raise InputError(f"A file in {folder} is damaged, or is not torchperf's: {error!r}.") from error


def _evidence(folder: Path, model: TableModel) -> Evidence:
    config, summary = read_stored(folder / CONFIG_FILE), read_stored(folder / SUMMARY_FILE)
    rules = model.preprocessing
    kept, runs = _kept(folder / ROWS_FILE), {run["learner"]: run for run in summary["runs"]}
    before, after = (
        People(kept[key][0], kept[key][1], kept["groups"]) if kept else None for key in ("before", "after")
    )
    policy, shifted = Policy(**config.get("policy", {})), kept.get("shifted", ())
    found = [Finding(**each) for each in summary["response"]["findings"] if each["low"] > 0]
    gamed = [
        rules.gamed(replace(each, feature=rules.features.index(each.name)), before.x, after.x, before.y)
        if before and after
        else Gamed(each.name, rules.class_of(each.label), None, each.estimate)
        for each in found
    ]
    signs = summary["response"].get("signs")
    shows_gaming = bool(signs and Signs.restored(signs).show_gaming)
    risk_name = policy.risk_name(rules.outcome.task)
    start = f"torchperf campaign init DIR --data FILE --target {argument(rules.target)}"
    findings = Findings(
        f"Trial on {config['scenario']}",
        subject_of(rules.target, rules.classes, wants := config["gaming"]["wants"]),
        [
            *_summary(runs, risk_name, config["horizon"]),
            *gaming_summary([g.feature for g in gamed], shows_gaming, shifted),
        ],
        [
            _risks(folder, runs, risk_name),
            gaming_section(gamed, rules.target, *kept.get("signs", ()), kept.get("conduct")),
        ],
        [
            Advice(
                "Repeat the trial with other kinds of people and other costs, as the real ones are unknown."
            ),
            Advice("To learn how real people respond, start a campaign on the same table.", start),
        ],
        [] if kept else [_NO_ROWS],
        [f"the simulated people could move {', '.join(config['movable'])}", *kept.get("notes", ())],
    )
    return Evidence(
        findings,
        model,
        wants,
        policy.decides,
        gamed,
        shifted,
        before=before,
        after=after,
        judged=Scored.of([(model, after)]) if after else None,
        judged_as="simulated people whom the learner never saw, once they have responded to the final model",
        movable=[rules.features.index(name) for name in config["movable"]],
    )


def _kept(path: Path) -> dict[str, Any]:
    kept = unpack(path.read_bytes()) if path.is_file() else {}
    if kept and kept["format"] > ROWS_FORMAT:
        raise InputError(
            f"{path} has format {kept['format']}, but this release reads {ROWS_FORMAT}. Upgrade torchperf."
        )
    return kept


def _holds(folder: Path, learner: str) -> list[Hold]:
    risks, *bounds = logged(
        folder / "tensorboard" / learner, "risk/true", "risk/lower_bound", "risk/upper_bound"
    )
    return [
        Hold(start, end, risks[end], *(each.get(end, np.nan) for each in bounds))
        for start, end in pairwise([0, *risks])
    ]


def _summary(runs: dict[str, Any], risk_name: str, horizon: int) -> list[str]:
    ours, never = runs[OURS]["final_risk"], runs["never_retrain"]["final_risk"]
    retraining = min(run["final_risk"] for name, run in runs.items() if name not in (OURS, "never_retrain"))
    return [
        "This is a trial: the rows are real, but the gaming is simulated. It says nothing of how real "
        "people respond.",
        f"After {horizon:,} time steps, torchperf's model has a risk ({risk_name}) of {ours:.3f} once "
        "people have gamed it. "
        f"The best way of retraining ends at {retraining:.3f}, and the first model, left as it "
        f"is, at {never:.3f}.",
    ]


def _risks(folder: Path, runs: dict[str, Any], risk_name: str) -> Section:
    rivals = {method_name(name): _holds(folder, name) for name in runs if name != OURS}
    rows = [
        (method_name(name), f"{run['final_risk']:.4f}", f"{run['regret']:.2f}", str(run["deployments"]))
        for name, run in runs.items()
    ]
    heading = ("method", "final risk", "regret (the risk above the best, summed over time)", "deployments")
    meaning = "The line is the true risk, and the band is what torchperf could tell from the rows alone."
    return risk_section(_holds(folder, OURS), rivals, risk_name, meaning, [heading, *rows])
