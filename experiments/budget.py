"""ResponseLearner with 8 deployments, or with a price on each switch, against retraining."""

from itertools import product

import numpy as np
from harness import arguments, geometric_mean, mean_and_error, print_table, run_cells
from strategic import GAMING, build, floors, ours, retraining

import torchperf as tp

COST = 0.5


def limited(table, gaming, option, seed):
    problem = build(table, gaming, seed)
    options = {"max_deployments": 8} if option == "budget" else {"switch_cost": COST}
    learner = problem.learner(tp.ResponseLearner, seed=seed, **options)
    result = tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False)
    return {
        "total": result.regret + problem.horizon * result.optimal_risk,
        "lowest": min(*result.risks, result.final_risk),
        "switches": result.switches,
    }


def main():
    parser = arguments(__doc__, "strategic")  # whose cells it shares
    parser.add_argument("--tables", nargs="+", choices=["loans", "credit"], default=["loans", "credit"])
    options = parser.parse_args()
    problems, seeds = list(product(options.tables, GAMING)), range(options.seeds)
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    free = run_cells(ours, product(options.tables, GAMING, seeds), options)
    runs = run_cells(limited, product(options.tables, GAMING, ("budget", "price"), seeds), options)

    rows, ratios = [], []
    for problem in problems:
        own = {option: [runs[*problem, option, seed] for seed in seeds] for option in ("budget", "price")}
        unlimited = [free[*problem, seed] for seed in seeds]
        floor = np.min([floors(each) for each in (unlimited, *own.values())], 0)
        budget, price, heedless = (
            [run["total"] for run in each] - floor for each in (*own.values(), unlimited)
        )
        heedless += COST * (np.array([run["deployments"] for run in unlimited]) - 1)
        rival = theirs[*problem, options.seeds]["total"] - floor
        ratios.append(rival.mean() / budget.mean())
        switches = f"{np.mean([run['switches'] for run in own['price']]):.1f}"
        figures = [mean_and_error(each) for each in (rival, budget, heedless, price)]
        rows.append([", ".join(problem), *figures[:2], f"{ratios[-1]:.1f}", *figures[2:], switches])
    header = [
        "problem",
        "best retraining",
        "ours, 8",
        "ratio",
        f"{COST} a switch, ignored",
        "weighed",
        "switches",
    ]
    print_table(header, rows)
    print(f"With 8 deployments: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")


if __name__ == "__main__":
    main()
