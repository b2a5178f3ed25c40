"""ResponseLearner against the best retraining setting, on people who are not its own model."""

import warnings

import numpy as np
import torch
from harness import arguments, geometric_mean, mean_and_error, print_table, run_cells
from rivals import Grid, best_retraining, on_seeds, seeds_to_compare

import torchperf as tp
from torchperf.core.randomness import normal, stream
from torchperf.running.runner import deployments
from torchperf.scenarios.builders import population
from torchperf.scenarios.habits import POPULATIONS

GRID = Grid(rrm=(4,), cumulative=(1, 4))
UNLIKE_OURS = [name for name in POPULATIONS if name not in ("exact", "label1", "honest")]
LOOKS = (1, 2, 4, 8)  # the deployments after which the bounds are checked, beside the last


def retraining(table, people, seeds):
    return best_retraining(GRID, {seed: population(seed, "cpu", people, table) for seed in range(seeds)})


def lowest(table, people, seed):
    problem = population(seed, "cpu", people, table)
    return problem.environment.risk(problem.environment.optimum(problem.space, restarts=3, steps=200))


def learn(problem, seed, looks=LOOKS):
    """The run's risks, and (covered, width) for the deployed model, the next one, and one near that."""
    warnings.simplefilter("ignore", tp.MisfitWarning)
    learner, environment = problem.learner(tp.ResponseLearner, seed=seed), problem.environment
    risks, intervals, generator = [], [], stream(seed, "looks")
    for deployment, _ in deployments(learner, environment):
        risks += [environment.risk(deployment.theta)] * deployment.steps
        if looks and (learner.done or deployment.id + 1 in looks):
            chosen, space = learner.best() if learner.done else learner.ask().theta, problem.space
            nearby = space.project(
                chosen + 0.2 * space.scale(chosen) * normal(chosen.shape, chosen, generator)
            )
            models = torch.stack([deployment.theta, nearby, chosen])
            bounds = zip(models, *learner.bounds(models), strict=True)
            intervals.append([(bool(a <= environment.risk(t) <= b), float(b - a)) for t, a, b in bounds])
    final = environment.risk(best := learner.best())
    polished = environment.risk(environment.optimum(problem.space, starts=best[None], restarts=0, steps=200))
    return {
        "total": sum(risks),
        "final": final,
        "polished": polished,
        "lowest": min(*risks, final, polished),
        "intervals": intervals,
        "report": str(learner.report()),
    }


def ours(table, people, seed):
    return learn(population(seed, "cpu", people, table), seed)


def problems_of(tables):
    """The credit table has no categorical column."""
    return [(t, people) for t in tables for people in POPULATIONS if (t, people) != ("credit", "category")]


def main():
    parser = arguments(__doc__, "populations")
    parser.add_argument("--tables", nargs="+", choices=["loans", "credit"], default=["loans", "credit"])
    options = seeds_to_compare(parser)
    problems, seeds = problems_of(options.tables), options.compared
    cells = [(*problem, seed) for seed in seeds for problem in problems]
    theirs = run_cells(retraining, [(*problem, options.seeds) for problem in problems], options)
    searched, learned = run_cells(lowest, cells, options), run_cells(ours, cells, options)

    rows, ratios, excess, coverage = [], [], [], []
    for problem in problems:
        rival, runs = (
            on_seeds(theirs[*problem, options.seeds], seeds),
            [learned[*problem, seed] for seed in seeds],
        )
        floors = ([searched[*problem, seed] for seed in seeds], rival["lowest"], [r["lowest"] for r in runs])
        totals = np.array([rival["total"], [run["total"] for run in runs]])
        best, mine = totals - 52 * np.min(floors, 0)
        ratios += [best.mean() / mine.mean()] * (problem[1] in UNLIKE_OURS)
        excess.append((mine - best).mean() / 52)
        regrets = [mean_and_error(best), mean_and_error(mine), f"{best.mean() / mine.mean():.1f}"]
        rows.append([", ".join(problem), rival["name"], *(f"{t.mean() / 52:.4f}" for t in totals), *regrets])
        looks = np.array([run["intervals"] for run in runs])  # (seed, look, model, covered and width)
        widths = (f"{np.median(looks[:, look, 2, 1]):.3f}" for look in (0, 2, -1))
        coverage.append([", ".join(problem), f"{looks[..., 0].mean():.0%}", *widths])
    print_table(["population", "best setting", "its mean risk", "ours", "its regret", "ours", "ratio"], rows)
    print(f"People unlike our model: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")
    print(f"Our mean risk less the rival's is at most {max(excess):+.4f}.\n")
    print_table(["population", "covered", "width after 1 deployment", "after 4", "at the end"], coverage)


if __name__ == "__main__":
    main()
