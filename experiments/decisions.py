"""The final error rate under `Decision`, against people who move just past the cutoff."""

from functools import partial
from itertools import product

import numpy as np
import torch
from harness import arguments, mean_and_error, print_table, run_cells
from rivals import best_retraining, on_seeds, seeds_to_compare
from scoreboard import GRID

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.environments.units import OwnUnits
from torchperf.scenarios.builders import population
from torchperf.scenarios.habits import POPULATIONS
from torchperf.scenarios.populations import Columns, population_of
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import Gaming, Network, split, starting_loss

TEMPERATURES = (0.1, 0.5)  # of the surrogate that the rivals train on; ours has the default


def wide_table():
    """600 invented rows of 30 correlated measurements, of which every third is a count."""
    generator = stream(0, "wide")
    y = (torch.rand(600, generator=generator) < 0.4).float()
    factors = torch.randn(600, 5, generator=generator) + y[:, None] * torch.tensor([2.0, 1.2, 0, 0, 0])
    loadings = torch.randn(5, 30, generator=generator) / 2
    values = (6 + factors @ loadings + torch.randn(600, 30, generator=generator)).clamp_min(0)
    values[:, ::3] = values[:, ::3].round()
    mean, scale = values.mean(0), values.std(0)
    x = (values - mean) / scale
    return (x, y), Columns(range(0, 30, 2), OwnUnits(x, mean.tolist(), scale.tolist(), [False] * 30))


def build(table, people, seed, **options):
    loss = partial(tp.losses.Decision, **options)
    if table != "wide":
        return population(seed, "cpu", people, table, loss=loss)
    rows, columns = wide_table()
    history, others = split(rows, seed)
    start = starting_loss(history, Network(hidden=()), seed, make_loss=loss)
    world = population_of(start, history, others, columns, Gaming(2.0), POPULATIONS[people], 0.0, seed)
    return Scenario(start, tp.Ball(4.0), world, 52, 500, {"base": history})


def retraining(table, people, temperature, seeds):
    problems = {seed: build(table, people, seed, temperature=temperature) for seed in range(seeds)}
    return best_retraining(GRID, problems)


def informed(table, people, seed):
    """The same multi-start search, on the population itself and through its true response."""
    problem = build(table, people, seed)
    return problem.environment.risk(problem.environment.optimum(problem.space, restarts=3, steps=300))


def ours(table, people, seed):
    problem = build(table, people, seed)
    learner = problem.learner(tp.ResponseLearner, seed=seed)
    return {"final": tp.run(learner, problem.environment, optimal_risk=0, progress=False).final_risk}


def main():
    parser, tables = arguments(__doc__, "decisions"), ["loans", "credit", "wide"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    options = seeds_to_compare(parser)
    problems, seeds = list(product(options.tables, ("cutoff", "mixed"))), options.compared
    cells = [(*problem, seed) for seed in seeds for problem in problems]
    theirs = run_cells(retraining, [(*p, t, options.seeds) for p in problems for t in TEMPERATURES], options)
    known, learned = run_cells(informed, cells, options), run_cells(ours, cells, options)
    rows = []
    for problem in problems:
        rivals = [
            on_seeds(theirs[*problem, temperature, options.seeds], seeds) for temperature in TEMPERATURES
        ]
        columns = (
            np.array(rivals[0]["never"]) / 52,
            min((rival["final"] for rival in rivals), key=np.mean),
            [learned[*problem, seed]["final"] for seed in seeds],
            [known[*problem, seed] for seed in seeds],
        )
        rows.append([", ".join(problem), *(mean_and_error(column, 3) for column in columns)])
    print_table(["population", "never retrain", "best retraining", "ResponseLearner", "response known"], rows)


if __name__ == "__main__":
    main()
