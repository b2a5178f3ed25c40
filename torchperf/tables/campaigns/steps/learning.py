"""A campaign's learner: built from its settings, and kept in its store between steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation import with_theta
from torchperf.learners.response.learner import ResponseLearner
from torchperf.responses import BestResponse
from torchperf.responses.rows import Preference
from torchperf.spaces import Ball
from torchperf.storage.packing import pack, unpack
from torchperf.tables.campaigns.folder.ledger import Ledger
from torchperf.tables.campaigns.folder.record import Record
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.features.identifiers import Lottery
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.networks import Architecture
from torchperf.tables.models.own_network import Builder, OwnNetwork, asked_for
from torchperf.tables.models.quality import judging_loss

_PASSED_ON = {"horizon", "samples_per_step", "max_risk", "max_deployments", "switch_cost", "effort", "seed"}

Logged = Sequence[tuple[Tensor, Sample]]  # the models that were out before the campaign, with their rows


@dataclass(frozen=True)
class Blueprint:
    """Build the loss, the response and the learner that the settings and the preprocessing imply."""

    settings: Settings
    preprocessing: Preprocessing
    own: nn.Module | None = None  # the network, unless it is a plain perceptron
    supported_norm: float | None = None

    @cached_property
    def loss(self) -> nn.Module:
        settings, outcome, network = self.settings, self.preprocessing.outcome, self.own
        if network is None:
            features, generator = len(self.preprocessing.features), stream(settings.seed, "network")
            network = perceptron(features, settings.hidden, settings.activation, generator, outcome.outputs)
        return judging_loss(network, outcome.task, settings.policy)

    @property
    def space(self) -> Ball:
        return Ball(self.settings.radius)

    def network(self, theta: Tensor) -> nn.Module:
        return with_theta(self.loss, theta).get_submodule("model")

    def learner(
        self, start: Tensor, history: Sample, incumbent: Tensor | None, wants: Preference, log: Logged = ()
    ) -> ResponseLearner:
        return ResponseLearner(
            with_theta(self.loss, start),
            self.space,
            base=history,
            log=[(self.network(theta), z) for theta, z in log],
            response=self.response(wants),
            partial_labels=self.settings.keeps_unlabelled,
            incumbent=None if incumbent is None else self.network(incumbent),
            supported_norm=self.supported_norm,
            **self.settings.model_dump(include=_PASSED_ON),
        )

    def response(self, wants: Preference) -> BestResponse:
        """Translate what the settings say of the response into the features' indices and units."""
        settings, rules, ranges = self.settings, self.preprocessing, {}
        for name, (low, high) in settings.ranges.items():
            if low is not None and high is not None and low > high:
                raise InputError(f"The range of {name!r} is empty: {low:g} is above {high:g}.")
            (index,) = rules.movable([name], "given a range")
            ends = np.array([-np.inf if low is None else low, np.inf if high is None else high])
            ranges[index] = rules.numeric[index].standardised(ends).tolist()
        rises, falls = (
            rules.movable(names, "said to rise or fall") if names else []
            for names in (settings.rises, settings.falls)
        )
        features, cutoff = rules.features_of(settings.movable) or None, settings.policy.threshold
        return BestResponse(
            features, wants=wants, ranges=ranges, rises=rises, falls=falls, cutoff=cutoff, gaps=rules.gaps
        )


class Learning:
    """Read a campaign's rows, models and learner from its store, as of its `record`."""

    def __init__(self, store: Store, record: Record, model: Builder | None = None) -> None:
        self.store, self.record, self._builder = store, record, model
        self.preprocessing = Preprocessing.from_json(record.preprocessing)

    @cached_property
    def blueprint(self) -> Blueprint:
        settings, rules = self.record.settings, self.preprocessing
        own: nn.Module | None = None
        if settings.model is not None:
            builder = asked_for(self._builder, settings.model, self.store.folder)
            own = OwnNetwork(builder, len(rules.features), rules.outcome).holding(
                self.read(self.record.network)
            )
        elif settings.numbers != "plain":
            architecture = Architecture(tuple(settings.hidden), settings.activation, settings.numbers)
            own = architecture.holding(
                self.read(self.record.network), len(rules.features), rules.outcome.outputs
            )
        return Blueprint(settings, rules, own, self.record.supported_norm)

    @cached_property
    def history(self) -> Sample:
        return self.read(self.record.history)

    @cached_property
    def ledger(self) -> Ledger:
        ledger = Ledger()
        for each in (each for each in self.record.journal if each.ids and each.batch):
            if each.kind == "outcomes" and self.record.is_set_aside(each):
                continue
            add = ledger.add_rows if each.kind == "rows" else ledger.add_outcomes
            add(self.read(each.ids).numpy(), self.read(each.batch)[-1].numpy())
        return ledger

    @cached_property
    def unclipped(self) -> list[Sample]:
        """Read each tell's rows as they are stored, with any far values, which the learner's checks need."""
        return [self.read(each.batch) for each in self.record.batches()]

    @cached_property
    def batches(self) -> list[Sample]:
        """Give the rows of each tell as models see them, with the outcomes that have come since."""
        told: list[Sample] = [(self.preprocessing.clipped(x), y) for x, y in self.unclipped]
        if self.record.settings.id is None:
            return told
        labels = torch.tensor(self.ledger.labels).split([len(x) for x, _ in told]) if told else ()
        return [(x, y) for (x, _), y in zip(told, labels, strict=True)]

    def load(self, wants: Preference | None = None) -> ResponseLearner:
        """Restore the learner. Given what people want, it fits the response afresh."""
        record, state = self.record, self.read(self.record.state)["learner"]
        start = self.read(record.start)["recommended"]
        incumbent = self.read(record.incumbent) if record.incumbent else None
        log = self.read(record.log) if record.log else ()
        learner = self.blueprint.learner(start, self.history, incumbent, wants or record.wants, log)
        rules = self.preprocessing
        learner.watch_columns(rules.watched, rules.in_own_units, [x for x, _ in self.unclipped])
        batches = tuple(zip(state["batches"], [self.history, *self.batches], strict=True))
        state |= {} if record.out else {"pending": None}  # as after `abandon`
        learner.load_state_dict(state | {"batches": batches} | ({"posterior": None} if wants else {}))
        return learner

    def read(self, name: str | None) -> Any:
        return unpack(self.store.get(name or ""))

    def theta(self, number: int) -> Tensor:
        """Read the weights of a deployment."""
        return self.read(self.record.deployments[number - 1].state)["learner"]["pending"][0]

    @property
    def recommended(self) -> Tensor:
        return self.read(self.record.state)["recommended"]

    def model(self, theta: Tensor) -> TableModel:
        settings, lottery = self.record.settings, None
        if settings.accept_at_random and settings.id:
            secret = self.record.history.removeprefix("history-").removesuffix(".safetensors")
            lottery = Lottery(settings.accept_at_random, settings.id, int(self.record.wants == "low"), secret)
        network, cutoff = self.blueprint.network(theta), settings.policy.probability
        return TableModel(network, settings.activation, self.preprocessing, cutoff, lottery, settings.numbers)


def save(store: Store, learner: ResponseLearner, recommended: Tensor) -> str:
    """Store the learner's state without the rows, since each batch has a file of its own."""
    state = learner.state_dict()
    state["batches"] = [theta for theta, _ in state["batches"]]
    return store.put("state", pack({"learner": state, "recommended": recommended}))
