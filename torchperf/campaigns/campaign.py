"""The steps of a campaign."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchperf.campaigns.board import update_board
from torchperf.campaigns.findings import findings_of
from torchperf.campaigns.learning import Learning
from torchperf.campaigns.packing import pack
from torchperf.campaigns.record import DeploymentRecord, Record, Settings, Telling
from torchperf.campaigns.repeats import check_repeats
from torchperf.campaigns.status import Deployed, Status
from torchperf.campaigns.store import Store
from torchperf.errors import InputError, MisfitWarning, SafetyWarning, TorchperfWarning, warn
from torchperf.running.processes import torch_threads
from torchperf.storage.settings import validated
from torchperf.tables.model import TableModel
from torchperf.tables.preprocessing import Preprocessing
from torchperf.tables.reader import Source, read_table
from torchperf.tables.reading import Reading


class Campaign:
    """`ResponseLearner` on a real population, kept in a folder. This object itself holds nothing else.

    Each method locks the folder, and either happens whole or not at all. The work runs on one thread of the
    CPU, so that the models do not depend on how many there are.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._store = Store(self.folder)

    @classmethod
    def create(cls, folder: str | os.PathLike[str], data: Source, **options: Any) -> "Campaign":
        """Fit the preprocessing and a starting model to `data`, collected before any model was deployed.

        `options` are the flags of `torchperf campaign init`, of which `target` is needed.
        """
        campaign = cls(folder)
        reading = Reading.taken_from(options)
        settings, store = validated(Settings, options, "the campaign's settings"), campaign._store
        store.check_unused()
        table = read_table(data, reading, column=settings.target)
        preprocessing, notes = Preprocessing.fit(table, settings.target, **settings.roles)
        rows, learning = preprocessing.rows(table), Learning(store, settings, preprocessing)
        rows.check_trainable()
        learning.response()
        with torch_threads(1):
            history = (rows.x, rows.y)
            learner = learning.build(start := learning.start(history), history)
            said = settings.policy.notes(start.get_submodule("model")(rows.x).detach(), rows.y)
        with store.claimed():
            record = Record(
                settings=settings,
                preprocessing=preprocessing.to_json(),
                notes=[f"{len(rows.y):,} rows, {rows.x.shape[1]} features", *notes, *rows.notes, *said],
                time=time.time(),
                history=store.put("history", pack(history)),
                start=learning.save(learner, learner.best()),
            )
            store.commit(record)
            campaign._show(record)
        return campaign

    def ask(self) -> Deployed:
        """The `.model` file to deploy, and the `.rows_wanted`. The same until told or abandoned."""
        with self._step() as (record, learning):
            if record.elapsed >= record.settings.horizon:
                raise InputError(
                    "The campaign has reached its horizon. `export` writes the recommended model."
                )
            entry = record.out
            if is_new := entry is None:
                learner = learning.load(record, record.settled)
                steps, recommended = learner.ask().steps, learning.read(record.settled)["recommended"]
                entry = DeploymentRecord(
                    number=len(record.deployments) + 1, steps=steps, state=learning.save(learner, recommended)
                )
                record.deployments.append(entry)
            assert entry is not None
            deployed = Deployed.of(entry, record, self.folder)
            learning.model(learning.read(entry.state)["learner"]["pending"][0]).export(
                deployed.model, replace=True
            )
            if is_new:
                self._store.commit(record)
        return deployed

    def tell(self, table: Source, *, allow_repeats: bool = False, **reading: Any) -> Deployed:
        """Learn from the rows seen under the deployment that is out, however many there are.

        `reading` settles an ambiguous file: `encoding`, `delimiter`, `decimal`, `header_row`, `sheet`, `na`.
        """
        with self._step() as (record, learning):
            rules = learning.preprocessing.missing_too(reading.pop("na", ()))
            read = read_table(table, Reading.of(reading), column=rules.target)
            *batch, notes = rules.rows(read)
            z, (history, *earlier) = tuple(batch), learning.samples(record)
            if len(z[0]) == 0:
                raise InputError(f"{read.source} has no row with a label in {rules.target!r}.")
            if not allow_repeats:
                told = {entry.number: sample for (entry, _), sample in zip(record.told, earlier, strict=True)}
                notes += check_repeats(read.source, z, history, told)
            entry = _out(record)
            learner = learning.load(record, entry.state)
            deployment = learner.ask()
            with warnings.catch_warnings():  # the findings repeat these, for as long as they hold
                warnings.simplefilter("ignore", MisfitWarning)
                warnings.simplefilter("ignore", SafetyWarning)
                learner.tell(deployment, z)
            recommended = learner.best()
            record.revision += 1
            entry.told = Telling(
                source=Path(table).name if isinstance(table, str | os.PathLike) else "a data frame",
                rows=len(z[0]),
                notes=notes,
                time=time.time(),
                revision=record.revision,
                findings=findings_of(learner, learning, deployment.theta, recommended, history, z),
                batch=self._store.put("batch", pack(z)),
                state=learning.save(learner, recommended),
            )
            self._store.commit(record)
        return Deployed.of(entry, record, self.folder)

    def abandon(self) -> Deployed:
        """Give up the deployment that is out. It uses none of the horizon or the budget."""
        with self._step() as (record, _):
            (entry := _out(record)).abandoned = True
            self._store.commit(record)
        return Deployed.of(entry, record, self.folder)

    def undo(self) -> Deployed:
        """Take back the last tell, so that its deployment is out again. One asked for since is abandoned."""
        with self._step() as (record, _):
            if not record.told:
                raise InputError("Nothing has been told, so there is nothing to undo.")
            (entry, telling), later = record.told[-1], record.out
            self._store.get(entry.state)
            if later:
                later.abandoned = True
            entry.told, entry.undone = None, [*entry.undone, telling]
            self._store.commit(record)
        return Deployed.of(entry, record, self.folder)

    def status(self) -> Status:
        """It also checks every file that the next step needs."""
        with self._step(to_read=True) as (record, _):
            for name in record.files:
                self._store.get(name)
        return Status.of(record, self.folder)

    def best(self) -> TableModel:
        """The recommended model: before any tell, the starting one."""
        with self._step(to_read=True) as (record, learning):
            return learning.model(learning.read(record.settled)["recommended"])

    def export(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write the recommended model into a folder, by default export/, or to a .safetensors file."""
        with self._step(to_read=True) as (record, learning):
            model = learning.model(learning.read(record.settled)["recommended"])
            return model.export(self.folder / "export" if out is None else Path(out), replace=out is None)

    @contextmanager
    def _step(self, *, to_read: bool = False) -> Iterator[tuple[Record, Learning]]:
        with self._store.opened(to_read=to_read) as record, torch_threads(1):
            yield record, Learning.of(self._store, record)
            self._show(record)

    def _show(self, record: Record) -> None:
        try:
            update_board(record, self.folder)
        except OSError as error:
            message = f"The TensorBoard run is behind ({error.strerror}). A later command will complete it."
            warn(message, TorchperfWarning)


def _out(record: Record) -> DeploymentRecord:
    if record.out is None:
        ended = record.elapsed >= record.settings.horizon
        raise InputError(
            "No deployment is out. "
            + ("The campaign has reached its horizon." if ended else "`ask` gives the next one.")
        )
    return record.out
