"""The model that was in use before a campaign, known by its file or by a column of its scores."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchperf.errors import InputError
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.features.logs import read_scores
from torchperf.tables.features.preprocessing import Preprocessing, Rows
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel, is_safetensors, load_model
from torchperf.tables.models.own_network import Builder
from torchperf.tables.models.quality import calibrated

Older = TableModel | str

_SUREST = 1e-4  # a probability nearer than this to 0 or 1 counts as this near


def find_older(table: Table, name: str | None, flag: str, builder: Builder | None) -> Older | None:
    """A column of the history, or else a stored model."""
    if name is None:
        return None
    try:
        return table.find(name)
    except InputError as error:
        if not Path(name).exists():
            raise InputError(
                f"{flag} {name} is neither a model's file or folder, nor a column. {error}"
            ) from error
    if Path(name).is_file() and not is_safetensors(Path(name)):
        raise InputError(
            f"{flag} takes a torchperf model or the name of a column, and {name} is neither. For any other "
            f"model, add its probabilities to the history as a column, and name that in {flag}."
        )
    return load_model(name, model=builder)


def scores_of(older: Older, table: Table, rules: Preprocessing, rows: Rows, settings: Settings) -> Tensor:
    """For the rows: the log-odds of the last class, or a standardised prediction.

    Points that are not probabilities are calibrated to the labels.
    """
    scores = _values(older, table, rules, rows, settings)
    if scores.std() == 0:
        raise InputError("The older model gives every row the same score, so nobody had a reason to move.")
    if not rules.classes:
        return (scores - rules.outcome.mean) / rules.outcome.scale
    if scores.min() >= 0 and scores.max() <= 1:
        is_reversed = (
            not isinstance(older, str) and len(rules.classes) == 2 and older.classes == rules.classes[::-1]
        )
        return scores.logit(_SUREST) * (-1 if is_reversed else 1)
    return calibrated(scores, (rows.y == len(rules.classes) - 1).float().where(~rows.y.isnan(), torch.nan))


def meaning_of(column: str, table: Table, rules: Preprocessing, rows: Rows, settings: Settings) -> str:
    values, scores = (read(column, table, rules, rows, settings) for read in (_values, scores_of))
    if not rules.classes:
        return f"{column}: an older model's prediction of {rules.target}, in the same units"
    rises = bool(scores[values.argmax()] > scores[values.argmin()])
    other = repr(rules.classes[0]) if len(rules.classes) == 2 else f"not {rules.classes[-1]!r}"
    meaning = repr(rules.classes[-1]) if rises else other
    return f"{column}: an older model's score, in which a high value is taken to mean {meaning}"


def score_column(table: Table, name: str, rules: Preprocessing, settings: Settings) -> np.ndarray:
    """Read a column of scores under the campaign's settings, with NaN at its gaps and codes."""
    return read_scores(table, name, replace(Roles(**settings.roles), na=rules.na))[0]


def _values(older: Older, table: Table, rules: Preprocessing, rows: Rows, settings: Settings) -> Tensor:
    if isinstance(older, str):
        values = score_column(table, older, rules, settings)[places := rows.places.numpy()]
        if (blank := np.isnan(values)).any():
            table.cells(older).refuse(int(places[blank.argmax()]), "is no score. Every row needs one")
        return torch.tensor(values, dtype=torch.float32)
    if (task := older.preprocessing.outcome.task) != rules.outcome.task or (
        task == "multiclass" and rules.classes[-1] not in older.classes
    ):
        raise InputError(f"The older model does not predict {rules.target!r} as this campaign does.")
    values = older.score(table)
    values = values[:, older.classes.index(rules.classes[-1])] if task == "multiclass" else values
    return torch.tensor(values, dtype=torch.float32)[rows.places]
