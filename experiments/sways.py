"""Scores that sway labels or who comes, against the best retraining. Risks are of held-out people."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from harness import FIRST_SEED, arguments, geometric_mean, mean_and_error, print_table, run_cells, run_keyed
from rivals import best_retraining
from scoreboard import GRID, summarised
from sklearn.datasets import load_digits
from trials import HELD_OUT, ROWS, WEEKS, table

import torchperf as tp
from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import shuffled, take
from torchperf.environments import HeldOut, Swayed
from torchperf.running.runner import deployments
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import Network, mobility_of, starting_loss

OUTCOME, PARTICIPATION = tp.responses.Outcome(), tp.responses.Participation()
KINDS = {
    "treated": ({"treated": 0.7}, OUTCOME),
    "fulfilling": ({"fulfilling": 0.5}, OUTCOME),
    "leaving": ({"leaving": 0.8}, PARTICIPATION),
    "label shift": ({"temperature": 0.3}, PARTICIPATION),
    "treated and leaving": ({"treated": 0.7, "leaving": 0.8}, tp.responses.Chain(OUTCOME, PARTICIPATION)),
    "treated and gaming": ({"treated": 0.7}, tp.responses.Chain(tp.responses.BestResponse(), OUTCOME)),
}
NAMES = [f"{name}, {kind}" for kind in ("treated", "fulfilling", "leaving") for name in ("credit", "taiwan")]
NAMES += ["digits, label shift", "credit, treated and leaving", "credit, treated and gaming"]


@cache
def build(name, seed):
    source, kind = name.split(", ")
    if source == "digits":
        x, y = map(torch.tensor, load_digits(return_X_y=True))
        rows, sizes, space = ((x.float() - 5) / 6, y), (400, 500), tp.Ball(6.0)
    else:
        (rows, columns), sizes, space = table(source), (3000, HELD_OUT), tp.Ball(4.0)
    history, others = (
        take(shuffled(rows, stream(seed, "split")), s) for s in (slice(sizes[0]), slice(sizes[0], None))
    )
    if source == "digits":
        network = perceptron(64, (16,), "tanh", stream(seed, "network"), 10)
        start = tp.fit(tp.losses.CrossEntropy(network), space, history)
    else:
        start = starting_loss(history, Network(), seed)
    mobility = mobility_of(rows[0], columns.movable, 2.0) if "gaming" in kind else 0.0
    world = HeldOut(Swayed(start, others, mobility=mobility, **KINDS[kind][0]), sizes[1])
    return Scenario(start, space, world, WEEKS, ROWS, {"base": history})


def ours(name, seed, **options):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    problem, risks, covered = build(name, seed), [], []
    learner = problem.learner(
        tp.ResponseLearner, response=KINDS[name.split(", ")[1]][1], seed=seed, **options
    )
    for deployment, _ in deployments(learner, problem.environment):
        risks += [problem.environment.risk(deployment.theta)] * deployment.steps
        theta = learner.best() if learner.done else learner.ask().theta
        lower, upper = map(float, learner.bounds(theta[None]))
        covered.append(lower <= (final := problem.environment.risk(theta)) <= upper)
    return {"risks": [*risks, final], "covered": np.mean(covered), "width": upper - lower}


def rival(name, first_seed, seeds):
    problems = {seed: replace(build(name, seed)) for seed in range(first_seed, first_seed + seeds)}
    worlds = [(each.environment, each.space) for each in problems.values()]
    known = [world.risk(world.optimum(space, restarts=3, steps=200)) for world, space in worlds]
    return best_retraining(GRID, problems, floor=known[0]) | {"known": known}


def main():
    parser = arguments(__doc__, "sways")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="lower ones are for development")
    options = parser.parse_args()
    seeds, rows, ratios = range(options.first_seed, options.first_seed + options.seeds), [], []
    rivals = run_cells(rival, [(name, seeds[0], len(seeds)) for name in NAMES], options).values()
    cells = run_keyed(ours, [(name, seed) for name in NAMES for seed in seeds], options)
    for name, theirs in zip(NAMES, rivals, strict=True):
        own = [cells[name, seed] for seed in seeds]
        mine, best = summarised([run["risks"] for run in own]), np.array(theirs["total"]) / WEEKS
        floor = np.min([theirs["known"], theirs["lowest"], [min(run["risks"]) for run in own]], 0)
        ratios.append((best - floor).mean() / (mine[0] - floor).mean())
        bounds = [
            f"{np.mean([r['covered'] for r in own]):.0%}",
            f"{np.median([r['width'] for r in own]):.3f}",
        ]
        rows.append(
            [
                name,
                theirs["name"],
                f"{best.mean():.4f}",
                mean_and_error(mine[0] - best, 4),
                f"{ratios[-1]:.1f}",
                *bounds,
            ]
        )
    print_table(
        [
            "trial",
            "best retraining",
            "its mean risk",
            "ours less that",
            "regret ratio",
            "covered",
            "last width",
        ],
        rows,
    )
    kinds = [
        [r for r, name in zip(ratios, NAMES, strict=True) if name.endswith(f", {kind}")]
        for kind in [*KINDS][:4]
    ]
    print(f"Regret ratio, geometric mean of four kinds: {geometric_mean([*map(geometric_mean, kinds)]):.1f}.")


if __name__ == "__main__":
    main()
