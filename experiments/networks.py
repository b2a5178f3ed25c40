"""An ordinary network in an ordinary loop: what fine-tuning through `PerformativeLoss` gains, and costs."""

import copy
import time
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import torch
from harness import FIRST_SEED, arguments, mean_and_error, print_table, run_keyed
from torch import nn
from trials import data_file

import torchperf as tp
from torchperf.core.samples import concatenate, take
from torchperf.responses.risk.ranking import ScoredRows
from torchperf.scenarios import datasets

ENTRIES = (30_000, 25_000, 25_000)  # rows of the history, and under each of two models
POSITIVES, REVIEW_RATE = 0.04, 0.05
MOVABLE = [0, 2, 5, 6, 7]
GAMERS = (0.1, 0.6)  # the share of each label who game
BATCH, EPOCHS = 512, 8


class Network(nn.Module):
    """Ten numbers and two codes, into two ReLU layers of 128 with BatchNorm and dropout."""

    def __init__(self, ignored=()):
        super().__init__()
        self.register_buffer("used", torch.ones(10).index_fill(0, torch.tensor(ignored).long(), 0))
        self.ages, self.households = nn.Embedding(12, 4), nn.Embedding(6, 4)
        blocks = [
            [nn.Linear(width, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Dropout(0.1)] for width in (18, 128)
        ]
        self.layers = nn.Sequential(*blocks[0], *blocks[1], nn.Linear(128, 1))

    def forward(self, x, codes):
        return self.layers(
            torch.cat([x * self.used, self.ages(codes[:, 0]), self.households(codes[:, 1])], 1)
        )


@cache
def table():
    """All complete rows of the credit table that did not default, and enough that did."""
    frame = pd.read_csv(data_file("give-me-some-credit.zip", datasets.CREDIT_VARIABLE), index_col=0).dropna()
    y, values = torch.tensor(frame.iloc[:, 0].to_numpy()).float(), torch.tensor(frame.iloc[:, 1:].to_numpy())
    kept = (y == 0) | (y.cumsum(0) <= (y == 0).sum() * POSITIVES / (1 - POSITIVES))
    x, codes = values.log1p().float(), torch.stack([values[:, 1] // 10, values[:, 9].clamp_max(5)], 1).long()
    return take(((x - x.mean(0)) / x.std(0), y, codes), kept.nonzero()[:, 0])


def responded(model, people):
    """Gamers take five short steps down their score, each with an ease of their own, and never below zero."""
    x, y, codes, ease = people
    gamers, floor = ease.nonzero()[:, 0], table()[0].amin(0)
    moved, reach = x[gamers], torch.zeros(10).index_fill(0, torch.tensor(MOVABLE), 1) * ease[gamers, None]
    for _ in range(5):
        (slopes,) = torch.autograd.grad(model.eval()(moved.requires_grad_(), codes[gamers]).sum(), moved)
        moved = (moved.detach() - 0.4 * reach * slopes).maximum(floor)
    return x.index_copy(0, gamers, moved), y, codes


def epochs(loss, objective, rows, rate):
    """Train with Adam at a falling rate, and yield a copy after each epoch."""
    optimizer = torch.optim.Adam(loss.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in range(EPOCHS):
        loss.train()
        for some in torch.randperm(len(rows[0])).split(BATCH)[:-1]:
            optimizer.zero_grad()
            objective(*take(rows, some)).mean().backward()
            optimizer.step()
        schedule.step()
        yield copy.deepcopy(loss).eval()


def retrained(rows, ignored=()):
    """Train a new network, and keep the epoch that is best on a tenth of the rows."""
    held, rest = (take(rows, own) for own in torch.randperm(len(rows[0])).tensor_split([len(rows[0]) // 10]))
    loss = tp.losses.Logistic(Network(ignored))
    return min(epochs(loss, loss, rest, 2e-3), key=lambda each: float(each(*held).mean().detach()))


def fine_tuning(seed):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    torch.manual_seed(seed)
    x, y, codes = take(table(), torch.randperm(len(table()[0])))
    ease = (torch.rand(len(y)) < torch.tensor(GAMERS)[y.long()]) * (0.5 * torch.randn(len(y))).exp()
    *cohorts, unseen = zip(
        *(own.tensor_split(np.cumsum(ENTRIES).tolist()) for own in (x, y, codes, ease)), strict=True
    )

    def judged(loss):
        z = responded(loss.model, unseen)
        with torch.no_grad():
            rows = ScoredRows(loss.model(z[0], z[2])[:, 0], z[1], torch.ones_like(z[1]))
            return float(loss(*z).mean()), rows.recall(REVIEW_RATE), rows.auc()

    log = [(None, cohorts[0][:3])]
    for people in cohorts[1:]:
        deployed = retrained(concatenate([rows for _, rows in log]))
        log.append((deployed, responded(deployed.model, people)))
    everyone, latest = (concatenate([rows for _, rows in own]) for own in (log, log[1:]))
    loss, fitted = retrained(everyone), tp.fit_response(log, seed=seed)
    figures = {
        "retrained on all rows": judged(loss),
        "retrained on the gamed rows": judged(retrained(latest)),
        "retrained without the gamed columns": judged(retrained(everyone, MOVABLE)),
    }
    gamed = tp.PerformativeLoss(loss, fitted)
    tuned = [
        (float(gamed.estimate()[0]), judged(each)) for each in epochs(loss, gamed, fitted.dataset[:], 5e-4)
    ]
    figures["fine-tuned, stopped by estimate()"] = min(tuned)[1]
    return {
        "figures": figures,
        "stopping": min(tuned)[1][0] - min(own[0] for _, own in tuned),
        "epochs": tuned,
    }


def step_costs(activation, seed):
    """Train a 20-128-128-1 network where everyone games four columns, and give each way's time and risk."""
    torch.manual_seed(seed)
    shift, mobility = torch.linspace(0.8, 0, 20), torch.tensor([[0.3], [1]]) * (torch.arange(20) < 4) * 0.7
    truth = tp.responses.BestResponse(mobility=mobility)

    def people(size):
        y = torch.randint(2, (size,)).float()
        return torch.randn(size, 20) + y[:, None] * shift, y

    log = [(None, people(12_000))]
    for _ in range(2):
        line, (x, y) = nn.Linear(20, 1).requires_grad_(False), people(8000)
        line.weight.copy_(shift * (1 + torch.randn(20) / 2))
        log.append((line, (x - mobility[y.long()] * line.weight, y)))
    fitted, unseen, found = tp.fit_response(log), people(20_000), {}
    kind = getattr(nn, activation)
    start = nn.Sequential(nn.Linear(20, 128), kind(), nn.Linear(128, 128), kind(), nn.Linear(128, 1))
    for name, options in {"plain": None, "default": {}, "subsample=False": {"subsample": False}}.items():
        loss, rows, seconds = tp.losses.Logistic(copy.deepcopy(start)), fitted.dataset[:], []
        objective = loss if options is None else tp.PerformativeLoss(loss, fitted, **options)
        optimizer = torch.optim.Adam(loss.parameters(), 1e-3)
        for some in torch.randint(len(rows[0]), (200, BATCH), generator=torch.Generator().manual_seed(seed)):
            batch, started = take(rows[:2] if options is None else rows, some), time.process_time()
            optimizer.zero_grad()
            objective(*batch).mean().backward()
            optimizer.step()
            seconds.append(time.process_time() - started)
        with torch.no_grad():
            found[name] = np.median(seconds), float(tp.PerformativeLoss(loss, truth)(*unseen).mean())
    return found


def main():
    parser = arguments(__doc__, "networks", seeds=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="lower ones are for development")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    runs = list(run_keyed(fine_tuning, product(seeds), options).values())
    rows = []
    for name in runs[0]["figures"]:
        figures = np.array([run["figures"][name] for run in runs])
        rows.append([name, *map(mean_and_error, figures.T, (4, 3, 3))])
    print_table(["network", "log loss", f"recall at {REVIEW_RATE:.0%}", "AUC"], rows)
    print(f"Early stopping ends at most {max(run['stopping'] for run in runs):.4f} above the best epoch.\n")
    cells, rows = run_keyed(step_costs, product(("ReLU", "Tanh"), seeds), options), []
    for activation, name in product(("ReLU", "Tanh"), ("plain", "default", "subsample=False")):
        own, plain = (np.array([cells[activation, seed][way] for seed in seeds]) for way in (name, "plain"))
        ratio = np.mean(own[:, 0] / plain[:, 0])
        rows.append(
            [activation, name, f"{1e3 * own[:, 0].mean():.1f}", f"{ratio:.1f}", mean_and_error(own[:, 1], 4)]
        )
    print_table(["activation", "step", "ms", "plain steps", "risk after 200 steps"], rows)


if __name__ == "__main__":
    main()
