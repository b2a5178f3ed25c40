"""From a history and the settings to a campaign's first record."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, get_theta
from torchperf.optim.imitation import imitate, incumbent_of
from torchperf.responses.logs.selection import labelled
from torchperf.responses.rows import sign_of
from torchperf.spaces import around
from torchperf.storage.packing import pack
from torchperf.storage.settings import validated
from torchperf.storage.text import listing
from torchperf.tables.campaigns.folder.record import Record
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.steps.learning import Blueprint, save
from torchperf.tables.campaigns.steps.logged import Past, past_of
from torchperf.tables.campaigns.steps.older import Older, find_older
from torchperf.tables.campaigns.steps.unseen import unseen_in
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.logs import Logs, are_chances, without_placeholders
from torchperf.tables.features.preprocessing import Preprocessing, Rows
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
    """Fit a campaign's preprocessing and first model. Anything is refused before the folder is touched."""

    def __init__(self, data: Source, options: Mapping[str, Any]) -> None:
        options = {key: str(v) if isinstance(v, Path) else v for key, v in options.items()}
        reading, builder = Reading.taken_from(options), options.get("model")
        wants = options.pop("wants", None)
        options["model"] = None if builder is None else name_of(builder)
        self._settings = settings = validated(Settings, options, "the campaign's settings")
        self._given, self._wants_stated = set(settings.model_fields_set), wants is not None
        table, logs = read_table(data, reading, column=settings.target), None
        if settings.incumbent if settings.score else settings.version or settings.date:
            raise InputError("Logs need --score, which takes the place of --incumbent.")
        if settings.score:
            logs = Logs.of(table, settings.score, settings.date, settings.version, Roles(**settings.roles))
            table = logs.table
        settings.group = [*map(table.find, settings.group)]
        own = find_older(table, settings.start, "--start", builder)
        seen = find_older(table, settings.score or settings.incumbent, "--incumbent", builder)
        if isinstance(own, TableModel):
            if builder and (logs or seen is None) and not isinstance(own.network, OwnNetwork):
                raise InputError(
                    "--model cannot be used with this --start, which brings a network of its own."
                )
            self._rules, notes = self._rules_of(own, table), list[str]()
        else:
            aside = [
                n for n in (settings.id, own, seen, settings.version, settings.date) if isinstance(n, str)
            ]
            roles: dict[str, Any] = settings.roles | {"ignore": [*settings.ignore, *aside], "wants": wants}
            self._rules, notes = Preprocessing.fit(
                table, settings.target, indicators=takes_indicators(builder), **roles
            )
        rules, is_binary = self._rules, self._rules.outcome.task == "binary"
        settings.wants = direction(rules.target, rules.classes, wants)
        older = Older(seen, table, rules, settings) if seen else None
        if older and isinstance(seen, str) and is_binary and are_chances(older.values):  # as the cutoff is
            margins = (older.values - settings.policy.probability) * sign_of(settings.wants)
            table = without_placeholders(table, rules.target, rules.labels(table).numpy(), margins)
        rows = rules.rows(table, unlabelled=True)
        guessed, unseen = unseen_in(rows, settings, older) if is_binary and not own else (None, [])
        settings.partial_labels |= bool(guessed) and not settings.keeps_unlabelled
        rows = rows if settings.keeps_unlabelled else rows.labelled()
        self._check(own, rows)
        x, y = labelled(rows[:2])
        first = self._first_model(own, builder, guessed or (x, y))
        settings.hidden, settings.numbers = [*first.architecture.hidden], first.architecture.numbers
        settings.activation = first.architecture.activation  # type: ignore[assignment]
        settings.radius, settings.model = first.radius, getattr(first.network, "name", None)
        self._blueprint = blueprint = Blueprint(settings, rules, first.network, first.supported_norm)
        theta, predictor, meanings = get_theta(first.network), Predictor(blueprint.loss), []
        if isinstance(own, str):
            imitated = Older(own, table, rules, settings)
            theta = imitate(predictor, theta, rows[:2], imitated.scores(rows), blueprint.space)
            meanings.append(imitated.meaning(rows))
        past = Past(rows)
        if older and logs:
            past = past_of(logs, older, rows, blueprint, theta)
        elif older:
            is_alike = isinstance(seen, TableModel) and seen.preprocessing == rules
            given = seen.network if isinstance(seen, TableModel) and is_alike else older.scores(rows)
            with torch.no_grad():
                past = Past(rows, incumbent_of(given, predictor, theta, rows[:2]))
            if isinstance(seen, str) and seen != own:
                meanings.append(older.meaning(rows))
        self._table, self._theta, self._past = table, theta, past
        self._learner = blueprint.learner(theta, past.first[:2], past.incumbent, settings.wants, past.log)
        notes = [f"{len(rows.y):,} rows, {x.shape[1]} features", *notes, *past.notes]
        if past.log and (named := [each.name for each in self._learner.report(rules.features).gamed]):
            notes.append(f"at the start, the logs pointed to gaming in {listing(rules.names_of(named))}")
        check = "" if self._wants_stated else ", unless later rows show the opposite or --wants says so"
        self._notes = [
            *notes,
            *rows.notes,
            *([f"{len(rows.y) - len(y):,} rows have no outcome"] if len(y) < len(rows.y) else []),
            *(first.notes[:1] if guessed else first.notes if not own else []),  # figures need real labels
            *unseen,
            *(settings.policy.notes(blueprint.network(theta)(x).detach(), y) if is_binary else ()),
            *meanings,
            f"people are taken to want {wish(rules.target, rules.classes, settings.wants)}{check}",
        ]

    def record(self, store: Store) -> Record:
        """Write the campaign's first files to the `store`, and give the record that names them."""
        settings, past, network = self._settings, self._past, self._blueprint.network(self._theta)
        groups = groups_of(self._table, settings.group, past.first.places, self._rules.na)
        is_plain = settings.model is None and settings.numbers == "plain"
        return Record(
            settings=settings,
            preprocessing=self._rules.to_json(),
            notes=self._notes,
            time=time.time(),
            history=store.put("history", pack(past.first[:2])),
            start=save(store, self._learner, self._theta),
            incumbent=None if past.incumbent is None else store.put("incumbent", pack(past.incumbent)),
            log=store.put("log", pack(past.log)) if past.log else None,
            logs_show_gaming=past.shows_gaming,
            network=None if is_plain else store.put("network", pack(dict(network.state_dict()))),
            groups=store.put("groups", pack(groups)) if groups else None,
            supported_norm=self._blueprint.supported_norm,
            wants_stated=self._wants_stated,
        )

    def _rules_of(self, model: TableModel, table: Table) -> Preprocessing:
        """Take over the columns of a stored model, and refuse the settings that contradict them."""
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

    def _check(self, own: TableModel | str | None, rows: Rows) -> None:
        """Refuse what cannot work, before the time is spent on a model."""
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
        rows.check_trainable(self._rules.outcome)
        Blueprint(settings, self._rules).response(settings.wants)

    def _first_model(self, own: TableModel | str | None, builder: Builder | None, history: Sample) -> Choice:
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
