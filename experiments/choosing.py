"""Trials of people who choose among edits of their raw row. They ask a model only for scores."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import torch
from trials import data_file

from torchperf.core.randomness import stream
from torchperf.environments import Menu
from torchperf.scenarios import datasets

HISTORY, HELD_OUT = 3000, 3500
PRICE, UNEQUAL = 1.0, 4.0  # of a menu's edits, in log-odds, and the factor on it for label 0
DISPERSION = 0.5  # σ of each person's lognormal factor on the price
WILLING = (0.2, 0.5)  # the share of each label who try tricks
WAIT = 3.0  # the mean weeks until one of them hears of a new model
MISSED = 5.0  # under tricks, what a missed label 1 costs; a wrong rejection costs 1
MOVABLE = {"credit": [0, 2, 5, 6, 7], "taiwan": [0, 3, 6, 7, 8]}  # as on the scoreboard
TRICKS = {
    "credit": [
        {4: (1.2, 1.6), 3: (1 / 1.2, 1 / 1.6)},
        {0: (0.5, 0.1)},
    ],  # income with debt ratio; utilisation
    "taiwan": [{0: (1.2, 1.6), 7: (1.2, 1.6)}, {6: (0.5, 0.1)}],  # the limit with a payment; the bill
}


@dataclass(frozen=True)
class Setting:
    table: str
    people: str
    unequal: bool = False
    weeks: int = 20
    rows: int = 400


SETTINGS = {
    f"{table}, {people}{', unequal' * unequal}": Setting(table, people, unequal)
    for table, people, unequal in product(MOVABLE, ("menu", "menu at the cutoff"), (False, True))
} | {
    "credit, tricks": Setting("credit", "tricks", weeks=16, rows=2000),
    "taiwan, tricks": Setting("taiwan", "tricks", weeks=16, rows=500),
}


@cache
def table(name, rows):
    """Raw rows with the label last. Credit has all who defaulted, and enough others for so many rows."""
    if name == "taiwan":
        return pd.read_csv(data_file("taiwan.csv.gz")).astype(float)
    frame = pd.read_csv(data_file("give-me-some-credit.zip", datasets.CREDIT_VARIABLE), index_col=0).dropna()
    y = frame.pop("SeriousDlqin2yrs")
    return frame.assign(default=y)[(y == 1) | ((y == 0).cumsum() <= max(10_000, rows - y.sum()))].astype(
        float
    )


class Trial:
    """One setting on one seed. A model is a function from raw rows to log-odds."""

    def __init__(self, name, seed):
        self.setting, self.seed = setting, _ = SETTINGS[name], seed
        self.tricks = setting.people == "tricks"
        told = HISTORY + setting.weeks * setting.rows
        frame = table(setting.table, told + HELD_OUT * (1 + self.tricks)).sample(frac=1, random_state=seed)
        self.names, values, generator = (
            frame.columns[:-1],
            torch.tensor(frame.to_numpy()),
            stream(seed, "menu"),
        )
        self.x, self.y, self.held_out = values[:, :-1], values[:, -1], slice(told, None)
        self.options = {"target": "default", "horizon": setting.weeks, "samples_per_step": setting.rows}
        self.options |= {"seed": seed} | ({"false_negative_cost": MISSED} if self.tricks else {})
        self.threshold = -np.log(MISSED) if self.tricks else 0.0
        self.cutoff = None if setting.people == "menu" else self.threshold
        willing, wait = torch.rand(2, len(frame), generator=generator)
        self.waits = (-WAIT * wait.log()).long() * self.tricks
        if self.tricks:
            willing = willing < torch.tensor(WILLING)[self.y.long()]
            self.menu = Menu.of_tricks(self.x, TRICKS[setting.table], willing, generator)
            is_whole = (self.x == self.x.round()).all(0)[self.menu.columns]
            self.menu.values[..., is_whole] = self.menu.values[..., is_whole].round()
        else:
            prices = PRICE * torch.where((self.y == 0) & setting.unequal, UNEQUAL, 1.0)
            prices *= (DISPERSION * torch.randn(len(frame), generator=generator)).exp()
            self.menu = Menu.of_quantiles(self.x, MOVABLE[setting.table], prices, generator)
        self.history = self.x[:HISTORY], self.y[:HISTORY]

    def frame(self, x, y=None):
        frame = pd.DataFrame(x.numpy(), columns=self.names)
        return frame if y is None else frame.assign(default=y.long().numpy())

    def answers(self, model, people=slice(None)):
        return self.menu.take(people).chosen(model, self.x[people], self.cutoff)

    def losses(self, model, x, y):
        scores = model(x)
        if self.tricks:
            return torch.where(scores > self.threshold, 1 - y, MISSED * y)
        return (scores.sigmoid() - y).square()

    def risk(self, model):
        """On the held-out people, once all of them have heard of the model."""
        return float(self.losses(model, self.answers(model, self.held_out), self.y[self.held_out]).mean())

    def weeks(self, model_for):
        """Each week's risk on the held-out people, and its applicants. `model_for()` gives the one out."""
        models, answered = [], {None: self.x[self.held_out]}
        for week in range(self.setting.weeks):
            models.append(model := model_for())
            if model not in answered:
                answered[model] = self.answers(model, self.held_out)
            people = slice(start := HISTORY + week * self.setting.rows, start + self.setting.rows)
            rows, held_out = self.x[people].clone(), self.x[self.held_out].clone()
            for wait, known in enumerate(models[::-1] if self.tricks else [model]):
                own = (self.waits[people] == wait).nonzero()[:, 0]
                rows[own] = self.answers(known, own + start) if len(own) else rows[own]
                own = self.waits[self.held_out] == wait
                held_out[own] = answered[known][own]
            yield float(self.losses(model, held_out, self.y[self.held_out]).mean()), (rows, self.y[people])

    def encoded(self, rules, x):
        return rules.encode(self.frame(x))

    def scorer(self, rules, network, dropped=()):
        """A network on encoded rows, as a model."""

        @torch.no_grad()
        def model(x):
            x = self.encoded(rules, x)
            x[:, list(dropped)] = 0
            return network(x)[:, 0].double()

        return model
