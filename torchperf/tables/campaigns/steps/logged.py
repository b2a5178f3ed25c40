"""A campaign that starts from logs: the rows that each earlier version scored, and a network like it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.errors import InputError
from torchperf.evaluation import Predictor
from torchperf.optim.imitation import imitate
from torchperf.responses.rows import sign_of
from torchperf.responses.signs.cutoff import bunching, calibration_step
from torchperf.responses.signs.verdict import Signs
from torchperf.tables.campaigns.steps.learning import Blueprint, Logged
from torchperf.tables.campaigns.steps.older import Older
from torchperf.tables.features.logs import Logs
from torchperf.tables.features.preprocessing import Rows

_FEWEST_ROWS = 100  # that show what a version was like
_LATEST = 6  # versions, which bounds the time of every step


class Past(NamedTuple):
    """Hold what came before a campaign."""

    first: Rows  # the history, or else the rows of the first version
    incumbent: Tensor | None = None  # the model that those saw
    log: Logged = ()  # the later versions
    shows_gaming: bool = False
    notes: Sequence[str] = ()


def past_of(logs: Logs, older: Older, rows: Rows, blueprint: Blueprint, start: Tensor) -> Past:
    """Split the rows by version, and read signs of gaming from their scores at the campaign's cutoff.

    A campaign can store no model but its own, so each version is a network that imitates its scores.
    """
    settings, versions = blueprint.settings, logs.versions[rows.places.numpy()]
    kept = [index for index in np.unique(versions) if (versions == index).sum() >= _FEWEST_ROWS]
    if not (scored := [index for index in kept if index >= 0][-_LATEST:]):
        raise InputError(f"No version has the {_FEWEST_ROWS} rows with a score that --score needs.")
    history, *parts = (rows.take(torch.from_numpy(versions == index)) for index in (-1, *scored))
    scores, predictor = [*map(older.scores, parts)], Predictor(blueprint.loss)
    log = [(imitate(predictor, start, z[:2], own), z[:2]) for z, own in zip(parts, scores, strict=True)]
    first, incumbent = (history, None) if -1 in kept else (parts[0], log.pop(0)[0])
    names = [logs.names[index] for index in scored]
    before = len(first.y) if incumbent is None else 0
    which = f"the versions {', '.join(names)}" if any(names) else "one version"
    notes = [f"the logs: {before:,} rows from before any model, and those of {which}, known by the scores"]
    y = torch.cat([part.y for part in parts]).numpy()
    if unused := len(versions) - before - len(y):
        notes.append(f"{unused:,} rows of other versions train only the first model")
    margins = torch.cat(scores).double().numpy() - settings.policy.threshold
    margins *= sign_of(settings.wants)
    signs = Signs({"bunching": bunching(margins)[0], "calibration": calibration_step(margins, y)}, None)
    if signs.show_gaming:
        notes.append(f"in the logs: {' '.join(signs.sentences)}")
    return Past(first, incumbent, log, signs.show_gaming, notes)
