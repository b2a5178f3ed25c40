"""Choosing the first model's size, norm and encoding of numbers by cross-validation on the history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.errors import optional, positive
from torchperf.evaluation import DPR, Predictor, get_theta, with_theta
from torchperf.optim.fitting import fit
from torchperf.optim.paths import regularisation_path
from torchperf.spaces import LEAST_RADIUS, Ball, around
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.models.networks import Architecture, Numbers, behind, soft_steps
from torchperf.tables.models.own_network import Builder, OwnNetwork
from torchperf.tables.models.quality import constant_outputs, fitting_loss, judging_loss, merit

_CANDIDATES = (  # from the quickest to learn a response on, to the slowest
    Architecture((16,), "tanh"),
    Architecture((64,), "silu"),
    Architecture((32,), "silu", "steps"),
)
_DECAYS = [12.0 / 2.5**rung for rung in range(7)]  # over the number of rows, as under a fixed prior
_FOLDS = 4
_ALL_FOLDS = 12_000  # rows, beyond which the first fold alone is enough to judge by
_MOST_ROWS = 200_000
_BETTER = 0.5  # standard errors by which a slower network has to win
_TIED = 1.0  # standard errors within which a weaker decay is as good as the best
_OVERFITTED = 2.0  # standard errors above the best so far, at which a path ends
_ROOM = 1.1  # the least ratio of the supported norm to the first model's norm


@dataclass(frozen=True)
class Stated:
    """What a user has fixed. With a size or a norm, numbers are plain unless they say otherwise."""

    hidden: Sequence[int] | None = None
    activation: str | None = None
    radius: float | None = None
    numbers: Numbers | None = None

    def __post_init__(self) -> None:
        optional(positive, "The radius", self.radius)

    def candidates(self) -> list[Architecture]:
        numbers = self.numbers or ("plain" if self.hidden is not None or self.radius else None)
        fitting = [each for each in _CANDIDATES if numbers in (None, each.numbers)]
        if self.hidden is not None:
            fitting = [replace(fitting[0], hidden=tuple(self.hidden))]
        return [replace(each, activation=self.activation or each.activation) for each in fitting]


class Choice(NamedTuple):
    network: nn.Module  # fitted to all the rows
    architecture: Architecture
    radius: float
    notes: list[str]
    supported_norm: float | None = None  # by the history alone


class _Fit(NamedTuple):
    network: nn.Sequential  # fitted to all the rows
    outputs: Tensor  # for each held-out row, of the fit that did not see it
    losses: Tensor

    @property
    def norm(self) -> float:
        return float(get_theta(self.network).norm())

    def excess_over(self, other: "_Fit") -> float:
        """Measure by how many standard errors its held-out loss exceeds that of another fit."""
        excess = self.losses - other.losses
        return float(excess.mean() / excess.std().clamp_min(1e-12)) * math.sqrt(len(excess))


def choose(
    history: Sample,
    rules: Preprocessing,
    stated: Stated,
    policy: Policy,
    seed: int,
    own: Builder | None = None,
) -> Choice:
    """Choose and fit the first model. A user's `own` is only fitted, by default in a ball that holds it."""
    if own is None:
        return _cross_validated(history, rules, stated, policy, seed)
    network = OwnNetwork(own, history[0].shape[1], rules.outcome, seed).to(history[0])
    space = Ball(stated.radius) if stated.radius else around(get_theta(network))
    fitted = fit(judging_loss(network, rules.outcome.task, Policy()), space, history, seed=seed)
    return Choice(fitted.model, Architecture((), "tanh"), space.radius, [])


@torch.no_grad()
def _cross_validated(
    history: Sample, rules: Preprocessing, stated: Stated, policy: Policy, seed: int
) -> Choice:
    """Cross-validate the candidates. The supported norm allows any weaker decay that is not clearly worse."""
    trial = _Trial(subsample(history, _MOST_ROWS, stream(seed, "selection")), rules, seed)
    best = None
    for architecture in stated.candidates():
        found = _best(path := trial.path(architecture, stated.radius))
        if best is None or found.excess_over(best) < -_BETTER:
            best, chosen = found, architecture
            norm = max(_ROOM * found.norm, *(each.norm for each in path if each.excess_over(found) < _TIED))
    assert best is not None
    norm = stated.radius or math.ceil(10 * norm) / 10
    radius = stated.radius or max(norm, LEAST_RADIUS)
    linear = _best(trial.path(Architecture((), "tanh"), None))
    notes = [f"first model: {chosen}, with weights of norm {best.norm:.1f}; the radius is {radius:g}"]
    return Choice(best.network, chosen, radius, notes + trial.comparison(best, linear, policy), norm)


def _best(path: list[_Fit]) -> _Fit:
    return min(path, key=lambda each: float(each.losses.mean()))


class _Trial:
    """Cross-validate networks on folds that are stratified by class."""

    def __init__(self, z: Sample, rules: Preprocessing, seed: int) -> None:
        (x, y), self._rules, self._seed = z, rules, seed
        order = torch.randperm(len(y), generator=stream(seed, "folds"), device="cpu").to(y.device)
        fold = order[y[order].argsort(stable=True)].argsort() % _FOLDS
        self._held = [fold == each for each in range(_FOLDS if len(y) <= _ALL_FOLDS else 1)]
        self._used = torch.stack([*(~held for held in self._held), fold >= 0])
        self._x, self._y, self._held_y = x, y, torch.cat([y[held] for held in self._held])

    def path(self, architecture: Architecture, radius: float | None) -> list[_Fit]:
        rules, outcome, first = self._rules, self._rules.outcome, nn.Sequential()
        if architecture.numbers == "steps":
            first = soft_steps(self._x, rules.has_amounts(self._x), rules.numeric)
        x, generator = first(self._x), stream(self._seed, "network")
        network = perceptron(
            x.shape[1], architecture.hidden, architecture.activation, generator, outcome.outputs
        )
        [*network.parameters()][-1].copy_(constant_outputs(self._y, outcome.task, outcome.outputs))
        loss = fitting_loss(network.to(x), outcome.task)
        decays, space = [decay / len(x) for decay in _DECAYS], Ball(radius) if radius else None
        fits = regularisation_path(
            DPR(loss), get_theta(loss), (x, self._y), self._used, decays, space, generator
        )
        predictor, path = Predictor(loss), []
        for *folds, whole in fits:
            held = zip(folds, self._held, strict=True)
            outputs = torch.cat([predictor.score(theta).outputs(x[rows]) for theta, rows in held])
            path.append(
                _Fit(behind(first, with_theta(network, whole)), outputs, loss.compare(outputs, self._held_y))
            )
            if path[-1].excess_over(_best(path)) > _OVERFITTED:
                break
        return path

    def comparison(self, chosen: _Fit, linear: _Fit, policy: Policy) -> list[str]:
        outcome, y = self._rules.outcome, self._held_y
        constant = constant_outputs(self._y, outcome.task, outcome.outputs).expand(len(y), -1)
        loss, name = judging_loss(nn.Identity(), outcome.task, policy), policy.risk_name(outcome.task)
        rivals = {
            "this model": chosen.outputs,
            "a linear model" if outcome.task == "regression" else "a logistic model": linear.outputs,
            "a constant": constant,
        }
        return [
            f"on {len(y):,} held-out rows, {who} has {merit(outputs, y, outcome.task)} and {name} "
            f"{float(loss.compare(outputs, y).mean()):.4f}"
            for who, outputs in rivals.items()
        ]
