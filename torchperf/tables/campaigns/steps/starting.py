"""From a history and the settings to a campaign's first record."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, get_theta
from torchperf.optim.imitation import imitate, incumbent_of
from torchperf.responses.logs.selection import labelled
from torchperf.spaces import around
from torchperf.storage.packing import pack
from torchperf.storage.settings import validated
from torchperf.storage.text import listing
from torchperf.tables.campaigns.folder.record import Record
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.steps.learning import Blueprint, Logged, save
from torchperf.tables.campaigns.steps.logged import past_of
from torchperf.tables.campaigns.steps.older import Older, find_older, meaning_of, score_column, scores_of
from torchperf.tables.campaigns.steps.unseen import unseen_in
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.logs import Logs, are_chances, without_placeholders
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.wishes import direction, wish
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.networks import Architecture
from torchperf.tables.models.own_network import Builder, OwnNetwork, name_of, takes_indicators
from torchperf.tables.models.selection import Choice, Stated, choose

_FIXED_BY_A_MODEL = (
    *("hidden", "activation", "numbers"),
    *("positive", "pending", "categorical", "numeric", "ignore", "code"),
)


class Start:
    """Everything that can be refused is refused here, before the folder is touched."""

    def __init__(self, data: Source, options: Mapping[str, Any]) -> None:
        options = {key: str(v) if isinstance(v, Path) else v for key, v in options.items()}
        reading, builder, wants = (
            Reading.taken_from(options),
            options.get("model"),
            options.pop("wants", None),
        )
        options["model"] = None if builder is None else name_of(builder)
        self._settings = settings = validated(Settings, options, "the campaign's settings")
        self._given, self._wants_stated = set(settings.model_fields_set), wants is not None
        table, logs = read_table(data, reading, column=settings.target), None
        if settings.score:
            logs = Logs.of(table, settings.score, settings.date, settings.version, Roles(**settings.roles))
            table = logs.table
        settings.group = [*map(table.find, settings.group)]
        own = find_older(table, settings.start, "--start", builder)
        older = find_older(table, settings.incumbent, "--incumbent", builder)
        logged, notes = (settings.score, settings.version, settings.date), list[str]()
        if (older and settings.score) or (any(logged) and not settings.score):
            raise InputError("Logs need --score, which takes the place of --incumbent.")
        if isinstance(own, TableModel):
            if builder and older is None and not isinstance(own.network, OwnNetwork):
                raise InputError(
                    "--model cannot be used with this --start, which brings a network of its own."
                )
            self._rules = self._rules_of(own, table)
        else:
            aside = [name for name in (settings.id, own, older, *logged) if isinstance(name, str)]
            roles: dict[str, Any] = settings.roles | {"ignore": [*settings.ignore, *aside], "wants": wants}
            self._rules, notes = Preprocessing.fit(
                table, settings.target, indicators=takes_indicators(builder), **roles
            )
        rules = self._rules
        settings.wants = direction(rules.target, rules.classes, wants)
        scored = older or find_older(table, settings.score, "--score", None)
        self._table = table = self._without_placeholders(table, scored) if isinstance(scored, str) else table
        unseen = None if own else unseen_in(table, rules, settings, scored)
        guessed = unseen and unseen.rows
        settings.partial_labels |= bool(guessed) and not settings.keeps_unlabelled
        self._rows = rows = rules.rows(table, unlabelled=settings.keeps_unlabelled)
        self._check(own)
        self._history = (rows.x, rows.y)
        first = self._first_model(own, builder, guessed or labelled(self._history))
        settings.hidden, settings.numbers = [*first.architecture.hidden], first.architecture.numbers
        settings.activation = first.architecture.activation  # type: ignore[assignment]
        settings.radius, settings.model = first.radius, getattr(first.network, "name", None)
        self._blueprint = blueprint = Blueprint(settings, rules, first.network, first.supported_norm)
        self._theta = get_theta(first.network)
        if isinstance(own, str):
            scores = scores_of(own, table, rules, rows, settings)
            self._theta = imitate(
                Predictor(blueprint.loss), self._theta, self._history, scores, blueprint.space
            )
        self._incumbent = None if older is None else self._older_model(older)
        (x, y), is_binary = labelled(self._history), rules.outcome.task == "binary"
        self._log: Logged = ()
        self._shows_gaming = False
        if logs:
            past = past_of(table, logs, rows, blueprint, self._theta)
            self._rows, self._incumbent, self._log, self._shows_gaming, said = past
            self._history, notes = self._rows[:2], notes + said
        self._learner = blueprint.learner(
            self._theta, self._history, self._incumbent, settings.wants, self._log
        )
        if self._log and (named := [each.name for each in self._learner.report(rules.features).gamed]):
            notes.append(f"at the start, the logs pointed to gaming in {listing(rules.names_of(named))}")
        check = "" if self._wants_stated else ", unless later rows show the opposite or --wants says so"
        self._notes = [
            f"{len(rows.y):,} rows, {x.shape[1]} features",
            *notes,
            *rows.notes,
            *[f"{len(rows.y) - len(y):,} rows have no outcome"] * (len(y) < len(rows.y)),
            *([] if own else first.notes[:1] if guessed else first.notes),  # whose figures need real labels
            *([unseen.note] if unseen else []),
            *(settings.policy.notes(blueprint.network(self._theta)(x).detach(), y) if is_binary else ()),
            *(
                meaning_of(name, table, rules, rows, settings)
                for name in dict.fromkeys(n for n in (own, older) if isinstance(n, str))
            ),
            f"people are taken to want {wish(rules.target, rules.classes, settings.wants)}{check}",
        ]

    def record(self, store: Store) -> Record:
        settings, network = self._settings, self._blueprint.network(self._theta)
        groups = groups_of(self._table, settings.group, self._rows.places, self._rules.na)
        is_plain = settings.model is None and settings.numbers == "plain"
        return Record(
            settings=settings,
            preprocessing=self._rules.to_json(),
            notes=self._notes,
            time=time.time(),
            history=store.put("history", pack(self._history)),
            start=save(store, self._learner, self._theta),
            incumbent=None if self._incumbent is None else store.put("incumbent", pack(self._incumbent)),
            log=store.put("log", pack(self._log)) if self._log else None,
            logs_show_gaming=self._shows_gaming,
            network=None if is_plain else store.put("network", pack(dict(network.state_dict()))),
            groups=store.put("groups", pack(groups)) if groups else None,
            supported_norm=self._blueprint.supported_norm,
            wants_stated=self._wants_stated,
        )

    def _without_placeholders(self, table: Table, score: str) -> Table:
        """Only of probabilities does the campaign's cutoff say who was rejected."""
        settings, rules = self._settings, self._rules
        scores = score_column(table, score, rules, settings)
        if rules.outcome.task != "binary" or not are_chances(scores):
            return table
        margins = (scores - settings.policy.probability) * (1 if settings.wants == "low" else -1)
        return without_placeholders(table, rules.target, rules.labels(table).numpy(), margins)

    def _rules_of(self, model: TableModel, table: Table) -> Preprocessing:
        """A stored model brings its own columns."""
        settings, rules = self._settings, model.preprocessing
        if given := [name for name in _FIXED_BY_A_MODEL if name in self._given]:
            raise InputError(f"--{given[0]} cannot be used with --start, since that model fixes it.")
        if table.find(rules.target) != table.find(settings.target):
            raise InputError(f"The model of --start predicts {rules.target!r}, not {settings.target!r}.")
        if used := [own.name for own in rules.columns if table.find(own.name) in settings.group]:
            raise InputError(
                f"{used[0]!r} cannot be a --group, since the model of --start has it as a feature."
            )
        return rules.missing_too(settings.na)

    def _check(self, own: Older | None) -> None:
        """Before the time is spent on a model."""
        settings, task = self._settings, self._rules.outcome.task
        settings.policy.check(task)
        if settings.accept_at_random and settings.id is None:
            raise InputError("--accept-at-random needs --id, the column from which each one's luck follows.")
        if settings.accept_at_random and task != "binary":
            raise InputError("--accept-at-random needs a target of two classes, of which one is rejection.")
        if isinstance(own, str) and task == "multiclass":
            raise InputError(
                "One column of scores cannot --start a model of several classes. Name a model's file."
            )
        self._rows.check_trainable(self._rules.outcome)
        Blueprint(settings, self._rules).response(settings.wants)

    def _first_model(self, own: Older | None, builder: Builder | None, history: Sample) -> Choice:
        settings, rules = self._settings, self._rules
        stated = Stated(
            **settings.model_dump(include=self._given & {"hidden", "activation", "radius", "numbers"})
        )
        if not isinstance(own, TableModel):
            return choose(history, rules, stated, settings.policy, settings.seed, builder)
        if settings.cutoff is None and not settings.policy.decides and len(rules.classes) == 2:
            settings.cutoff = own.cutoff
        radius = stated.radius or around(get_theta(own.network)).radius
        return Choice(
            own.network, Architecture(tuple(own.hidden), own.activation, own.numbers), radius, [], radius
        )

    def _older_model(self, older: Older) -> Tensor | None:
        alike = isinstance(older, TableModel) and older.preprocessing == self._rules
        given = (
            older.network
            if isinstance(older, TableModel) and alike
            else scores_of(older, self._table, self._rules, self._rows, self._settings)
        )
        with torch.no_grad():
            return incumbent_of(given, Predictor(self._blueprint.loss), self._theta, self._history)
