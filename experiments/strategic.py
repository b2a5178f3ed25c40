"""ResponseLearner against the best retraining setting on six problems, judged on held-out people."""

from dataclasses import replace
from itertools import product

import numpy as np
from harness import arguments, geometric_mean, mean_and_error, print_table, run_cells, run_keyed
from rivals import Grid, best_retraining, on_seeds, seeds_to_compare

import torchperf as tp
from torchperf.scenarios import datasets
from torchperf.scenarios.strategic import benchmark_problem

HORIZON = 500
GAMING = ("everyone-2", "label1-1", "label1-3")
HELD_OUT = 0.3  # of the population, who never apply
GRID = Grid(rrm=(5, 20, 50), cumulative=(20,))


def build(table, gaming, seed):
    problem = benchmark_problem(getattr(datasets, table)(), gaming, seed)
    people = round(HELD_OUT * len(problem.environment.population[0]))
    return replace(problem, environment=tp.environments.HeldOut(problem.environment, people))


def retraining(table, gaming, seeds):
    return best_retraining(GRID, {seed: build(table, gaming, seed) for seed in range(seeds)})


def ours(table, gaming, seed):
    problem = build(table, gaming, seed)
    learner = problem.learner(tp.ResponseLearner, seed=seed)
    result = tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False)
    # min PR: a search with the true response, from where the learner ended.
    optimum = problem.environment.optimum(problem.space, starts=result.theta[None], restarts=0, steps=300)
    return {
        "total": float(np.dot(result.steps, result.risks)),
        "lowest": min(*result.risks, result.final_risk, problem.environment.risk(optimum)),
        "deployments": result.deployments,
    }


def floors(runs):
    """By seed, the total risk of the best model known."""
    return HORIZON * np.array([run["lowest"] for run in runs])


def main():
    parser = arguments(__doc__, "strategic")
    parser.add_argument("--tables", nargs="+", choices=["loans", "credit"], default=["loans", "credit"])
    options = seeds_to_compare(parser)
    problems, seeds = list(product(options.tables, GAMING)), options.compared
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    learned = run_keyed(ours, [(*problem, seed) for problem in problems for seed in seeds], options)

    rows, ratios = [], []
    for table, gaming in problems:
        rival, runs = (
            on_seeds(theirs[table, gaming, options.seeds], seeds),
            [learned[table, gaming, seed] for seed in seeds],
        )
        floor = np.minimum(floors(runs), HORIZON * np.array(rival["lowest"]))
        never, best, mine = (t - floor for t in (rival["never"], rival["total"], [r["total"] for r in runs]))
        ratios.append(ratio := best.mean() / mine.mean())
        regrets = [mean_and_error(never, 1), rival["name"], mean_and_error(best), mean_and_error(mine)]
        rows.append([f"{table}, {gaming}", *regrets, f"{ratio:.1f}", max(run["deployments"] for run in runs)])
    header = [
        "problem",
        "never retrain",
        "best setting",
        "its regret",
        "ResponseLearner",
        "ratio",
        "deployments",
    ]
    print_table(header, rows)
    print(f"Geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")


if __name__ == "__main__":
    main()
