"""The final error rate under `Decision`, on held-out people who move just past the cutoff."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import torch
import tuning
from harness import arguments, mean_and_error, print_table, run_cells, run_keyed
from scoreboard import GRID, seeds_of
from trials import data_file

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate, take
from torchperf.environments import HeldOut, Population, Sampler
from torchperf.environments.moves import reach
from torchperf.environments.units import OwnUnits
from torchperf.running.runner import deployments
from torchperf.scenarios.builders import population
from torchperf.scenarios.habits import POPULATIONS
from torchperf.scenarios.populations import Columns, population_of
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import Gaming, Network, split, starting_loss

PROBLEMS = [*product(("loans", "credit", "wide"), ("cutoff", "mixed"))]
PUBLISHED = [(table, "published") for table in ("credit", "spam", "fraud")]
WIDE_ROWS = 600  # that a learner may see
HELD_OUT, HELD_OUT_SHARE = 3500, 0.3  # the most people who never apply, and their most of a real population
TEMPERATURES = (0.01, 0.03, 0.1, 0.5, 1.5, 5.0)  # of the surrogate that the rivals train on
CONTENDERS = 3  # the settings that end best on the first seed, and are run on all the others


class Published(Population):
    """The agents of Levanon and Rosenfeld (2021): all go just past the cutoff, if that is within √2."""

    def _outcomes(self, thetas, people, steps):
        score, origin = self._predictor.score(thetas), people[0].expand(len(thetas), -1, -1)
        x, cost = reach(score, origin, people[-3], -0.03)
        return x, (-cost.clamp(1e-12, 1e12).log() / 0.05).sigmoid() * (score(origin) > 0)


def published(table, seed):
    """Their training rows are the history. Those and the validation rows apply, and the test rows judge."""
    stored = np.load(data_file("scmp-split-0.npz"))
    test, train, validation = (
        (torch.tensor(stored[f"{table}_X{part}"]), torch.tensor(stored[f"{table}_Y{part}"][:, 0] < 0).float())
        for part in ("test", "", "val")
    )
    start = starting_loss(train, Network(hidden=(), radius=20.0), seed, make_loss=tp.losses.Decision)
    world = Published(start, concatenate([test, train, validation]), 1.0, cutoff=0.0)
    return Scenario(start, tp.Ball(20.0), HeldOut(world, len(test[0])), 52, 500, {"base": train})


def wide_table():
    """Invented rows of 30 correlated measurements, of which every third is a count."""
    generator = stream(0, "wide")
    y = (torch.rand(WIDE_ROWS + HELD_OUT, generator=generator) < 0.4).float()
    factors = torch.randn(WIDE_ROWS + HELD_OUT, 5, generator=generator) + y[:, None] * torch.tensor(
        [2.0, 1.2, 0, 0, 0]
    )
    loadings = torch.randn(5, 30, generator=generator) / 2
    values = (6 + factors @ loadings + torch.randn(WIDE_ROWS + HELD_OUT, 30, generator=generator)).clamp_min(
        0
    )
    values[:, ::3] = values[:, ::3].round()
    mean, scale = values.mean(0), values.std(0)
    x = (values - mean) / scale
    return (x, y), Columns(range(0, 30, 2), OwnUnits(x, mean.tolist(), scale.tolist(), [False] * 30))


@cache
def build(table, people, seed):
    if people == "published":
        return published(table, seed)
    loss = tp.losses.Decision
    if table != "wide":
        problem = population(seed, "cpu", people, table, loss=loss)
        count = min(HELD_OUT, round(HELD_OUT_SHARE * len(problem.environment.population[0])))
        return replace(problem, environment=HeldOut(problem.environment, count))
    rows, columns = wide_table()
    history, others = split(take(rows, slice(WIDE_ROWS)), seed)
    others = concatenate([take(rows, slice(WIDE_ROWS, None)), others])
    start = starting_loss(history, Network(hidden=()), seed, make_loss=loss)
    world = population_of(start, history, others, columns, Gaming(2.0), POPULATIONS[people], 0.0, seed)
    return Scenario(start, tp.Ball(4.0), HeldOut(world, HELD_OUT), 52, 500, {"base": history})


def final_risk(learner, problem):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    for _ in deployments(learner, Sampler(problem.environment.draw)):
        pass
    return problem.environment.risk(learner.best())


def retraining(table, people, first_seed, seeds):
    """By seed, the final risk of the setting and temperature that end best."""

    @cache
    def final(setting, seed):
        problem = build(table, people, seed)
        problem = replace(problem, loss=tp.losses.Decision(problem.loss.model, temperature=setting[0]))
        return final_risk(GRID.learner(setting[1], problem, seed), problem)

    def near(setting):
        warmer = [(other, setting[1]) for (other,) in tuning.neighbours([TEMPERATURES], setting[:1])]
        return warmer + [(setting[0], other) for other in GRID.neighbours(setting[1])]

    first = [*product([0.1], GRID.first), *product([0.5], GRID.first[::3])]
    contenders = tuning.race(first, near, lambda setting: iter([final(setting, first_seed)]), CONTENDERS)
    runs = [[final(each, seed) for seed in range(first_seed, first_seed + seeds)] for each in contenders]
    return min(runs, key=np.mean)


def informed(table, people, seed):
    """The starting model's risk, and that of our search on the applicants through their true response."""
    problem = build(table, people, seed)
    best = problem.environment.optimum(problem.space, restarts=2, steps=150)
    return [problem.environment.risk(theta) for theta in (tp.get_theta(problem.loss), best)]


def ours(table, people, seed):
    problem = build(table, people, seed)
    return final_risk(problem.learner(tp.ResponseLearner, seed=seed), problem)


def main():
    parser = arguments(__doc__, "decisions")
    parser.add_argument("--first-seed", type=int, default=400, help="those below 400 are for development")
    seeds = seeds_of(options := parser.parse_args())
    cells = [(*problem, seed) for problem in PROBLEMS + PUBLISHED for seed in seeds]
    theirs = run_cells(retraining, [(*problem, seeds[0], len(seeds)) for problem in PROBLEMS], options)
    known, learned, rows = run_cells(informed, cells, options), run_keyed(ours, cells, options), []
    for problem in PROBLEMS + PUBLISHED:
        never, best = np.array([known[*problem, seed] for seed in seeds]).T
        own, rival = (
            np.array([learned[*problem, seed] for seed in seeds]),
            theirs.get((*problem, seeds[0], len(seeds))),
        )
        gaps = [mean_and_error(own - other, 3) if other is not None else "" for other in (rival, best)]
        rows.append([", ".join(problem), f"{never.mean():.3f}", f"{own.mean():.3f}", *gaps])
    print_table(
        ["population", "never retrain", "ours", "less the best retraining", "less the response known"], rows
    )


if __name__ == "__main__":
    main()
