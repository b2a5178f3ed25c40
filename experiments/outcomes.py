"""Prices, forecasts and policies: problems from other papers, and real interest rates."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import torch
from harness import FIRST_SEED, arguments, mean_and_error, print_table, run_cells, run_keyed
from trials import data_file

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.running.runner import deployments
from torchperf.scenarios import examples
from torchperf.scenarios.worlds import expected_sales, sales

MARKETS = [*product(("linear", "curved", "purchases"), (1.0, 2.5))]  # the demand, and the starting price
WORLDS = ("line", "xor")
TEST_STEPS, JITTERS = (1, 2, 3, 5), (0.25, 0.5, 1.0, 1.5)  # the price test's grid
STEP_SIZES = (0.01, 0.03, 0.1, 0.2, 0.3)  # that of PerfGD and of retraining
PRICES = torch.linspace(0, 8, 161)[:, None]
CUSTOMERS = torch.randn(20_000, 3, generator=stream(0, "risk"))  # on whom the scenario measures its risk


def risks(name, seed, *world, kind=tp.ResponseLearner, **options):
    """The risk at each step, and then that of the recommended model."""
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    scenario = getattr(examples, name)(seed, *world)
    learner, risk, found = scenario.learner(kind, seed=seed, **options), scenario.environment.risk, []
    for deployment, _ in deployments(learner, scenario.environment):
        found += [risk(deployment.theta)] * deployment.steps
    return [*found, risk(learner.best())]


def descent(name, seed, kind, step_size):
    return risks(name, seed, kind=getattr(tp.baselines, kind), step_size=step_size)


def price_test(seed, demand, first, steps, jitter):
    """Jitter the first prices, and then follow a regression on x, the price and their products."""
    start = examples.prices(seed, demand, first).loss.model
    generator, rows, found = stream(seed, "test"), [], []

    def features(x, price):
        return torch.cat([own := torch.cat([x, torch.ones(len(x), 1)], 1), own * price[:, None]], 1)

    @torch.no_grad()
    def pricing(x):
        if len(rows) < steps:
            return start(x)[:, 0] + jitter * (2 * torch.rand(len(x), generator=generator) - 1)
        level, slope = (features(x, 0 * x[:, 0])[:, :4] @ own for own in weights.split(4))
        return PRICES[(PRICES * (level + slope * PRICES)).argmax(0), 0]

    def logged(x):
        given.append(pricing(x))
        return given[-1]

    for _ in range(31):
        found.append(
            -float(((price := pricing(CUSTOMERS)) * expected_sales(CUSTOMERS, price, demand)).mean())
        )
        given = []
        x, y = sales(logged, 500, generator, demand)
        rows.append(torch.cat([features(x, given[0]), y[:, None]], 1).double())
        weights = torch.linalg.lstsq((table := torch.cat(rows))[:, :-1], table[:, -1:]).solution[:, 0].float()
    return found


class Applications(torch.nn.Module):
    """The share who apply, in points, when everyone is offered their group's mean rate plus a surcharge."""

    def __init__(self, x, rates, surcharge):
        super().__init__()
        self.model = torch.nn.Linear(x.shape[1], 1, bias=False)
        self.model.weight.data = torch.linalg.lstsq(x, rates[:, None] + surcharge, driver="gelsd").solution.T

    def forward(self, x, y):
        return 100 * y + 0 * self.model(x)[:, 0]


def rate_effect():
    offers = pd.read_csv(data_file("rates.csv.gz"))
    groups = pd.get_dummies(offers[["risk", "wave"]].astype(str))
    x, y, rates = (torch.tensor(own.to_numpy("float32")) for own in (groups, offers.applied, offers.rate))
    fitted = tp.fit_response([(rates, (x, y))])
    found = tp.PerformativeLoss(Applications(x, rates, 1.0), fitted).compare(Applications(x, rates, 0.0))
    return [*map(float, found)]


def main():
    options = arguments(__doc__, "outcomes", seeds=3).parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    problems = [
        ("policy",),
        *product(["causal"], WORLDS),
        *(("prices", *market) for market in MARKETS),
        ("travel_times",),
        ("echo",),
    ]
    cells = run_keyed(risks, [(name, seed, *world) for name, *world in problems for seed in seeds], options)
    ours = {
        (name, *world): np.array([cells[name, seed, *world] for seed in seeds]) for name, *world in problems
    }

    def best_of(function, grid, cell):
        """(seeds, steps + 1) the risks of the setting whose mean is least."""
        found = run_cells(function, [cell(seed, *setting) for setting in grid for seed in seeds], options)
        runs = np.array([*found.values()]).reshape(len(grid), len(seeds), -1)
        return runs[np.nanargmin(runs[..., :-1].mean((1, 2)))]

    def summary(runs, sign=1, digits=3):
        return [mean_and_error(sign * own, digits) for own in (runs[:, :-1].mean(1), runs[:, -1])]

    rows = []
    for demand, first in MARKETS:
        own, most = (
            -ours["prices", demand, first],
            float((PRICES * expected_sales(CUSTOMERS, PRICES, demand)).amax(0).mean()),
        )
        rival = best_of(
            price_test,
            [*product(TEST_STEPS, JITTERS)],
            lambda seed, *own, m=(demand, first): (seed, *m, *own),
        )
        gained = (own - own[:, :1]) / (most - own[:, :1])
        shares = [f"{gained[:, :-1].mean():.0%}", f"{gained[:, -1].mean():.0%}"]
        rows.append(
            [
                f"{demand}, from {first:g}",
                f"{own[:, 0].mean():.2f}",
                f"{most:.2f}",
                *summary(own),
                *shares,
                f"{own[:, 1:].min():.2f}",
                *summary(rival, -1),
            ]
        )
    print_table(
        [
            "demand",
            "start",
            "possible",
            "our mean",
            "our final",
            "gained, mean",
            "gained, final",
            "worst step",
            "rival's mean",
            "its final",
        ],
        rows,
    )

    rows, least = [], examples.echo(0).optimal_risk
    for name, kind in (("travel_times", "RGD"), ("echo", "PerfGD")):
        rival = best_of(
            descent, [(size,) for size in STEP_SIZES], lambda seed, size, n=name, k=kind: (n, seed, k, size)
        )
        for title, runs in {"ours": ours[name,], kind: rival}.items():
            regret = mean_and_error((runs[:, :-1] - least).sum(1), 0) if name == "echo" else ""
            rows.append([name, title, *summary(runs), regret])
    print_table(["problem", "learner", "mean risk", "final risk", "regret"], rows)

    values = {"policy": -ours["policy",]} | {
        f"causal, {world}": 1 - ours["causal", world] for world in WORLDS
    }
    print_table(
        ["problem", "start", "mean", "final", "each seed's final", "most below a deployed model"],
        (
            [
                name,
                f"{own[:, 0].mean():.2f}",
                *summary(own),
                ", ".join(f"{each:.2f}" for each in own[:, -1]),
                f"{(own.max(1) - own[:, -1]).max():.3f}",
            ]
            for name, own in values.items()
        ),
    )
    print(
        "One more point of interest changes applications by {:.2f} points ({:.2f} to {:.2f}).".format(
            *rate_effect()
        )
    )


if __name__ == "__main__":
    main()
