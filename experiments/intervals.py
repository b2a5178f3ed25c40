"""How often the true risk lies within each learner's bounds, and how wide they are."""

import runpy
import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import torch
from harness import arguments, print_table, run_cells
from leaderboard import FIRST_SEED, MOVING

import torchperf as tp
from torchperf.core.randomness import normal, stream
from torchperf.running.runner import deployments
from torchperf.scenarios import datasets
from torchperf.scenarios.builders import SCENARIOS
from torchperf.scenarios.factory import Factory
from torchperf.scenarios.paper import PROBLEMS
from torchperf.scenarios.strategic import GAMING, benchmark_problem

KINDS = ("deployed", "chosen", "undeployed")
CYCLE = ("figure-1", "figure-3", "rough", "ackley-2", "rastrigin-2")  # a run takes one of them, by its seed
OWN = runpy.run_path(str(Path(__file__).parents[1] / "configs" / "own_code.py"))
LEARNERS = {
    "Optimistic": (tp.Optimistic, {}),
    "Optimistic, ε learned": (tp.Optimistic, {"sensitivity": None}),
    "Optimistic, guaranteed": (
        tp.Optimistic,
        {"radii": "guaranteed", "complexity": 1, "samples_per_step": 400},
    ),
    "Elimination": (tp.Elimination, {"samples_per_step": 400}),
    "Elimination, ε learned": (tp.Elimination, {"sensitivity": None, "samples_per_step": 400}),
    "LocationUCB": (tp.LocationUCB, {"max_shift": 1, "loss_range": (-np.inf, np.inf)}),
    "Zooming": (tp.baselines.Zooming, {"samples_per_step": 400}),
}


def setting(name, seed):
    kind, options = LEARNERS[name]
    options = {"horizon": 30 if "samples_per_step" in options else 300, "samples_per_step": 4} | options
    if kind is tp.LocationUCB:
        loss = OWN["Exposure"]()
        environment = OWN["Drift"](loss)
        base = environment.sample(torch.zeros(2), 200, stream(seed, "base"))
        return kind(loss, tp.Ball(1), base=base, seed=seed, **options), environment
    problem = PROBLEMS[CYCLE[seed % (len(CYCLE) if kind is tp.Optimistic else 3)]]()
    return problem.learner(kind, seed=seed, **options), problem.environment


def look(learner, environment, others, seed):
    """For each kind of model, (covered, width) after deployments 1, 2, 3, 4, 6, 8, 12, ... and the last.

    The chosen model is the one that the search asks for next, or in the end the one it recommends.
    """
    generator, looks, first = stream(seed, "looks"), defaultdict(list), learner.ask().theta
    for deployment, _ in deployments(learner, environment):
        if not learner.done and f"{deployment.id + 1:b}".rstrip("0") not in ("1", "11"):
            continue
        chosen, space = learner.best() if learner.done else learner.ask().theta, learner.space
        nearby = space.project(
            chosen + 0.2 * space.scale(chosen) * normal((others, len(first)), first, generator)
        )
        models = torch.stack(
            [first, deployment.theta, chosen, *nearby, *space.sample(others, first, generator)]
        )
        kinds = ["deployed"] * 2 + ["chosen"] + ["undeployed"] * 2 * others
        for kind, theta, lower, upper in zip(kinds, models, *learner.bounds(models), strict=True):
            looks[kind].append((bool(lower <= environment.risk(theta) <= upper), float(upper - lower)))
    return looks


def few_parameters(name, seed):
    return look(*setting(name, seed), 4, seed)


def shifting(name, seed):
    scenario = Factory(SCENARIOS[name])(seed=seed, device="cpu")
    scenario = replace(scenario, horizon=min(scenario.horizon, 200))
    return look(scenario.learner(tp.ShiftLearner, seed=seed), scenario.environment, 4, seed)


def strategic(table, gaming, seed):
    warnings.simplefilter("ignore", tp.MisfitWarning)
    problem = benchmark_problem(getattr(datasets, table)(), gaming, seed)
    learner = problem.learner(tp.ResponseLearner, seed=seed)
    return look(learner, problem.environment, 1, seed)


def summary(title, runs):
    cells = []
    for kind in KINDS:
        covered, widths = np.array([pair for run in runs for pair in run[kind]]).T
        cells.append(f"{covered.mean():.1%}, {np.median(widths):.3f}")
    return [title, len(runs), *cells, f"{max(run['chosen'][-1][1] for run in runs):.3f}"]


def main():
    parser = arguments(__doc__, "intervals")
    parser.add_argument("--runs", type=int, default=200, help="of each learner with few parameters")
    parser.add_argument("--tables", nargs="*", choices=["loans", "credit"], default=["loans", "credit"])
    parser.add_argument("--shift-runs", type=int, default=20, help="of ShiftLearner, on each scenario")
    options = parser.parse_args()
    runs = run_cells(few_parameters, product(LEARNERS, range(options.runs)), options)
    rows = [summary(name, [runs[name, seed] for seed in range(options.runs)]) for name in LEARNERS if runs]
    seeds = range(FIRST_SEED, FIRST_SEED + options.shift_runs)
    runs = run_cells(shifting, product(MOVING, seeds), options)
    rows += [
        summary(f"ShiftLearner, {name}", [runs[name, seed] for seed in seeds]) for name in MOVING if runs
    ]
    runs = run_cells(strategic, product(options.tables, GAMING, range(options.seeds)), options)
    for table, gaming in product(options.tables, GAMING) if runs else ():
        own = [runs[table, gaming, seed] for seed in range(options.seeds)]
        rows.append(summary(f"ResponseLearner, {table}, {gaming}", own))
    rows += [summary("ResponseLearner, all", list(runs.values()))] if runs else []
    print("The share of looks at which the bounds held, and their median width.\n")
    print_table(["learner", "runs", *KINDS, "widest last interval"], rows)


if __name__ == "__main__":
    main()
