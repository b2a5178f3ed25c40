"""A year of `ResponseLearner.tell` on wide networks: its time, memory and risk beside an earlier commit."""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchperf as tp

ROOT = Path(__file__).parents[1]
FEATURES, HISTORY, HELD_OUT, ROWS, WEEKS = 100, 5000, 8000, 500, 52
EARLY = 6  # deployments, of up to three weeks each
WIDTHS = (128, 330)  # of two hidden layers: 29,569 and 142,891 weights
INFORMATIVE, MOVABLE = 30, 10
FIRST_SEED = 10  # lower ones were used in development


def people(count):
    y = (torch.rand(count) < 0.4).float()
    signal = 0.45 * (y[:, None] - 0.4) * (torch.arange(FEATURES) < INFORMATIVE)
    return torch.randn(count, FEATURES) + signal, y


def measure(width, seed):
    """With whichever torchperf this process imports, so it uses only what every release has."""
    torch.manual_seed(seed)
    warnings.simplefilter("ignore")
    history, space = people(HISTORY), tp.Ball(4.0)
    model = nn.Sequential(
        nn.Linear(FEATURES, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    )
    loss = tp.fit(tp.losses.Brier(model), space, history, steps=60)
    mobility = 2.0 * (torch.arange(FEATURES) < MOVABLE)
    # Nobody applies twice, and the risk is that of yet others, since these networks can learn rows by heart.
    held_out = tp.environments.Strategic(loss, people(HELD_OUT), mobility, gamers=1)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=WEEKS, samples_per_step=ROWS, seed=seed)
    seconds, total = [], 0.0
    while not learner.done:
        deployment = learner.ask()
        applicants = tp.environments.Strategic(loss, people(ROWS * deployment.steps), mobility, gamers=1)
        z, started = applicants.respond(deployment.theta), time.perf_counter()
        learner.tell(deployment, z)
        seconds.append(time.perf_counter() - started)
        total += deployment.steps * held_out.risk(deployment.theta)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    risks = {"mean": total / WEEKS, "final": held_out.risk(learner.best())}
    return {"weights": len(deployment.theta), "seconds": seconds, "memory": memory, **risks}


def in_a_process(source, width, seed):
    command = [sys.executable, __file__, "--measure", str(width), str(seed)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="bf5ba45", metavar="COMMIT")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--measure", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return print(json.dumps(measure(*options.measure)))
    from harness import mean_and_error, print_table

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.against, "torchperf"], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(earlier, filter="data")  # noqa: SIM115
        sources, runs = {options.against: earlier, "this code": ROOT}, {}
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds):  # in turns, to share any slow minute
            for name, source in sources.items():
                runs.setdefault((name, WIDTHS[0]), []).append(in_a_process(source, WIDTHS[0], seed))
    runs["this code", WIDTHS[1]] = [in_a_process(ROOT, WIDTHS[1], FIRST_SEED)]
    rows = [
        [
            name,
            f"{own[0]['weights']:,}",
            len(own),
            f"{np.mean([np.mean(run['seconds'][:EARLY]) for run in own]):.1f} s",
            f"{np.mean([np.mean(run['seconds'][EARLY:]) for run in own]):.1f} s",
            mean_and_error([run["mean"] for run in own], 4),
            mean_and_error([run["final"] for run in own], 4),
            f"{max(run['memory'] for run in own):.2f} GB",
        ]
        for (name, _), own in runs.items()
    ]
    print_table(
        ["code", "weights", "seeds", "early tell", "late tell", "mean risk", "final risk", "memory"], rows
    )


if __name__ == "__main__":
    main()
