"""One file of rows or of outcomes: from reading it to its entry in the journal."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.learners.response.learner import ResponseLearner
from torchperf.storage.packing import pack
from torchperf.tables.campaigns.folder.record import Telling
from torchperf.tables.campaigns.steps.entries import entry_of
from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.campaigns.steps.placeholders import placeholders_in
from torchperf.tables.campaigns.steps.repeats import check_repeats
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.identifiers import identifiers
from torchperf.tables.features.logs import PLACEHOLDERS
from torchperf.tables.features.preprocessing import Preprocessing, Rows
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table

_FEWEST_WINNERS = 5  # with fewer, it may be chance that every rejected row was accepted at random


def tell_rows(
    learning: Learning,
    source: Source,
    steps: int | None,
    repeats: bool,
    copies: bool,
    reading: dict[str, Any],
) -> Telling:
    """Tell a file of rows. `repeats` lets IDs come again, and `copies` the file; without IDs, either does."""
    record, rules = learning.record, learning.preprocessing.missing_too(reading.pop("na", ()))
    key, number = record.settings.id, record.out.number if record.out else None
    table = read_table(source, Reading.of(reading), column=key or rules.target)
    rows = _rows(table, rules, learning, number)
    x, y, notes = rules.clipped(rows.x), rows.y, [*rules.new_codes(table), *rows.notes]
    lacking = [name for name in record.settings.group if not table.has(name)]
    notes += [f"no column {name!r}, so these rows are in no group" for name in lacking]
    ids = identifiers(table, key) if key else None
    if key and ids is not None:
        learning.ledger.check_rows(table, key, ids, y.numpy(), repeats or copies)
        if not copies and np.isin(ids, learning.ledger.ids).all():
            _check_repeats(learning, table, (x,), "--allow-copies")
    elif not (repeats or copies):  # where outcomes may be missing, only the features say which rows these are
        telltale = (x,) if record.settings.partial_labels else (x, y)
        notes += _check_repeats(learning, table, telltale, "--allow-repeats")
    if number is None:
        raise nothing_out(learning)
    if ids is not None and (winners := _only_winners(learning, table, x, number)).any():
        notes.append(
            f"the only rejected here are the {int(winners.sum()):,} who were accepted at random. They are "
            "left out, as alone they would look like a shift; to use them, `undo` and tell every applicant"
        )
        rows, x, ids = rows.take(torch.from_numpy(~winners)), x[~winners], ids[~winners]
    _ = learning.batches  # as they were, before the ledger and the checks get these
    learning.unclipped.append(rows[:2])
    z = (x, rows.y if ids is None else torch.from_numpy(learning.ledger.add_rows(ids, rows.y.numpy())))
    entry = entry_of(learning, lambda each: each.tell(each.ask(), z, steps=steps), [number])
    entry.source, entry.rows, entry.notes = _name(source), len(x), [*notes, *entry.notes]
    if groups := groups_of(table, record.settings.group, rows.places, rules.na):
        entry.groups = learning.store.put("groups", pack(groups))
    return _stored(learning, entry, "batch", rows[:2], ids)


def _check_repeats(learning: Learning, table: Table, z: Sample, flag: str) -> list[str]:
    """Check against as many parts of the earlier rows as `z` has."""
    batches = zip(learning.record.batches(), learning.batches, strict=True)
    told = [(entry.deployment, own[: len(z)]) for entry, own in batches]
    return check_repeats(table.source, z, learning.history[: len(z)], told, flag)


def tell_outcomes(learning: Learning, source: Source, replace: bool, reading: dict[str, Any]) -> Telling:
    rules, key = learning.preprocessing.missing_too(reading.pop("na", ())), learning.record.settings.id
    if key is None:
        raise InputError("Late outcomes are matched by ID, and this campaign was started without --id.")
    table = read_table(source, Reading.of(reading), column=rules.target)
    ids, ledger, before = identifiers(table, key), learning.ledger, learning.batches
    sizes, numbers = [len(x) for x, _ in before], [each.deployment or 0 for each in learning.record.batches()]
    owners = np.append(np.repeat(numbers, sizes), 0).astype(int)  # the last is of IDs that are not yet told
    labels, told = rules.labels(table).numpy(), ledger.rows_of(ids)
    if before:
        x = torch.cat([x for x, _ in before])[told]
        if (blank := placeholders_in(learning, table, x, labels, owners[told])).any():
            labels[blank] = np.nan
            table.notes.append(PLACEHOLDERS.format(rules.target))
    new, notes = ledger.news(table, key, ids, labels, replace)
    if not new.any():
        raise InputError(f"{table.source}: all these outcomes were already told. Nothing has been changed.")
    unknown = np.isnan(ledger.labels).sum()
    places = ledger.add_outcomes(ids := ids[new], labels := labels[new])
    rows, y = torch.from_numpy(places[places >= 0]), torch.from_numpy(labels[places >= 0])
    touched = np.unique(owners[rows.numpy()]).tolist()
    only_corrects = np.isnan(ledger.labels).sum() == unknown  # which the user has vouched for, with `replace`

    def act(learner: ResponseLearner) -> None:
        if len(y):
            learner.tell_outcomes(rows, y)
            if learner.accident and only_corrects:
                learner.confirm()

    entry = entry_of(learning, act, touched)
    entry.accident = entry.accident if len(y) else None
    entry.kind, entry.source, entry.rows = "outcomes", _name(source), len(rows)
    entry.notes = [*table.notes, *notes, *entry.notes]
    return _stored(learning, entry, "outcomes", (torch.from_numpy(labels),), ids)


def end_hold(learning: Learning) -> Telling:
    entry = entry_of(learning, ResponseLearner.end_hold, [])
    return entry.model_copy(update={"kind": "end", "notes": [], "accident": None})


def confirm(learning: Learning) -> Telling:
    record = learning.record
    if not record.journal or not (last := record.journal[-1]).accident:
        raise InputError("The last rows or outcomes were not set aside, so there is nothing to confirm.")
    entry = entry_of(learning, ResponseLearner.confirm, {each.deployment or 0 for each in record.batches()})
    return entry.model_copy(update={"kind": "confirm", "source": last.source, "rows": last.rows})


def nothing_out(learning: Learning) -> InputError:
    if learning.record.elapsed >= learning.record.settings.horizon:
        return InputError("No deployment is out. The campaign has reached its horizon; `extend` moves that.")
    return InputError("No deployment is out. `ask` gives the next one.")


def _rows(table: Table, rules: Preprocessing, learning: Learning, number: int | None) -> Rows:
    """Encode a deployment's table, without clipping it, and keep only real outcomes."""
    settings = learning.record.settings
    if settings.id and not table.has(rules.target):
        x, notes = rules.encode_noting(table, clip=False)
        notes.append(f"no column {rules.target!r}, so no outcomes yet")
        return Rows(x, torch.full((len(x),), torch.nan), notes, torch.arange(len(x)))
    rows, owners = rules.rows(table, unlabelled=True, clip=False), np.full(len(table), number or 0)
    if (blank := placeholders_in(learning, table, rules.clipped(rows.x), rows.y.numpy(), owners)).any():
        rows.y[blank], settings.partial_labels = torch.nan, True
        rows.notes.append(PLACEHOLDERS.format(rules.target))
    rows = rows if settings.keeps_unlabelled else rows.labelled()
    if len(rows.x) == 0:
        raise InputError(f"{table.source} has no row with a label in {rules.target!r}.")
    if len(rows.x) < len(table):
        rows.notes[-1] += "; if they are the rejected, `undo`, and tell again with --partial-labels"
    return rows


def _only_winners(learning: Learning, table: Table, x: Tensor, number: int) -> np.ndarray:
    """Flag who was accepted at random, if the file holds no other rejected row."""
    model, nobody = learning.model(learning.theta(number)), np.zeros(len(x), bool)
    if model.lottery is None or model.lottery.share == 1:
        return nobody
    predicted = model.probabilities(x) > model.cutoff
    winners = model.lottery.winners(table, predicted)
    rejected = (predicted == model.lottery.rejected).sum()
    return winners if _FEWEST_WINNERS <= winners.sum() == rejected < len(x) else nobody


def _stored(
    learning: Learning, entry: Telling, kind: str, content: Sample, ids: np.ndarray | None
) -> Telling:
    entry.batch = learning.store.put(kind, pack(content))
    entry.ids = None if ids is None else learning.store.put("ids", pack(torch.from_numpy(ids)))
    return entry


def _name(source: Source) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "a data frame"
