"""`ResponseLearner.tell` on large networks: its time and its risk, beside an earlier commit."""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchperf as tp

HISTORY, HELD_OUT, ROWS, WEEKS = 3000, 3500, 500, 20
EARLY = 4  # tells
FEATURES, INFORMATIVE, MOVABLE = 100, 30, 10  # of the invented table
# The table, the width of two hidden layers, the radius, who games and how easily.
PROBLEMS = {
    "credit, label 1": ("credit", 96, 10.0, 1, 3.0),
    "credit, everyone": ("credit", 168, 6.0, None, 2.0),
    "invented, label 1": ("invented", 128, 4.0, 1, 2.0),
}


def invented():
    count, generator = HISTORY + HELD_OUT + ROWS * WEEKS, torch.Generator().manual_seed(0)
    y = (torch.rand(count, generator=generator) < 0.4).float()
    signal = 0.45 * (y[:, None] - 0.4) * (torch.arange(FEATURES) < INFORMATIVE)
    return torch.randn(count, FEATURES, generator=generator) + signal, y, list(range(MOVABLE))


def measure(name, seed, tables):
    """With whichever torchperf this process imports, so it uses only what every release has."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    table, width, radius, gamers, strength = PROBLEMS[name]
    x, y, movable = torch.load(tables)[table]
    x, y = x[order := torch.randperm(len(x))], y[order]
    layers = nn.Linear(x.shape[1], width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    history, space, mobility = (x[:HISTORY], y[:HISTORY]), tp.Ball(radius), torch.zeros(x.shape[1])
    loss = tp.fit(tp.losses.Brier(nn.Sequential(*layers)), space, history, steps=60)
    mobility[movable] = strength

    def people(start, count):
        rows = slice(start, start + count)
        return tp.environments.Strategic(loss, (x[rows], y[rows]), mobility, gamers=gamers)

    held_out, seconds, risks = people(HISTORY, HELD_OUT), [], []
    learner = tp.ResponseLearner(loss, space, base=history, horizon=WEEKS, samples_per_step=ROWS, seed=seed)
    while not learner.done:  # nobody applies twice, since these networks can learn rows by heart
        deployment = learner.ask()
        applicants = people(HISTORY + HELD_OUT + ROWS * learner.elapsed, ROWS * deployment.steps)
        z, started = applicants.respond(deployment.theta), time.process_time()
        learner.tell(deployment, z)
        seconds.append(time.process_time() - started)
        risks.append(held_out.risk(learner.best() if learner.done else learner.ask().theta))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"weights": len(deployment.theta), "seconds": seconds, "risks": risks, "memory": memory}


def at_commit(commit, name, seed):
    from harness import output_at
    from trials import table

    (x, y), columns = table("credit")
    with tempfile.TemporaryDirectory() as folder:
        torch.save(
            {"credit": (x, y, list(columns.movable)), "invented": invented()},
            path := Path(folder, "tables.pt"),
        )
        return output_at(commit, [__file__, "--measure", name, str(seed), str(path)])


def main():
    from harness import arguments, mean_and_error, print_table, run_cells, run_keyed

    parser = arguments(__doc__, "tell", seeds=2)
    parser.add_argument("--against", default="bf5ba45", metavar="COMMIT")
    parser.add_argument("--first-seed", type=int, default=200, help="those below 200 are for development")
    options = parser.parse_args()
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    runs = run_cells(
        at_commit, [(options.against, name, seed) for name in PROBLEMS for seed in seeds], options
    )
    runs |= run_keyed(at_commit, [(None, name, seed) for name in PROBLEMS for seed in seeds], options)
    for name in PROBLEMS:
        for commit in (options.against, None):
            own = [runs[commit, name, seed] for seed in seeds]
            risks = [mean_and_error([run["risks"][tell] for run in own], 4) for tell in (EARLY - 1, -1)]
            costs = [
                f"{np.mean([run['seconds'] for run in own]):.1f} s",
                f"{max(run['memory'] for run in own):.2f} GB",
            ]
            rows.append([name, f"{own[0]['weights']:,}", commit or "this code", *risks, *costs])
    print_table(
        ["problem", "weights", "code", "risk after four tells", "final risk", "a tell", "memory"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]), sys.argv[4])))
    else:
        main()
