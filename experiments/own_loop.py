"""A plain PyTorch loop on `fit_response`, between retraining on the same logs and knowing the response."""

import copy
import time
import warnings
from itertools import chain, islice, product, repeat

import numpy as np
import torch
from harness import mean_and_error, print_table, run_cells, run_keyed
from scoreboard import options_of, seeds_of
from torch.utils.data import DataLoader, TensorDataset
from trials import SETTINGS, Trial, with_known_response

import torchperf as tp
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate
from torchperf.evaluation.flat import live_theta
from torchperf.scenarios.strategic import Network, starting_loss

LOGGED = [Network(hidden=hidden) for hidden in ((), (8,), (32, 32))]  # each fitted to all rows before it
ROWS = 2300  # under each of them
STEPS, BATCH, RATE = 400, 256, 0.02
DECAYS = (0.0, 0.01, 0.1, 1.0)  # of AdamW, among which the rivals get their best; ours has AdamW's default
NOTICEABLE = 0.002  # the least gain from knowing the response of which a share is given
NAMES = [
    name
    for name, own in SETTINGS.items()
    if own.people != "honest" and own.feedback == "whole" and own.network == Network()
]


def log_of(trial):
    log = [(None, trial.history)]
    for index, network in enumerate(LOGGED):
        loss = starting_loss(concatenate([rows for _, rows in log]), network, trial.seed)
        log.append((loss.model, trial.answering(loss, slice(index * ROWS, (index + 1) * ROWS))))
    return log


def risk_after(trial, mean_loss, dataset, decay=0.01):
    """Of the trial's network, once `mean_loss(loss)` has given the function of a batch that it descends."""
    loss = copy.deepcopy(trial.loss)
    optimizer, objective = torch.optim.AdamW(loss.parameters(), RATE, weight_decay=decay), mean_loss(loss)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    loader = DataLoader(dataset, BATCH, shuffle=True, generator=stream(trial.seed, "loader"))
    for batch in islice(chain.from_iterable(repeat(loader)), STEPS):
        optimizer.zero_grad()
        objective(*batch).mean().backward()
        optimizer.step()
        schedule.step()
    return trial.risk(tp.get_theta(loss)), loss


def own_loop(name, seed):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    trial = Trial(name, seed)
    log, started = log_of(trial), time.process_time()
    fitted = tp.fit_response(log, seed=seed)
    seconds = time.process_time() - started
    risk, loss = risk_after(trial, lambda loss: tp.PerformativeLoss(loss, fitted), fitted.dataset)
    _, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    return {"risk": risk, "seconds": seconds, "covered": bool(lower <= risk <= upper)}


def rivals(name, seed):
    """The risks of retraining on all rows or on the latest, and of two searches that know the response."""
    trial, generator = Trial(name, seed), stream(seed, "known")
    rows = [rows for _, rows in log_of(trial)]
    datasets = [TensorDataset(*concatenate(rows)), TensorDataset(*rows[-1])]
    retrained = [risk_after(trial, lambda loss: loss, *each)[0] for each in product(datasets, DECAYS)]

    def knowing(loss):
        return lambda *_: trial.applicants.estimate_risk(live_theta(loss), BATCH, generator)

    known = [risk_after(trial, knowing, datasets[0])[0], trial.risk(with_known_response(trial))]
    return {"retrained": retrained, "known": known}


def main():
    options = options_of(__doc__).parse_args()
    names, seeds = [name for name in NAMES if any(text in name for text in options.only)], seeds_of(options)
    theirs = run_cells(rivals, product(names, seeds), options)
    own = run_keyed(own_loop, product(names, seeds), options)
    rows, gains = [], []
    for name in names:
        settings = (np.array([theirs[name, seed][key] for seed in seeds]) for key in ("retrained", "known"))
        retrained, known = (risks[:, risks.mean(0).argmin()] for risks in settings)
        mine = np.array([own[name, seed]["risk"] for seed in seeds])
        gains.append([(retrained - mine).mean(), (retrained - known).mean()])
        risks = [mean_and_error(risks, 4) for risks in (retrained, mine, known)]
        rows.append([name, *risks, f"{gains[-1][0] / gains[-1][1]:.0%}" if gains[-1][1] > NOTICEABLE else ""])
    print_table(["population", "retraining", "our loop", "response known", "share of the gain"], rows)
    runs, (gained, possible) = own.values(), np.array(gains).T
    total = gained.sum() / possible.clip(0).sum()
    median = np.median((gained / possible)[possible > NOTICEABLE])
    print(f"Share of the total gain: {total:.0%}. Median share: {median:.0%}.")
    print(f"The bounds cover {np.mean([run['covered'] for run in runs]):.0%} of the final risks.")
    print(f"fit_response takes at most {max(run['seconds'] for run in runs):.1f} s.")


if __name__ == "__main__":
    main()
