"""A campaign's learner: built from its settings, and kept in its store between steps."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from torchperf.campaigns.packing import pack, unpack
from torchperf.campaigns.record import Record, Settings
from torchperf.campaigns.store import Store
from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation import with_theta
from torchperf.learners.response.learner import ResponseLearner
from torchperf.losses import Brier
from torchperf.optim.fitting import fit
from torchperf.responses import BestResponse
from torchperf.spaces import Ball
from torchperf.tables.model import TableModel
from torchperf.tables.preprocessing import Preprocessing

_PASSED_ON = {"horizon", "samples_per_step", "max_risk", "max_deployments", "switch_cost", "effort", "seed"}


class Learning:
    def __init__(self, store: Store, settings: Settings, preprocessing: Preprocessing) -> None:
        self._store, self._settings, self.preprocessing = store, settings, preprocessing
        features, generator = len(preprocessing.features), stream(settings.seed, "network")
        self.loss = settings.policy.loss(
            perceptron(features, settings.hidden, settings.activation, generator)
        )
        self.space = Ball(settings.radius)

    @classmethod
    def of(cls, store: Store, record: Record) -> "Learning":
        return cls(store, record.settings, Preprocessing.from_json(record.preprocessing))

    def start(self, history: Sample) -> nn.Module:
        """Fitted for calibrated probabilities, whatever the loss, so that the cutoff means something."""
        fitted = fit(Brier(self.loss.model), self.space, history, seed=self._settings.seed)
        return self._settings.policy.loss(fitted.model)

    def build(self, start: nn.Module, history: Sample) -> ResponseLearner:
        options = self._settings.model_dump(include=_PASSED_ON)
        return ResponseLearner(start, self.space, base=history, response=self.response(), **options)

    def response(self) -> BestResponse:
        """What the settings say of it, from the table's names and units into the features'."""
        settings, rules, ranges = self._settings, self.preprocessing, {}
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
            features, wants=settings.wants, ranges=ranges, rises=rises, falls=falls, cutoff=cutoff
        )

    def save(self, learner: ResponseLearner, recommended: Tensor) -> str:
        """The rows are left out, since each batch has a file of its own."""
        state = learner.state_dict()
        state["batches"] = [theta for theta, _ in state["batches"]]
        return self._store.put("state", pack({"learner": state, "recommended": recommended}))

    def load(self, record: Record, name: str) -> ResponseLearner:
        state, samples = self.read(name)["learner"], self.samples(record)
        learner = self.build(with_theta(self.loss, state["theta"]), samples[0])
        learner.load_state_dict(state | {"batches": tuple(zip(state["batches"], samples, strict=True))})
        return learner

    def samples(self, record: Record) -> list[Sample]:
        """The history, and then each batch told."""
        return [self.read(name) for name in (record.history, *(telling.batch for _, telling in record.told))]

    def read(self, name: str) -> Any:
        return unpack(self._store.get(name))

    def model(self, theta: Tensor) -> TableModel:
        network, settings = with_theta(self.loss, theta).model, self._settings
        return TableModel(network, settings.activation, self.preprocessing, settings.policy.probability)
