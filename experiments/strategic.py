"""ResponseLearner against the best retraining setting on the eight strategic problems."""

import heapq
import json
from itertools import product
from pathlib import Path

import numpy as np
from harness import arguments, geometric_mean, mean_and_error, print_table, run_cells

import torchperf as tp
from torchperf.running.runner import deployments
from torchperf.scenarios import datasets
from torchperf.scenarios.strategic import GAMING, benchmark_problem

HORIZON = 500
# By seed, the lowest risks that other long searches have reached. Searches end in different minima, and
# the lower the reference, the smaller every ratio: these can only count against the learner.
KNOWN = json.loads(Path(__file__).with_name("lowest_known.json").read_text())
GRID = {
    **{f"RRM every {every}": (tp.baselines.RRM, {"every": every}) for every in (5, 20, 50)},
    **{
        f"RGD η={size}, τ={decay or '∞'}": (tp.baselines.RGD, {"step_size": size, "decay": decay})
        for size, decay in product((0.5, 2, 5), (20, 50, None))
    },
    **{
        f"RGD Adam {size}": (tp.baselines.RGD, {"step_size": size, "decay": None, "optimizer": "adam"})
        for size in (0.003, 0.01, 0.03)
    },
}


def build(table, gaming, seed):
    return benchmark_problem(getattr(datasets, table)(), gaming, seed)


def retraining(table, gaming, seeds):
    """The setting of the grid with the least mean regret, in hindsight.

    Regret only grows, so it is enough to advance whichever setting has the least so far: the first to
    reach the horizon that way is the best, and the others need not finish.
    """
    problems = [build(table, gaming, seed) for seed in range(seeds)]
    optima = [problem.environment.optimal_risk(problem.space) for problem in problems]
    loops = {
        name: [
            deployments(p.learner(kind, seed=seed, **options), p.environment)
            for seed, p in enumerate(problems)
        ]
        for name, (kind, options) in GRID.items()
    }
    risks = {name: [[] for _ in problems] for name in GRID}
    queue = [(0.0, name) for name in sorted(GRID)]
    while len(risks[queue[0][1]][0]) < HORIZON:
        regret, name = queue[0]
        for seed, (deployment, _) in enumerate(map(next, loops[name])):
            risk = problems[seed].environment.risk(deployment.theta)
            risks[name][seed] += [risk] * deployment.steps
            regret += deployment.steps * (risk - optima[seed])
        heapq.heapreplace(queue, (regret, name))
    best = queue[0][1]
    return {
        "name": best,
        "total": [sum(run) for run in risks[best]],
        "never": [p.environment.risk(tp.get_theta(p.loss)) * HORIZON for p in problems],
    }


def ours(table, gaming, seed):
    problem = build(table, gaming, seed)
    learner = problem.learner(tp.ResponseLearner, seed=seed)
    result = tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False)
    # min PR: a search with the true response, from where the learner ended and from fresh networks.
    optimum = problem.environment.optimum(problem.space, starts=result.theta[None], restarts=4, steps=500)
    return {
        "total": float(np.dot(result.steps, result.risks)),
        "lowest": min(*result.risks, result.final_risk, problem.environment.risk(optimum)),
        "deployments": result.deployments,
    }


def floors(table, gaming, runs):
    """By seed, the total risk of the best model known."""
    known = (KNOWN[f"{table}, {gaming}"] + [np.inf] * len(runs))[: len(runs)]
    return HORIZON * np.minimum(known, [run["lowest"] for run in runs])


def main():
    parser = arguments(__doc__, "strategic")
    parser.add_argument("--tables", nargs="+", choices=["loans", "credit"], default=["loans", "credit"])
    options = parser.parse_args()
    problems, seeds = list(product(options.tables, GAMING)), range(options.seeds)
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    learned = run_cells(ours, [(*problem, seed) for problem in problems for seed in seeds], options)

    rows, ratios = [], []
    for table, gaming in problems:
        rival, runs = theirs[table, gaming, options.seeds], [learned[table, gaming, seed] for seed in seeds]
        floor = floors(table, gaming, runs)
        never, best, mine = (t - floor for t in (rival["never"], rival["total"], [r["total"] for r in runs]))
        ratio = best.mean() / mine.mean()
        if gaming != "misspecified":
            ratios.append(ratio)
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
    print(f"Well-specified problems: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")


if __name__ == "__main__":
    main()
