"""`ResponseLearner` on wide rows and on images: time, memory and risk."""

import json
import resource
import sys
import time
import warnings

import numpy as np
import torch
from harness import FIRST_SEED, arguments, mean_and_error, output_at, print_table, run_keyed
from torch import nn

import torchperf as tp

HISTORY, HELD_OUT, ROWS, WEEKS = 3000, 3000, 500, 6
FACTORS = 24  # that the features share, as those of an embedding do
PROBLEMS = {"384 features": 384, "1,500 features": 1500, "a CNN on the digits": 0}


def embeddings(features):
    """Label 1 can move every feature."""
    y = (torch.rand(count := HISTORY + HELD_OUT + ROWS * WEEKS) < 0.4).float()
    factors = torch.randn(count, FACTORS) + 0.45 * (y[:, None] - 0.4)
    x = 0.7 * factors @ torch.randn(FACTORS, features) / FACTORS**0.5 + 0.7 * torch.randn(count, features)
    model = nn.Sequential(nn.Linear(features, 16), nn.Tanh(), nn.Linear(16, 1))
    return x, y, model, tp.Ball(3.0), (HISTORY, HELD_OUT, ROWS), 4.0 * (features / 384)


def digits():
    """Is it above 4? Those that are can retouch their pixels."""
    from sklearn.datasets import load_digits

    x, y = map(torch.tensor, load_digits(return_X_y=True))
    order, convolution = (
        torch.randperm(len(y)),
        [nn.Conv2d(1, 8, 3), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten()],
    )
    x, y = ((x[order].float() - 5) / 6).view(-1, 1, 8, 8), (y[order] > 4).float()
    return x, y, nn.Sequential(*convolution, nn.Linear(72, 1)), tp.Ball(8.0), (600, 500, 110), 0.3


def measure(name, seed):
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    x, y, model, space, (known, judged, rows), mobility = (
        embeddings(PROBLEMS[name]) if PROBLEMS[name] else digits()
    )
    loss = tp.fit(tp.losses.Brier(model), space, history := (x[:known], y[:known]), steps=100)

    def people(start, count):
        return tp.environments.Strategic(loss, (x[start:][:count], y[start:][:count]), mobility, gamers=1)

    held_out, seconds, risks = people(known, judged), [], []
    learner = tp.ResponseLearner(loss, space, base=history, horizon=WEEKS, samples_per_step=rows, seed=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while not learner.done:
            deployment = learner.ask()
            risks += [held_out.risk(deployment.theta)] * deployment.steps
            z = people(known + judged + rows * learner.elapsed, rows * deployment.steps).respond(
                deployment.theta
            )
            started = time.process_time()
            learner.tell(deployment, z)
            seconds.append(time.process_time() - started)
    return {
        "seconds": np.mean(seconds),
        "risks": [np.mean(risks), held_out.risk(learner.best())],
        "misfit": any(each.category is tp.MisfitWarning for each in caught),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def measure_apart(name, seed):
    """`measure` in a process of its own, so that the peak of memory is this run's alone."""
    return output_at(None, [__file__, "--measure", name, str(seed)])


def main():
    options = arguments(__doc__, "wide", seeds=3).parse_args()
    seeds, rows = range(FIRST_SEED, FIRST_SEED + options.seeds), []
    runs = run_keyed(measure_apart, [(name, seed) for name in PROBLEMS for seed in seeds], options)
    for name in PROBLEMS:
        own = [runs[name, seed] for seed in seeds]
        risks = [mean_and_error([run["risks"][which] for run in own], 3) for which in (0, 1)]
        costs = [f"{np.mean([r['seconds'] for r in own]):.1f} s", f"{max(r['memory'] for r in own):.2f} GB"]
        rows.append([name, *risks, *costs, sum(run["misfit"] for run in own)])
    print_table(["problem", "mean risk", "final risk", "a tell", "memory", "warned of a misfit"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[2], int(sys.argv[3])))) if sys.argv[1:2] == ["--measure"] else main()
