"""A lender's logs: a boosted model that is refitted every few weeks, and applicants who game it or do not."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch
from choosing import HISTORY, Trial
from sklearn.ensemble import HistGradientBoostingClassifier

VERSIONS = 4
DRIFTING = [1, 4, 6]  # columns, of which the last can also be gamed
TREES = {"boosted": {}, "lumpy": {"max_iter": 8, "max_depth": 2, "learning_rate": 0.4}}
POINTS = 20 / np.log(2)  # of a scorecard, on which 20 points double the odds


@dataclass(frozen=True)
class Logs:
    table: pd.DataFrame
    options: dict  # of `tp.audit`
    models: dict
    share: float  # of the applicants, those who got in by gaming
    gamed: set


def logs(name, seed, *, gamers=1.0, change=None, scores="boosted", versions=VERSIONS):
    """Of a trial in `choosing`, in which only a share of the usual `gamers` try.

    The population may `change` by drift or a recession, and `scores` may be lumpy or whole points.
    """
    trial, generator = Trial(name, seed), np.random.default_rng(seed)
    weeks, rows = trial.setting.weeks, trial.setting.rows
    x, y = (part[: HISTORY + weeks * rows].clone() for part in (trial.x, trial.y))
    week = torch.arange(-HISTORY, weeks * rows) // rows
    progress = (week / weeks).clamp_min(0)
    if change == "drift":
        x[:, DRIFTING] += 0.5 * progress[:, None] * (x.quantile(0.84, 0) - x.quantile(0.16, 0))[DRIFTING] / 2
    version = torch.where(week < 0, -1, week * versions // weeks)
    kept = np.ones(len(y), bool)
    if change == "recession":
        kept = ((progress < 0.5) | (y == 1)).numpy() | (generator.random(len(y)) < 0.5)
    tries, models = torch.tensor(generator.random(len(y)) < gamers), {}
    score, crossed = np.full(len(y), np.nan), 0
    for number in range(versions):
        before = (version < number).numpy() & kept
        trees = HistGradientBoostingClassifier(**TREES.get(scores, {}), random_state=seed)
        models[f"v{number}"] = trees.fit(trial.frame(x[before]), y[before].long().numpy())
        own = version == number
        honest = trees.decision_function(trial.frame(x[own]))
        heard = (week - trial.waits[: len(y)]) * versions // weeks
        for known, model in enumerate(models.values()):
            if len(people := (own & tries & (heard == known)).nonzero()[:, 0]):
                asked = lambda z, model=model: torch.tensor(model.decision_function(trial.frame(z)))  # noqa: E731
                x[people] = trial.menu.take(people).chosen(asked, x[people], trial.cutoff)
        score[own] = trees.decision_function(trial.frame(x[own]))
        crossed += ((honest > trial.threshold) & (score[own] <= trial.threshold)).sum()
    chances = 1 / (1 + np.exp(-np.append(score, trial.threshold)))
    points = (600 - POINTS * np.append(score, trial.threshold)).round()
    *shown, cutoff = points if scores == "points" else chances
    table = trial.frame(x, y).assign(
        score=shown,
        day=pd.Timestamp("2025-01-06") + pd.to_timedelta(7 * week.numpy(), "D"),
        model=[f"v{number}" if number >= 0 else None for number in version.tolist()],
    )
    options = {"score": "score", "cutoff": cutoff, "wants": "high" if scores == "points" else "low"}
    return Logs(table[kept], options, models, crossed / (weeks * rows), set(trial.names[trial.menu.columns]))


TABLES = ("credit", "taiwan")
HONEST = [*product(TABLES, (None, "drift", "recession"), ("boosted", "lumpy", "points"))]
