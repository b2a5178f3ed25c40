"""ResponseLearner against the best retraining setting, on people whom none of its families describes."""

from dataclasses import replace

import numpy as np
import torch
from harness import arguments, mean_and_error, print_table, run_cells
from populations import GRID, learn
from rivals import best_retraining
from torch.nn.functional import normalize, one_hot

from torchperf.core.randomness import stream
from torchperf.environments import Population
from torchperf.scenarios.builders import population


def budget(score, x, mobility):
    """Everyone spends the same, along their gradient."""
    return x - 0.8 * mobility.sqrt() * normalize(mobility.sqrt() * score.with_gradient(x)[1], dim=1)


def one_column(score, x, mobility):
    """Each changes only the column that pays best."""
    move = mobility * (gradient := score.with_gradient(x)[1])
    return x - 1.5 * move * one_hot((move * gradient).argmax(1), x.shape[1])


def signs(score, x, mobility):
    """The rejected know which way each column counts, but hardly how much."""
    values, gradient = score.with_gradient(x)
    return x - 0.25 * mobility * (8 * gradient).tanh() * (values > values.median())[:, None]


def imitation(score, x, mobility):
    """Each goes a random part of the way to one of the best-scored fifth, in the movable columns."""
    generator, best = stream(0, "imitation"), score(x).argsort()[: len(x) // 5]
    share, choice = torch.rand(2, len(x), generator=generator)
    return x + 0.8 * share[:, None] * (mobility > 0) * (x[best[(choice * len(best)).long()]] - x)


RULES = {rule.__name__: rule for rule in (budget, one_column, signs, imitation)}


class Strangers(Population):
    def __init__(self, loss, known, rule):
        super().__init__(loss, known.population, known._mobility)
        self._rule = rule

    def _respond(self, theta, people):
        return self._rule(self._predictor.score(theta), people[0], people[-3]), people[1]


def build(table, rule, seed):
    problem = population(seed, "cpu", "exact", table)
    return replace(problem, environment=Strangers(problem.loss, problem.environment, RULES[rule]))


def retraining(table, rule, seeds):
    return best_retraining(GRID, {seed: build(table, rule, seed) for seed in range(seeds)})


def ours(table, rule, seed):
    return learn(build(table, rule, seed), seed)


def main():
    parser = arguments(__doc__, "strangers")
    parser.add_argument("--table", choices=["loans", "credit"], default="credit")
    options = parser.parse_args()
    problems, seeds = [(options.table, rule) for rule in RULES], range(options.seeds)
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    learned, rows = run_cells(ours, [(*problem, seed) for problem in problems for seed in seeds], options), []
    for problem in problems:
        rival, runs = theirs[*problem, options.seeds], [learned[*problem, seed] for seed in seeds]
        never, best, mine = np.array([rival["never"], rival["total"], [run["total"] for run in runs]]) / 52
        covered = np.array([run["intervals"] for run in runs])[..., 0].mean()
        risks = [mean_and_error(each, 4) for each in (never, best, mine)]
        rows.append([problem[1], risks[0], rival["name"], *risks[1:], f"{covered:.0%}"])
    print_table(["people", "never retrain", "best setting", "its mean risk", "ours", "covered"], rows)


if __name__ == "__main__":
    main()
