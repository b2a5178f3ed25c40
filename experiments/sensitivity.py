"""Optimistic's regret on the paper problems when it has to learn ε, against its regret with ε given."""

from itertools import product

import numpy as np
from harness import arguments, mean_and_error, print_table, run_cells
from paper import HORIZON, optimum

import torchperf as tp
from torchperf.scenarios.paper import PROBLEMS


def optimistic(name, knowledge, seed):
    problem, withheld = PROBLEMS[name](), () if knowledge == "given" else ("lipschitz", "sensitivity")
    learner = problem.learner(tp.Optimistic, seed=seed, **dict.fromkeys(withheld))
    result = tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False)
    return {
        "total": float(np.dot(result.steps, result.risks)),
        "lowest": min(*result.risks, result.final_risk),
        "slope": learner.metrics()["sensitivity/assumed_slope"],
    }


def main():
    parser = arguments(__doc__, "sensitivity", seeds=15)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    # Rare unlucky runs decide the means, so where runs are cheapest there are three times as many.
    seeds = {
        name: range(options.seeds * (3 if len(PROBLEMS[name]().loss.theta) == 1 else 1))
        for name in options.problems
    }
    cells = [
        (name, knowledge, seed)
        for name in seeds
        for seed in seeds[name]
        for knowledge in ("given", "learned")
    ]
    runs, rows = run_cells(optimistic, cells, options), []
    optima = run_cells(optimum, product(options.problems), options)
    for name in options.problems:
        pair = [[runs[name, knowledge, seed] for seed in seeds[name]] for knowledge in ("given", "learned")]
        floor = HORIZON * min(optima[name,], *(run["lowest"] for own in pair for run in own))
        given, learned = (np.array([run["total"] for run in own]) - floor for own in pair)
        slopes = [f"{np.median([run['slope'] for run in own]):.3f}" for own in pair]
        ratio = f"{learned.mean() / given.mean():.2f}"
        rows.append([name, len(given), mean_and_error(given), mean_and_error(learned), ratio, *slopes])
    print_table(
        ["problem", "seeds", "ε given", "ε learned", "ratio", "L_z · ε given", "learned in the end"], rows
    )


if __name__ == "__main__":
    main()
