"""A campaign that starts from logs: the rows that each earlier version scored, and a network like it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.errors import InputError
from torchperf.evaluation import Predictor
from torchperf.optim.imitation import imitate
from torchperf.responses.signs.cutoff import bunching, calibration_step
from torchperf.responses.signs.verdict import Signs
from torchperf.tables.campaigns.steps.learning import Blueprint, Logged
from torchperf.tables.campaigns.steps.older import scores_of
from torchperf.tables.features.logs import Logs
from torchperf.tables.features.preprocessing import Rows
from torchperf.tables.io.table import Table

_FEWEST_ROWS = 100  # that show what a version was like
_LATEST = 6  # versions, which bounds the time of every step


class Past(NamedTuple):
    first: Rows  # the history, or else the rows of the first version
    incumbent: Tensor | None  # the model that those saw
    log: Logged  # the later versions
    shows_gaming: bool
    notes: list[str]


def past_of(table: Table, logs: Logs, rows: Rows, blueprint: Blueprint, start: Tensor) -> Past:
    """The signs of gaming are read from the logged scores, at the campaign's cutoff.

    A campaign can store no model but its own, so each version is a network that imitates its scores.
    """
    settings, rules, predictor = blueprint.settings, blueprint.preprocessing, Predictor(blueprint.loss)
    assert settings.score is not None
    versions = logs.versions[rows.places.numpy()]
    kept = [index for index in np.unique(versions) if (versions == index).sum() >= _FEWEST_ROWS]
    if not (scored := [index for index in kept if index >= 0][-_LATEST:]):
        raise InputError(f"No version has the {_FEWEST_ROWS} rows with a score that --score needs.")
    parts, margins, sign = [], [], 1 if settings.wants == "low" else -1
    for index in [-1] * (-1 in kept) + scored:
        own = torch.from_numpy(versions == index)
        part = Rows(rows.x[own], rows.y[own], rows.notes, rows.places[own])
        scores = scores_of(table.find(settings.score), table, rules, part, settings) if index >= 0 else None
        margins += [] if scores is None else [sign * (scores.double().numpy() - settings.policy.threshold)]
        parts.append((None if scores is None else imitate(predictor, start, part[:2], scores), part))
    (incumbent, first), *later = parts
    used, names = sum(len(part.y) for _, part in parts), [logs.names[index] for index in scored]
    notes = [
        f"the logs: {len(first.y) * (incumbent is None):,} rows from before any model, and those of "
        + (f"the versions {', '.join(names)}" if any(names) else "one version")
        + ", known by the scores",
        *[f"{len(versions) - used:,} rows of other versions train only the first model"]
        * (used < len(versions)),
    ]
    margin, y = np.concatenate(margins), torch.cat([part.y for _, part in parts[-len(scored) :]]).numpy()
    signs = Signs({"bunching": bunching(margin)[0], "calibration": calibration_step(margin, y)}, None)
    notes += [f"in the logs: {' '.join(signs.sentences)}"] * signs.show_gaming
    log = [(theta, part[:2]) for theta, part in later if theta is not None]
    return Past(first, incumbent, log, signs.show_gaming, notes)
