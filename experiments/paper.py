"""Optimistic against black-box bandits on the paper problems. Needs the `bench` extra."""

import time
from itertools import product

import numpy as np
import torch
from harness import arguments, mean_and_error, print_table, run_cells

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.scenarios.paper import PROBLEMS

HORIZON, SAMPLES_PER_STEP = 10_000, 4
BANDITS = ("Zooming", "HCT", "VHCT")


def betas(name):
    """GP-UCB's grid. Beyond one dimension its runs are slow, and it has only the middle value."""
    return (2, 4, 9) if len(PROBLEMS[name]().loss.theta) == 1 else (4,)


def record(problem, thetas, seconds):
    risks = torch.cat([problem.environment.risks(part) for part in thetas.split(1000)]).double()
    return {"total": float(risks.sum()), "lowest": float(risks.min()), "seconds": seconds}


def peer(name, method, seed):
    import peers

    problem, generator = PROBLEMS[name](), stream(seed, "environment")
    loss, dimension, simulated = problem.loss.requires_grad_(False), len(problem.loss.theta), 0.0

    def observe(theta, steps):
        nonlocal simulated
        started = time.perf_counter()
        loss.theta.copy_(torch.tensor(theta))
        losses = loss(*problem.environment.sample(loss.theta, steps * SAMPLES_PER_STEP, generator))
        simulated += time.perf_counter() - started
        return losses

    low, high = (end.expand(dimension).tolist() for end in (problem.space.low, problem.space.high))
    started = time.perf_counter()
    thetas = (peers.pyxab if method in BANDITS else peers.gp_ucb)(method, observe, low, high, HORIZON, seed)
    return record(problem, thetas, time.perf_counter() - started - simulated)


def ours(name, seed):
    problem = PROBLEMS[name]()
    learner = problem.learner(tp.Optimistic, seed=seed)
    result = tp.run(learner, problem.environment, optimal_risk=np.inf, progress=False)
    lowest = min(*result.risks, result.final_risk)
    return {"total": float(np.dot(result.steps, result.risks)), "lowest": lowest, "seconds": result.seconds}


def optimum(name):
    """Many rounds of search with the true risk, each from the best so far."""
    problem, generator = PROBLEMS[name](), stream(0, "optimum")
    theta = tp.get_theta(problem.loss)
    for rate in (0.05,) * 40 + (0.002,):
        search = tp.Search(steps=40, neighbours=16, rate=rate)
        theta = search.minimize(problem.environment.risks, problem.space, theta, generator).theta
    return problem.environment.risk(theta)


def main():
    options = arguments(__doc__, "paper").parse_args()
    seeds = range(options.seeds)
    cells = [
        (name, method, seed) for name in PROBLEMS for method in (*BANDITS, *betas(name)) for seed in seeds
    ]
    runs = run_cells(peer, cells, options)
    learned = run_cells(ours, product(PROBLEMS, seeds), options)
    optima = run_cells(optimum, product(PROBLEMS), options)
    runs |= {(name, "ours", seed): run for (name, seed), run in learned.items()}

    rows = []
    for name in PROBLEMS:
        methods = (*BANDITS, *betas(name))
        floor = HORIZON * min(
            optima[name,], *(run["lowest"] for cell, run in runs.items() if cell[0] == name)
        )
        regret = {m: [runs[name, m, seed]["total"] - floor for seed in seeds] for m in (*methods, "ours")}
        seconds = {m: np.mean([runs[name, m, seed]["seconds"] for seed in seeds]) for m in ("VHCT", "ours")}
        beta = min(betas(name), key=lambda beta: np.mean(regret[beta]))
        share = np.mean(regret["ours"]) / min(np.mean(regret[method]) for method in methods)
        figures = [mean_and_error(regret[method], 1) for method in (*BANDITS, beta, "ours")]
        figures[3] += f" (β = {beta})"
        rows.append([name, *figures, f"{share:.2f}", f"{seconds['ours'] / seconds['VHCT']:.2f}"])
    print_table(["problem", *BANDITS, "GP-UCB", "Optimistic", "regret / best other", "time / VHCT's"], rows)


if __name__ == "__main__":
    main()
