"""Campaigns against people who choose among edits, beside refitted boosting and dropping the columns."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from choosing import SETTINGS, Trial
from choosing_rivals import rivals
from harness import mean_and_error, print_table, run_cells, run_keyed
from scoreboard import mean_and_final, options_of, seeds_of, summarised

import torchperf as tp


def ours(name, seed):
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    trial, risks, seconds, named, models = Trial(name, seed), [], [], set(), {}
    with tempfile.TemporaryDirectory() as folder:
        campaign = tp.Campaign.create(folder, trial.frame(*trial.history), **trial.options)

        def model_for():
            if (out := campaign.ask()).number not in models:
                stored = tp.load_model(out.model)
                models[out.number] = trial.scorer(stored.preprocessing, stored.network)
            return models[out.number]

        for risk, rows in trial.weeks(model_for):
            started = time.process_time()
            told = campaign.tell(trial.frame(*rows), steps=1, allow_repeats=True)
            seconds += [time.process_time() - started] * (told.state == "told")
            risks.append(risk)
            named |= {each.column for each in campaign.status().gamed}
        status, best = campaign.status(), campaign.best()
    final, gamed = (
        trial.risk(trial.scorer(best.preprocessing, best.network)),
        set(trial.names[trial.menu.columns]),
    )
    return {
        "risks": [*risks, final],
        "said": status.risk.model_dump(),
        "gain": final - trial.risk(models[max(models)]),
        "gain said": status.change.difference.model_dump(),
        "named": [bool(named & gamed), bool(named - gamed)],
        "seconds": seconds,
    }


def print_risks(runs, theirs):
    rows, gaps = [], []
    for name, own in runs.items():
        mine, known = mean_and_final(own), summarised(theirs[name]["known"])
        others = {title: summarised(each) for title, each in theirs[name]["rivals"].items()}
        best = others[title := min(others, key=lambda title: others[title][0].mean())]
        figures = (mine[0] - best[0], known[0] - best[0], mine[1] - best[1])
        rows.append([name, title, f"{best[0].mean():.4f}", *(mean_and_error(each, 4) for each in figures)])
        gaps += [[each.mean() for each in figures[:2]]] * (SETTINGS[name].people != "tricks")
    print_table(
        [
            "trial",
            "best rival",
            "its mean risk",
            "ours less that",
            "response known, less that",
            "final, less its",
        ],
        rows,
    )
    if gaps:
        print(
            f"Over the menus, we close {np.divide(*np.sum(gaps, 0)):.0%} of the gap to the known response.\n"
        )


def print_honesty(runs):
    """Of the last status, against the held-out people."""
    rows = []
    for kind in ("menu", "menu at the cutoff", "tricks"):
        own = [run for name, each in runs.items() if SETTINGS[name].people == kind for run in each]
        if not own:
            continue
        row = [kind, len(own)]
        for key, truths in (
            ("said", [run["risks"][-1] for run in own]),
            ("gain said", [run["gain"] for run in own]),
        ):
            estimate, lower, upper = np.array([[*run[key].values()] for run in own]).reshape(-1, 3).T
            covered = ((lower <= truths) & (truths <= upper)).sum()
            row += [f"{np.median(upper - lower):.3f}", covered, mean_and_error(estimate - truths, 4)]
        seconds = np.median([each for run in own for each in run["seconds"]])
        rows.append([*row, *np.sum([run["named"] for run in own], 0), f"{seconds:.1f} s"])
    header = [
        f"{what}: {figure}" for what in ("risk", "difference") for figure in ("width", "covered", "bias")
    ]
    print_table(["people", "runs", *header, "name a gamed column", "an innocent one", "a tell"], rows)


def main():
    parser = options_of(__doc__)
    parser.set_defaults(out=Path("runs/choosers"))
    options = parser.parse_args()
    names, seeds = [name for name in SETTINGS if any(t in name for t in options.only)], seeds_of(options)
    cells = run_keyed(ours, [(name, seed) for seed in seeds for name in names], options)
    theirs = run_cells(rivals, [(name, seeds[0], len(seeds)) for name in names], options).values()
    runs = {name: [cells[name, seed] for seed in seeds] for name in names}
    print_risks(runs, dict(zip(names, theirs, strict=True)))
    print_honesty(runs)


if __name__ == "__main__":
    main()
