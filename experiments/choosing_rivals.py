"""What teams do today against people who choose among edits, and what knowing their response would reach."""

from functools import cache, partial
from itertools import product

import numpy as np
import torch
from choosing import HISTORY, Trial
from sklearn.ensemble import HistGradientBoostingClassifier

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate
from torchperf.environments import Choosers, Menu
from torchperf.optim.fitting import training_rate
from torchperf.optim.levels import Level
from torchperf.optim.multistart import MultiStart
from torchperf.tables.campaigns.steps.starting import Start
from torchperf.tables.models.quality import fitting_loss

REFIT = 2  # weeks
WINDOWS = {"never refitted": 0, "all rows": 1000, "8 weeks": 8, "without the columns": 1000}
LEAVES, ROUNDS = (2, 4, 8, 16, 31), (25, 50, 100, 200, 400)  # the grid for boosting
NORMS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)  # and for the network, as factors on what a campaign would allow
STARTS = {}
CONTENDERS = 2  # the habits that do best on the first seed, and are run on the others


def habit(trial, fit, window):
    """The risks of one who calls `fit(rows)` every two weeks on the latest `window` of them, or never."""
    batches, risks, model = [trial.history], [], fit(trial.history)
    for week, (risk, rows) in enumerate(trial.weeks(lambda: model), 1):  # noqa: B023 (the latest)
        risks.append(risk)
        batches.append(rows)
        if window and week % REFIT == 0:
            model = fit(concatenate(batches[-window:]))
    return [*risks, trial.risk(model)]


def boosted(leaves, rounds, columns, z):
    trees = HistGradientBoostingClassifier(max_leaf_nodes=leaves, max_iter=rounds, early_stopping=False)
    trees.fit(z[0][:, columns].numpy(), z[1].numpy())
    return lambda x: torch.from_numpy(trees.decision_function(x[:, columns].numpy()))


@cache
def tuned_boosting(name, columns):
    """The setting with the least held-out Brier loss, given as many unmoved rows as there are midway."""
    trial = Trial(name, 0)
    rows, x, y = slice((trial.held_out.start + HISTORY) // 2), trial.x, trial.y

    def loss(setting):
        scores = boosted(*setting, list(columns), (x[rows], y[rows]))(x[trial.held_out])
        return (scores.sigmoid() - y[trial.held_out]).square().mean()

    return min(product(LEAVES, ROUNDS), key=loss)


def first_network(trial):
    """The columns, the starting model and the norm with which a campaign would begin."""
    if (key := (trial.setting.table, trial.tricks, trial.seed)) not in STARTS:
        STARTS[key] = Start(trial.frame(*trial.history), trial.options)
    start = STARTS[key]
    blueprint = start._blueprint
    return blueprint.preprocessing, tp.with_theta(blueprint.loss, start._theta), blueprint.supported_norm


def allowed(norm, rows):
    return tp.Ball(norm * (rows / HISTORY) ** 0.25)


def refitting(trial, first, dropped, factor):
    """A `fit` for our own network, which goes on from its last weights."""
    rules, start, norm = first
    loss = fitting_loss(start.model, "binary")

    def fit(z):
        nonlocal loss
        x = trial.encoded(rules, z[0])
        x[:, dropped] = 0
        if dropped or len(x) != HISTORY:
            loss = tp.fit(loss, allowed(factor * norm, len(x)), (x, z[1].float()), steps=100, seed=trial.seed)
        return trial.scorer(rules, loss.model, dropped)

    return fit


def knowing(trial, first):
    """The risks of our search on the same people in the same holds, through their true response."""
    rules, loss, norm = first
    rows = trial.menu.rows(trial.x)
    rows = trial.encoded(rules, rows.flatten(0, 1)).unflatten(0, rows.shape[:2])
    columns = rules.features_of(trial.names[trial.menu.columns])
    menu = Menu(columns, rows[..., columns].transpose(0, 1), trial.menu.costs.float())
    world, theta = Choosers(loss, (rows[0], trial.y.float()), menu, cutoff=trial.cutoff), tp.get_theta(loss)
    risks, ends, model = [], 1, trial.scorer(rules, loss.model)
    for week, (risk, _) in enumerate(trial.weeks(lambda: model), 1):  # noqa: B023 (the latest)
        risks.append(risk)
        if week in (ends, trial.setting.weeks):
            seen = HISTORY + week * trial.setting.rows
            space, generator = allowed(norm, seen), stream(trial.seed, week)
            level = Level.of(loss, world._predictor, theta, world.population)
            search = MultiStart(100, 2 * (week == 1), training_rate(space, theta, True), 1024, level=level)
            theta = search.minimize(
                world._risks, world.some(slice(seen))._people, space, theta[None], generator
            ).theta
            model, ends = trial.scorer(rules, tp.with_theta(loss, theta).model), week + max(1, week // 2)
    return [*risks, trial.risk(model)]


def risks_of(name, trial, rival):
    """A rival is a model, a habit and, for a network, a factor on its norm."""
    model, title, *factor = rival
    dropped = trial.menu.columns * (title == "without the columns")
    if model == "boosting":
        kept = tuple(column for column in range(len(trial.names)) if column not in dropped)
        fit = partial(
            boosted,
            *tuned_boosting(name if trial.tricks else f"{trial.setting.table}, menu", kept),
            list(kept),
        )
    else:
        first = first_network(trial)
        fit = refitting(trial, first, first[0].features_of(trial.names[dropped]), *factor)
    return habit(trial, fit, WINDOWS[title])


def rivals(name, first_seed, seeds):
    """By seed, the risks of the habits that did best on the first, and those with the response known."""
    first, *others = trials = [Trial(name, seed) for seed in range(first_seed, first_seed + seeds)]
    runs, waiting = {}, [*product(["boosting"], WINDOWS), *product(["network"], WINDOWS, [1.0])]

    def mean(rival):
        return np.mean(runs[rival][:-1])

    while waiting:  # the best network's norm climbs until it is not at the edge of those tried
        runs |= {rival: risks_of(name, first, rival) for rival in waiting}
        *best, factor = min((rival for rival in runs if rival[0] == "network"), key=mean)
        near = NORMS[max(0, NORMS.index(factor) - 1) : NORMS.index(factor) + 2]
        waiting = [(*best, each) for each in near if (*best, each) not in runs]
    best_of_each = {rival[:2]: rival for rival in sorted(runs, key=mean, reverse=True)}
    return {
        "rivals": {
            ", ".join(rival[:2]): [runs[rival], *(risks_of(name, trial, rival) for trial in others)]
            for rival in {
                *sorted(best_of_each.values(), key=mean)[:CONTENDERS],
                *[best_of_each["boosting", "without the columns"]] * first.tricks,
            }
        },
        "known": [knowing(trial, first_network(trial)) for trial in trials],
    }
