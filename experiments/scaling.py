"""How time and memory grow with the rows: in one call of DPR, and in a learner as its rows accumulate."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from dpr import PASSES, ours, problem
from harness import print_table

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.scenarios import datasets
from torchperf.scenarios.paper import PROBLEMS
from torchperf.scenarios.strategic import benchmark_problem

ROWS, BATCH, DEPLOYMENTS = (100_000, 1_000_000), 50_000, 80


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kB


def one_pass(index):
    """In a fresh process: the seconds for each size, and the most memory used beyond the data.

    The small size is timed as often before the large one as after, for as long in all.
    """
    model, thetas, x, y = problem((64, 64), 256, ROWS[1])
    before, times = peak_megabytes(), {rows: [] for rows in ROWS}
    for rows in [ROWS[0]] * 5 + [ROWS[1]] + [ROWS[0]] * 5:
        call, started = ours(tp.losses.Brier(model), thetas, x[:rows], y[:rows])[index], time.perf_counter()
        call()
        times[rows].append(time.perf_counter() - started)
    return *(np.mean(times[rows]) for rows in ROWS), peak_megabytes() - before


def deployment_times(learner, environment):
    """The median seconds of a deployment in each quarter of a run in which all bring as many rows."""
    times = []
    for _ in range(DEPLOYMENTS):
        started = time.perf_counter()
        deployment = learner.ask()
        asking = time.perf_counter() - started
        z = environment.sample(deployment.theta, BATCH, stream(0, deployment.id, "environment"))
        started = time.perf_counter()
        learner.tell(deployment, z)
        times.append(asking + time.perf_counter() - started)
    return [f"{np.median(quarter):.2f}" for quarter in np.split(np.array(times), 4)]


def main():
    lines = []
    for index, direction in enumerate(PASSES):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            small, large, added = pool.submit(one_pass, index).result()
        lines.append(
            [direction, f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}", f"{added:.0f} MB"]
        )
    print_table(["pass", *(f"{rows:,} rows" for rows in ROWS), "ratio", "memory beyond the data"], lines)

    budget = {"horizon": 10**18, "samples_per_step": BATCH}
    paper, loans = PROBLEMS["ackley-2"](), benchmark_problem(datasets.loans(), "label1-3", 0)
    runs = [
        (each.learner(kind, **budget), each.environment)
        for each, kind in ((paper, tp.Optimistic), (loans, tp.ResponseLearner))
    ]
    header = [f"to {BATCH * DEPLOYMENTS * quarter // 4:,} rows" for quarter in range(1, 5)]
    torch.set_num_threads(1)
    print_table(
        ["seconds per deployment", *header], [[type(r[0]).__name__, *deployment_times(*r)] for r in runs]
    )


if __name__ == "__main__":
    main()
