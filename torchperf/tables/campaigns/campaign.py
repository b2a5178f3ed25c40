"""The steps of a campaign."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchperf.errors import InputError, optional, whole_number
from torchperf.running.processes import torch_threads
from torchperf.tables.campaigns.board import update_board
from torchperf.tables.campaigns.checking import checked_status
from torchperf.tables.campaigns.folder.record import DeploymentRecord, Record, Telling
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.status import Deployed, Status, Step
from torchperf.tables.campaigns.steps import telling
from torchperf.tables.campaigns.steps.findings import expectation
from torchperf.tables.campaigns.steps.learning import Learning, save
from torchperf.tables.campaigns.steps.starting import Start
from torchperf.tables.io.reader import Source
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.own_network import Builder


class Campaign:
    """Run a `ResponseLearner` on a real population, one step at a time, with all its state in a folder.

    Each method locks the folder, and either happens whole or not at all. The work runs on one thread of the
    CPU, so that the models do not depend on how many there are. A table is a path or a data frame.

    Args:
        folder: that of a campaign which `create` has started.
        model: the network of your own with which it was created, if any. Only `status` works without it.

    Examples:
        >>> campaign = tp.Campaign.create("loans", "history.csv", target="default", hidden=[8], effort=0.1)
        >>> deployed = campaign.ask()
        >>> scores = tp.load_model(deployed.model).score("week.csv")
        >>> tp.Campaign("loans").tell("week.csv")  # later, in any process
        >>> print(campaign.status())
    """

    def __init__(self, folder: str | os.PathLike[str], *, model: Builder | None = None) -> None:
        self.folder, self._model = Path(folder), model
        self._store = Store(self.folder)

    @classmethod
    def create(cls, folder: str | os.PathLike[str], data: Source, **options: Any) -> "Campaign":
        """Start a campaign in a new `folder`: fit the preprocessing and a first model to `data`, the history.

        `options` are the flags of `torchperf campaign init` but `--config`, with underscores, of which
        `target` is needed. Lists are lists, and `--range` is `ranges={"debt": (0, None)}`.

        `model` is a class or a "module:Class" that builds your own network, from the numbers `features` and
        `outputs` if it has those arguments. It maps (n, features) encoded rows to logits, or to a
        standardised number. The indicators of gaps and codes come last, and only if it takes `features`.
        """
        campaign = cls(folder, model=options.get("model"))
        campaign._store.check_unused()
        with torch_threads(1):
            start = Start(data, options)
        with campaign._store.claimed():
            campaign._store.commit(record := start.record(campaign._store))
            update_board(record, campaign.folder)
        return campaign

    def ask(self) -> Deployed:
        """Write the model to deploy, and give its deployment: the same one until its steps are told."""
        with self._step() as (record, learning):
            if record.elapsed >= record.settings.horizon:
                raise InputError(
                    "The campaign has reached its horizon. `export` writes the recommended model, "
                    "and `extend` moves the horizon."
                )
            entry = record.out
            if is_new := entry is None:
                deployment = (learner := learning.load()).ask()
                expected, change = expectation(learner, learning, deployment.theta)
                entry = DeploymentRecord(
                    number=len(record.deployments) + 1,
                    steps=deployment.steps,
                    state=save(self._store, learner, learning.recommended),
                    after=len(record.journal),
                    expected=expected,
                    change=change,
                )
                record.deployments.append(entry)
            assert entry is not None
            deployed = Deployed.of(entry, record, self.folder)
            learning.model(learning.theta(entry.number)).export(deployed.model, replace=True)
            if is_new:
                self._store.commit(record)
        return deployed

    def tell(
        self,
        table: Source,
        *,
        steps: int | None = None,
        allow_repeats: bool = False,
        allow_copies: bool = False,
        partial_labels: bool = False,
        **reading: Any,
    ) -> Deployed:
        """Report a `table` of the rows that came under the current deployment, the rejected too.

        Args:
            steps: the time steps that it covers; by default all that the deployment has left.
            allow_repeats: accept people who apply again.
            allow_copies: accept even a file that was told before.
            partial_labels: keep rows without an outcome, from now on.
            reading: for an ambiguous file: `encoding`, `delimiter`, `decimal`, `header_row`, `sheet`, `na`.
        """
        with self._step() as (record, learning):
            record.settings.partial_labels |= partial_labels
            entry = self._enter(
                record, telling.tell_rows(learning, table, steps, allow_repeats, allow_copies, reading)
            )
        return self._deployed(entry, record)

    def outcomes(self, table: Source, *, replace: bool = False, **reading: Any) -> Step:
        """Add a `table` of late outcomes by ID, which may `replace` others. `reading` is as for `tell`."""
        with self._step() as (record, learning):
            return Step.of(self._enter(record, telling.tell_outcomes(learning, table, replace, reading)))

    def confirm(self) -> Step:
        """Learn after all from the rows or outcomes that were told last, and set aside as an accident."""
        with self._step() as (record, learning):
            return Step.of(self._enter(record, telling.confirm(learning)))

    def abandon(self) -> Deployed:
        """Give up the current deployment. Any rows that were told for it are learned from."""
        with self._step() as (record, learning):
            if (entry := record.out) is None:
                raise telling.nothing_out(learning)
            if record.batches(entry.number):
                self._enter(record, telling.end_hold(learning))
            else:
                entry.abandoned = True
                self._store.commit(record)
        return Deployed.of(entry, record, self.folder)

    def undo(self) -> Deployed:
        """Take back the last rows or outcomes, and give the deployment that they were last told for.

        One that was asked for since is abandoned.
        """
        with self._step() as (record, _):
            if not record.journal:
                raise InputError("Nothing has been told, so there is nothing to undo.")
            record.undone.append(entry := record.journal.pop())
            for later in (each for each in record.deployments if each.after > len(record.journal)):
                later.abandoned = True
            self._store.get(record.state)
            self._store.commit(record)
        return self._deployed(entry, record)

    def extend(self, horizon: int, *, max_deployments: int | None = None) -> None:
        """Move the `horizon` to a later step, and perhaps raise `max_deployments`."""
        with self._step() as (record, _):
            settings = record.settings
            settings.horizon = whole_number("The new horizon", horizon, settings.horizon)
            used = sum(not each.abandoned for each in record.deployments)
            budget = optional(whole_number, "max_deployments", max_deployments) or settings.max_deployments
            if budget and budget <= used:
                raise InputError(
                    f"{used} deployments are used, so more steps need a --max-deployments above that."
                )
            settings.max_deployments = budget
            self._store.commit(record)

    def status(self) -> Status:
        """Report on the campaign, and check every file that the next step needs."""
        return checked_status(self.folder)

    def best(self) -> TableModel:
        """Give the recommended model: before any tell, the starting one."""
        with self._step(to_read=True) as (_, learning):
            return learning.model(learning.recommended)

    def export(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write the recommended model to `out`, by default export/, as `TableModel.export` does."""
        with self._step(to_read=True) as (_, learning):
            model = learning.model(learning.recommended)
            return model.export(self.folder / "export" if out is None else Path(out), replace=out is None)

    def _enter(self, record: Record, entry: Telling) -> Telling:
        record.journal.append(entry)
        record.revision = entry.revision
        self._store.commit(record)
        return entry

    def _deployed(self, entry: Telling, record: Record) -> Deployed:
        number = entry.deployment or record.batches()[-1].deployment or 0
        return Deployed.of(record.deployments[number - 1], record, self.folder)

    @contextmanager
    def _step(self, *, to_read: bool = False) -> Iterator[tuple[Record, Learning]]:
        with self._store.opened(to_read=to_read) as record, torch_threads(1):
            yield record, Learning(self._store, record, self._model)
            update_board(record, self.folder)
