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

_SUREST = 1e-4  # a probability nearer than this to 0 or 1 counts as this near


def find_older(table: Table, name: str | None, flag: str, builder: Builder | None) -> TableModel | str | None:
    """Find a column of the history, or else load a stored model."""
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


class Older:
    """Hold the `values` that a stored model or a column gives to a table's rows, NaN at gaps and codes."""

    def __init__(
        self, source: TableModel | str, table: Table, rules: Preprocessing, settings: Settings
    ) -> None:
        self.source, self._table, self._rules, self._sign = source, table, rules, 1
        if isinstance(source, str):
            self.values = read_scores(table, source, replace(Roles(**settings.roles), na=rules.na))[0]
            return
        task = source.preprocessing.outcome.task
        if task != rules.outcome.task or (task == "multiclass" and rules.classes[-1] not in source.classes):
            raise InputError(f"The older model does not predict {rules.target!r} as this campaign does.")
        self.values = source.score(table)
        if task == "multiclass":
            self.values = self.values[:, source.classes.index(rules.classes[-1])]
        elif task == "binary" and source.classes == rules.classes[::-1]:
            self._sign = -1

    def scores(self, rows: Rows) -> Tensor:
        """Give the rows' log-odds of the last class, or their standardised predictions.

        Points that are not probabilities are calibrated to the labels.
        """
        rules, values = self._rules, torch.tensor(self.values, dtype=torch.float32)[rows.places]
        if len(blank := rows.places[values.isnan()]):
            self._table.cells(str(self.source)).refuse(int(blank[0]), "is no score. Every row needs one")
        if values.std() == 0:
            raise InputError(
                "The older model gives every row the same score, so nobody had a reason to move."
            )
        if not rules.classes:
            return (values - rules.outcome.mean) / rules.outcome.scale
        if values.min() >= 0 and values.max() <= 1:
            return self._sign * values.logit(_SUREST)
        return calibrated(
            values, (rows.y == len(rules.classes) - 1).float().where(~rows.y.isnan(), torch.nan)
        )

    def meaning(self, rows: Rows) -> str:
        """Say how a column is read."""
        rules, values, scores = self._rules, self.values[rows.places.numpy()], self.scores(rows)
        if not rules.classes:
            return f"{self.source}: an older model's prediction of {rules.target}, in the same units"
        other = repr(rules.classes[0]) if len(rules.classes) == 2 else f"not {rules.classes[-1]!r}"
        meaning = repr(rules.classes[-1]) if scores[np.argmax(values)] > scores[np.argmin(values)] else other
        return f"{self.source}: an older model's score, in which a high value is taken to mean {meaning}"
