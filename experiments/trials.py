"""The scoreboard's trials: twenty weeks in which nobody applies twice, judged on people who never apply.

Only what 143a7ae has too is used here, so that it can run the same trials.
"""

import os
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from strangers import RULES, Strangers

import torchperf as tp
from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate, shuffled, take
from torchperf.environments.units import OwnUnits
from torchperf.evaluation import Predictor
from torchperf.scenarios import datasets
from torchperf.scenarios.habits import POPULATIONS
from torchperf.scenarios.populations import Columns, population_of
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import Gaming, Network, mobility_of, starting_loss

WEEKS, ROWS, HELD_OUT = 20, 400, 3500
DELAY = 4  # weeks, after which late outcomes come
RECESSION = 1.5  # the factor on the share of label 1, from the middle of the trial on
DRIFT = {0: -0.5, 1: -0.5, 4: 0.5}  # in standard deviations by the end, for credit; column 0 is movable
CATCHING_UP = 0.3  # the share of slow people who hear of the model that is out, in each week
SHIFTS = {  # the arguments of `Swayed`, and the stages that a user who knew the kind of shift would name
    "treated": ({"treated": 0.7}, ["Outcome"]),
    "fulfilling": ({"fulfilling": 0.5}, ["Outcome"]),
    "leaving": ({"leaving": 0.8}, ["Participation"]),
    "label shift": ({"temperature": 0.3}, ["Participation"]),
    "treated and leaving": ({"treated": 0.7, "leaving": 0.8}, ["Outcome", "Participation"]),
    "treated and gaming": ({"treated": 0.7}, ["BestResponse", "Outcome"]),
}
LOOKS = (1, 2, 4)  # the deployments after which the bounds are checked, beside the last


@dataclass(frozen=True)
class Setting:
    table: str
    people: str  # one of POPULATIONS, a rule of `strangers`, of SHIFTS, or "near"
    feedback: str = "whole"
    strength: float = 2.0
    history: int = 3000  # rows
    network: Network = Network()  # noqa: RUF009
    held_out: int = HELD_OUT  # people


PEOPLE = (
    "exact",
    "label1",
    "unequal",
    "varied",
    "whole",
    "cutoff",
    "rumour",
    "mixed",
    "improving",
    "honest",
    "menu",
    "menu-unequal",
    "menu-cutoff",
    *RULES,
)
SETTINGS = {
    **{f"credit, {people}": Setting("credit", people) for people in PEOPLE},
    **{
        f"taiwan, {people}": Setting("taiwan", people, history=2500)
        for people in ("exact", "label1", "whole", "honest")
    },
    "credit, near": Setting("credit", "near"),
    **{
        f"credit, {people}, short history": Setting("credit", people, history=400)
        for people in ("honest", "label1")
    },
    **{
        f"credit, {people}, {feedback}": Setting("credit", people, feedback)
        for people, feedback in [
            ("exact", "drift"),
            ("honest", "drift"),
            ("mixed", "recession"),
            ("exact", "selective"),
            ("exact", "accepted"),
            ("exact", "late"),
            ("exact", "incumbent"),
            ("unequal", "slow"),
        ]
    },
    "credit, label1, 10,465 weights": Setting(
        "credit", "label1", strength=3.0, network=Network(hidden=(96, 96), radius=10.0)
    ),
    **{
        f"{name}, {kind}": Setting(name, kind)
        for kind in ("treated", "fulfilling", "leaving")
        for name in ("credit", "taiwan")
    },
    **{f"credit, {kind}": Setting("credit", kind) for kind in ("treated and leaving", "treated and gaming")},
    "digits, label shift": Setting(
        "digits", "label shift", history=400, network=Network(radius=6.0), held_out=500
    ),
}
SLICE = [  # for steering, in a few minutes
    f"credit, {people}"
    for people in (
        "exact",
        "label1",
        "cutoff",
        "honest",
        "menu",
        "one_column",
        "reasons",
        "treated",
        "leaving",
    )
]


@cache
def table(name):
    """(x, y), with features passed through a signed log1p and standardised, and what people can move."""
    if name == "digits":
        x, y = map(torch.tensor, load_digits(return_X_y=True))
        return ((x.float() - 5) / 6, y), None
    if name == "credit":
        data = datasets.credit(data_file("give-me-some-credit.zip", datasets.CREDIT_VARIABLE))
        return data.tensors(), Columns(data.movable_columns, data.units())
    frame = pd.read_csv(data_file("taiwan.csv.gz"))
    values, y = frame.drop(columns="default").to_numpy(float), torch.tensor(frame["default"].to_numpy())
    values = np.sign(values) * np.log1p(np.abs(values))
    mean, scale = values.mean(0), values.std(0)
    x = torch.tensor((values - mean) / scale).float().contiguous()
    return (x, y.float()), Columns([0, 3, 6, 7, 8], OwnUnits(x, mean.tolist(), scale.tolist(), [True] * 10))


def data_file(name, variable=""):
    path = Path(os.environ.get(variable) or Path(os.environ.get("TORCHPERF_DATA", "")) / name)
    if not path.is_file():
        raise SystemExit(f"Set TORCHPERF_DATA to a folder that holds {name}.")
    return path


class Trial:
    """One setting on one seed: a history, the applicants of each week, and held-out people."""

    horizon = WEEKS

    def __init__(self, name, seed):
        self.setting, self.seed = setting, _ = SETTINGS[name], seed
        rows, self._columns = table(setting.table)
        rows = shuffled(rows, stream(seed, "split"))
        self.history, others = take(rows, slice(setting.history)), take(rows, slice(setting.history, None))
        self.space, self.options = tp.Ball(setting.network.radius), {}
        self.loss = self._starting_loss()
        everyone = self._world(self.loss, others)
        self.held_out = everyone.some(slice(setting.held_out))
        self.applicants = everyone.some(slice(setting.held_out, None))
        self.drift = torch.zeros(rows[0].shape[1])
        self.drift[list(DRIFT)] = torch.tensor([*DRIFT.values()]) * (setting.feedback == "drift")
        self._weeks = None if setting.people in SHIFTS else self._schedule()
        self._predictor = Predictor(self.loss)
        if setting.feedback == "incumbent":
            self._answer_an_older_model()

    def learner(self, kind, **options):
        return Scenario(self.loss, self.space, None, WEEKS, ROWS, {"base": self.history}).learner(
            kind, **options
        )

    def risk(self, theta, week=WEEKS):
        """On the held-out people, as they would be in that week."""
        if self.setting.people in SHIFTS:
            return self.held_out.risk(theta)
        world = self._drifted(self.held_out, week)
        losses = tp.with_theta(self.loss, theta)(*world.respond(theta)).detach()
        weights = self._label_weights(world.population[1], week)
        return float(losses @ weights / weights.sum())

    def week(self, deployed):
        """The risk and the rows of the last of the weeks whose models were `deployed`."""
        theta, week = deployed[-1], len(deployed) - 1
        if self.setting.feedback != "slow":
            return self.risk(theta, week), self.rows(theta, week)
        x, y = self._slowly(self.held_out, deployed)
        risk = float(tp.with_theta(self.loss, theta)(x, y).mean().detach())
        return risk, self._slowly(self.applicants.some(self._weeks[week]), deployed)

    def _slowly(self, world, deployed):
        """Each person responds to the model of the last week in which they caught up, if there was one."""
        (x, y), generator = world.population, stream(self.seed, "waits", len(deployed))
        waits, x = (torch.rand(len(y), generator=generator).log() / np.log(1 - CATCHING_UP)).long(), x.clone()
        for theta in torch.stack(deployed).unique(dim=0):
            own = [wait for wait, each in enumerate(deployed[::-1]) if each.equal(theta)]
            if len(people := torch.isin(waits, torch.tensor(own)).nonzero()[:, 0]):
                x[people] = world.some(people).respond(theta)[0]
        return x, y

    def rows(self, theta, week):
        """That week's applicants, as the lender will have them once every outcome has come that ever will."""
        if self.setting.people in SHIFTS:  # who comes follows the model, so people are drawn from one pool
            return self.applicants.sample(theta, ROWS, stream(self.seed, "applicants", week))
        x, y = self._drifted(self.applicants.some(self._weeks[week]), week).respond(theta)
        accepted = self._predictor.score(theta)(x) < 0
        if self.setting.feedback == "accepted":
            return x[accepted], y[accepted]
        return x, y.where(accepted, torch.nan) if self.setting.feedback == "selective" else y

    @property
    def movable(self):
        """The columns that anyone games."""
        people = self.setting.people
        return (
            []
            if people == "honest" or (people in SHIFTS and "gaming" not in people)
            else self._columns.movable
        )

    def named_response(self):
        """What a user who knew the kind of shift would pass."""
        stages = [getattr(tp.responses, name)() for name in SHIFTS.get(self.setting.people, ({}, []))[1]]
        return tp.responses.Chain(*stages) if stages else tp.responses.BestResponse()

    def _starting_loss(self):
        if self.setting.table != "digits":
            return starting_loss(self.history, self.setting.network, self.seed)
        network = perceptron(64, (16,), "tanh", stream(self.seed, "network"), 10)
        return tp.fit(tp.losses.CrossEntropy(network), self.space, self.history)

    def _world(self, loss, people):
        name, gaming = self.setting.people, Gaming(self.setting.strength)
        if name in SHIFTS:
            mobility = (
                mobility_of(people[0], self._columns.movable, gaming.strength) if "gaming" in name else 0.0
            )
            return tp.environments.Swayed(loss, people, mobility=mobility, **SHIFTS[name][0])
        if name == "near":
            mobility = mobility_of(self.history[0], self._columns.movable, gaming.strength)
            return tp.environments.Strategic(
                loss, people, mobility, effort=lambda score: (4 * score).sigmoid()
            )
        habits = POPULATIONS["exact" if name in RULES else name]
        world = population_of(loss, self.history, people, self._columns, gaming, habits, 0.0, self.seed)
        return Strangers(loss, world, RULES[name]) if name in RULES else world

    def _schedule(self):
        """Who applies in each week."""
        y, generator = self.applicants.population[1], stream(self.seed, "weeks")
        queues, weeks = [(y == label).nonzero()[:, 0].tolist() for label in (0, 1)], []
        for week in range(WEEKS):
            share = (self._label_weights(y, week) * y).mean()
            labels = (torch.rand(ROWS, generator=generator) < share).long().tolist()
            weeks.append(torch.tensor([queues[label].pop() for label in labels]))
        return weeks

    def _label_weights(self, y, week):
        rise = RECESSION if self.setting.feedback == "recession" and week >= WEEKS // 2 else 1.0
        return torch.where(y == 1, rise, (1 - rise * y.mean()) / (1 - y.mean()))

    def _drifted(self, world, week):
        if not self.drift.any():
            return world
        world, (x, y) = world.some(slice(None)), world.population
        world.population = (x + self.drift * week / WEEKS, y)
        return world

    def _answer_an_older_model(self):
        """A logistic model was out, of which only the scores were kept. The start is fitted to its rows."""
        line = tp.losses.Brier(torch.nn.Linear(len(self.drift), 1))
        older = tp.fit(tp.with_theta(line, torch.zeros(len(self.drift) + 1)), tp.Ball(4), self.history)
        self.history = self._world(older, self.history).respond(tp.get_theta(older))
        self.loss = tp.fit(self.loss, self.space, self.history, seed=self.seed)
        self.options = {"incumbent": older.model(self.history[0]).detach()}


def retrain(learner, trial):
    """A rival's risk in each week, and then its last model's. It trains on rows once they have outcomes."""
    coming, ready, deployed = [], [], []
    for _ in range(WEEKS):
        deployed.append((deployment := learner.ask()).theta)
        risk, (x, y) = trial.week(deployed)
        yield risk
        coming.append((x[~y.isnan()], y[~y.isnan()]))
        if len(coming) > DELAY * (trial.setting.feedback == "late"):
            ready.append(coming.pop(0))
        if len(ready) >= deployment.steps and len((z := concatenate(ready))[0]):
            learner.tell(deployment, z)
            ready = []
    yield trial.risk(learner.best())


def learn(trial, looks=LOOKS, **options):
    """`ResponseLearner` is told every week as it comes, and nothing of the setting but for an incumbent."""
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    feedback, risks, intervals, outcomes = trial.setting.feedback, [], [], []
    deployed, set_aside = [], []
    options |= trial.options | {"partial_labels": feedback in ("selective", "late")}
    learner = trial.learner(tp.ResponseLearner, seed=trial.seed, **options)
    for week in range(WEEKS):
        deployed.append((deployment := learner.ask()).theta)
        risk, (x, y) = trial.week(deployed)
        risks.append(risk)
        outcomes.append(y)
        if feedback == "late" and week >= DELAY:
            learner.tell_outcomes(torch.arange(ROWS) + ROWS * (week - DELAY), outcomes[week - DELAY])
            set_aside.append(learner.accident)
        learner.tell(deployment, (x, y * torch.nan if feedback == "late" else y), steps=1)
        set_aside.append(learner.accident)
        if learner.done or (learner.ask().id > deployment.id and deployment.id + 1 in looks):
            theta = learner.best() if learner.done else learner.ask().theta
            lower, upper = map(float, learner.bounds(theta[None]))
            intervals.append((lower <= trial.risk(theta, week) <= upper, upper - lower))
    return {
        "risks": [*risks, trial.risk(theta)],
        "intervals": intervals,
        "set aside": set_aside,
        "named": sorted({finding.feature for finding in learner.report().gamed} - {None}),
    }


def with_known_response(trial, starts=None):
    """The best model that a search finds on the applicants themselves, through their true response."""
    return trial.applicants.optimum(trial.space, starts=starts, restarts=2, steps=150)
