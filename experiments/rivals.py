"""Retraining at the best of its settings, chosen in hindsight."""

from itertools import product

import numpy as np
import tuning

import torchperf as tp
from torchperf.running.runner import deployments

CONTENDERS = 2  # the settings that do best on the first seed, and are run on all the others
REFIT_STEPS = 50


class Grid:
    """Settings as (method, *values), with one value from each of that method's ladders.

    A race starts from the settings in `first`. Whenever the winner has a neighbour that has not run, that
    joins, so the best is never at the edge of what was tried.
    """

    STEP_SIZES = (0.03, 0.07, 0.2, 0.5, 2, 5, 12, 30, 80, 200)
    DECAYS = (0.01, 0.05, 0.3, 1, 5, 20, 50, 200, None)
    ADAM_SIZES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)

    def __init__(self, rrm, cumulative):
        self.ladders = {
            "RGD": {"step_size": self.STEP_SIZES, "decay": self.DECAYS},
            "Adam": {"step_size": self.ADAM_SIZES, "decay": self.DECAYS},
            "RRM": {"every": (1, 2, 4, 5, 10, 20, 50, 100, 200)},
            "all rows": {"every": (1, 4, 10, 20, 50, 100, 200)},
        }
        self.first = [
            *(("RGD", *pair) for pair in product((0.5, 2, 5), (20, 50, None))),
            *(("Adam", size, None) for size in (0.003, 0.01, 0.03)),
            ("Adam", 0.1, 5),
            *(("RRM", every) for every in rrm),
            *(("all rows", every) for every in cumulative),
        ]

    def neighbours(self, setting):
        method, *values = setting
        return [(method, *near) for near in tuning.neighbours(self.ladders[method].values(), values)]

    def learner(self, setting, problem, seed):
        method, *values = setting
        options = dict(zip(self.ladders[method], values, strict=True))
        if method == "all rows":  # each refit starts from the last, and has as many steps for each new batch
            options["fit_steps"] = min(200, REFIT_STEPS * options["every"])
        if method == "Adam":
            options["optimizer"] = "adam"
        kind = {"RRM": tp.baselines.RRM, "all rows": tp.baselines.CumulativeRRM}.get(method, tp.baselines.RGD)
        return problem.learner(kind, seed=seed, **options)


def title(setting):
    method, *values = setting
    if len(values) == 1:
        return f"{method} every {values[0]}"
    return f"{method} η={values[0]}, τ={values[1] or '∞'}"


def risks_of(grid, setting, problem, seed):
    """The true risk at each time step as it is reached, and at last that of the final model."""
    learner = grid.learner(setting, problem, seed)
    for deployment, _ in deployments(learner, problem.environment):
        yield from [problem.environment.risk(deployment.theta)] * deployment.steps
    yield problem.environment.risk(learner.best())


def race(grid, problem, seed, risks_of, floor):
    """The `CONTENDERS` settings with the least regret on one seed, with their risks."""
    risks = {}

    def regrets(setting):
        risks[setting] = []
        for time, risk in enumerate(risks_of(grid, setting, problem, seed)):
            risks[setting].append(risk)
            if time < problem.horizon:
                yield risk - floor

    return {
        setting: risks[setting] for setting in tuning.race(grid.first, grid.neighbours, regrets, CONTENDERS)
    }


def best_retraining(grid, problems, floor, risks_of=risks_of):
    """The contender with the least mean regret over `problems`, one for each seed, and what all reached.

    The race is the quicker, the nearer `floor` is to the lowest risk that there is on the first seed.
    """
    (first, problem), *others = problems.items()
    runs = {setting: [risks] for setting, risks in race(grid, problem, first, risks_of, floor).items()}
    for setting, (seed, problem) in product(runs, others):
        runs[setting].append(list(risks_of(grid, setting, problem, seed)))
    risks = np.array(list(runs.values()))  # (setting, seed, time), the final model last
    best = risks[..., :-1].mean((1, 2)).argmin()
    return {
        "name": title(list(runs)[best]),
        "total": risks[best, :, :-1].sum(1).tolist(),
        "final": risks[risks[..., -1].mean(1).argmin(), :, -1].tolist(),
        "lowest": risks.min((0, 2)).tolist(),
    }
