"""From a history and the settings to a campaign's first record."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchperf.campaigns.learning import Blueprint, save
from torchperf.campaigns.packing import pack
from torchperf.campaigns.record import Record
from torchperf.campaigns.settings import Settings
from torchperf.campaigns.store import Store
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, get_theta, with_theta
from torchperf.learners.response.history import incumbent_of
from torchperf.losses import Brier, Logistic
from torchperf.optim.fitting import fit
from torchperf.optim.imitation import imitate
from torchperf.responses.batches import labelled
from torchperf.spaces import Ball, around
from torchperf.storage.settings import validated
from torchperf.tables.model import TableModel, load_model
from torchperf.tables.own_network import Builder, OwnNetwork, name_of
from torchperf.tables.preprocessing import Preprocessing
from torchperf.tables.reader import Source, read_table
from torchperf.tables.reading import Reading
from torchperf.tables.table import Table

_FIXED_BY_A_MODEL = ("hidden", "activation", "positive", "categorical", "numeric", "ignore")
_SUREST = 1e-4  # a probability nearer than this to 0 or 1 counts as this near


class Start:
    """Everything that can be refused is refused here, before the folder is touched."""

    def __init__(self, data: Source, options: Mapping[str, Any]) -> None:
        options = {key: str(v) if isinstance(v, Path) else v for key, v in options.items()}
        reading, builder = Reading.taken_from(options), options.get("model")
        options["model"] = None if builder is None else name_of(builder)
        settings = validated(Settings, options, "the campaign's settings")
        if settings.accept_at_random and settings.id is None:
            raise InputError("--accept-at-random needs --id, the column from which each one's luck follows.")
        self._table = table = read_table(data, reading, column=settings.target)
        own = _source(table, settings.start, "--start", builder)
        older = _source(table, settings.incumbent, "--incumbent", builder)
        notes: list[str] = []
        if isinstance(own, TableModel):
            if builder and older is None and not isinstance(own.network, OwnNetwork):
                raise InputError(
                    "--model cannot be used with this --start, which brings a network of its own."
                )
            self._blueprint = _around(own, settings, table)
        else:
            aside = [name for name in (settings.id, own, older) if isinstance(name, str)]
            roles: dict[str, Any] = settings.roles | {"ignore": [*settings.ignore, *aside]}
            rules, notes = Preprocessing.fit(table, settings.target, **roles)
            network = None if builder is None else OwnNetwork(builder, len(rules.features), settings.seed)
            self._blueprint = Blueprint(
                settings if network is None else _roomy(settings, network), rules, network
            )
        self._wants_stated, blueprint = "wants" in settings.model_fields_set, self._blueprint
        rows = blueprint.preprocessing.rows(table, unlabelled=settings.keeps_unlabelled)
        rows.check_trainable()
        blueprint.response(settings.wants)
        self._history = (rows.x, rows.y)
        self._theta = self._first_model(own)
        self._incumbent = None if older is None else self._older_model(older)
        self._learner = blueprint.learner(self._theta, self._history, self._incumbent, settings.wants)
        x, y = labelled(self._history)
        self._notes = [
            f"{len(rows.y):,} rows, {x.shape[1]} features",
            *notes,
            *rows.notes,
            *[f"{len(rows.y) - len(y):,} rows have no outcome"] * (len(y) < len(rows.y)),
            *blueprint.settings.policy.notes(blueprint.network(self._theta)(x).detach(), y),
            *map(self._direction, dict.fromkeys(name for name in (own, older) if isinstance(name, str))),
            self._wanted(),
        ]

    def record(self, store: Store) -> Record:
        own = self._blueprint.own
        return Record(
            settings=self._blueprint.settings,
            preprocessing=self._blueprint.preprocessing.to_json(),
            notes=self._notes,
            time=time.time(),
            history=store.put("history", pack(self._history)),
            start=save(store, self._learner, self._theta),
            incumbent=None if self._incumbent is None else store.put("incumbent", pack(self._incumbent)),
            network=None if own is None else store.put("network", pack(dict(own.state_dict()))),
            wants_stated=self._wants_stated,
        )

    def _direction(self, column: str) -> str:
        values, scores = self._values(column), self._scores(column)
        meaning = self._blueprint.preprocessing.classes[
            bool(scores[values.argmax()] > scores[values.argmin()])
        ]
        return f"{column}: an older model's score, in which a high value is taken to mean {meaning!r}"

    def _wanted(self) -> str:
        rules, high = self._blueprint.preprocessing, self._blueprint.settings.wants == "high"
        check = "" if self._wants_stated else ", unless later rows show the opposite or --wants says so"
        return f"people are taken to want the prediction {rules.target} = {rules.classes[high]!r}{check}"

    def _first_model(self, own: TableModel | str | None) -> Tensor:
        """By default fitted for calibrated probabilities, whatever the loss, to give the cutoff a meaning."""
        blueprint = self._blueprint
        if isinstance(own, TableModel):
            return get_theta(own.network)
        brier, seed = Brier(blueprint.loss.get_submodule("model")), blueprint.settings.seed
        theta = get_theta(fit(brier, blueprint.space, labelled(self._history), seed=seed))
        if own is None:
            return theta
        return imitate(Predictor(brier), theta, self._history[0], self._scores(own), blueprint.space)

    def _older_model(self, older: TableModel | str) -> Tensor | None:
        alike = isinstance(older, TableModel) and older.preprocessing == self._blueprint.preprocessing
        given = older.network if isinstance(older, TableModel) and alike else self._scores(older)
        with torch.no_grad():
            return incumbent_of(given, Predictor(self._blueprint.loss), self._theta, self._history)

    def _values(self, source: TableModel | str) -> Tensor:
        """For the history's rows."""
        table, rules = self._table, self._blueprint.preprocessing
        values = table.numbers(source, rules.na) if isinstance(source, str) else source.score(table)
        used = ~rules.labels(table).isnan().numpy() | self._blueprint.settings.keeps_unlabelled
        if isinstance(source, str) and (blank := used & np.isnan(values)).any():
            table.cells(source).refuse(int(blank.argmax()), "is no score. Every row needs one")
        return torch.tensor(values[used], dtype=torch.float32)

    def _scores(self, source: TableModel | str) -> Tensor:
        """The log-odds of label 1. Points that are not probabilities are calibrated to the labels."""
        scores, rules, y = self._values(source), self._blueprint.preprocessing, self._history[1]
        if scores.std() == 0:
            raise InputError(
                "The older model gives every row the same score, so nobody had a reason to move."
            )
        if scores.min() >= 0 and scores.max() <= 1:
            is_reversed = not isinstance(source, str) and source.classes == rules.classes[::-1]
            return scores.logit(_SUREST) * (-1 if is_reversed else 1)
        points = ((scores - scores.mean()) / scores.std())[:, None]
        line = with_theta(Logistic(nn.utils.skip_init(nn.Linear, 1, 1)), torch.zeros(2))
        return fit(line, Ball(10.0), labelled((points, y))).model(points).detach()[:, 0]


def _source(table: Table, name: str | None, flag: str, builder: Builder | None) -> TableModel | str | None:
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
    return load_model(name, model=builder)


def _around(model: TableModel, settings: Settings, table: Table) -> Blueprint:
    """A stored model brings its own columns, network and cutoff."""
    if given := [name for name in _FIXED_BY_A_MODEL if name in settings.model_fields_set]:
        raise InputError(f"--{given[0]} cannot be used with --start, since that model fixes it.")
    if table.find(model.preprocessing.target) != table.find(settings.target):
        raise InputError(
            f"The model of --start predicts {model.preprocessing.target!r}, not {settings.target!r}."
        )
    network = model.network if isinstance(model.network, OwnNetwork) else None
    own: dict[str, Any] = {
        "hidden": model.hidden,
        "activation": model.activation,
        "model": getattr(network, "name", None),
    }
    if settings.cutoff is None and not settings.policy.decides:
        own["cutoff"] = model.cutoff
    settings = _roomy(settings, model.network).model_copy(update=own)
    return Blueprint(settings, model.preprocessing.missing_too(settings.na), network)


def _roomy(settings: Settings, network: nn.Module) -> Settings:
    """With the default space around a network, unless a radius was given."""
    given = "radius" in settings.model_fields_set
    return settings if given else settings.model_copy(update={"radius": around(get_theta(network)).radius})
