"""Whether a change to the learner helps: one table, against the best retraining and an earlier commit."""

import json
import sys
import time
from argparse import SUPPRESS
from itertools import product

import numpy as np
from harness import (
    FIRST_SEED,
    arguments,
    geometric_mean,
    mean_and_error,
    output_at,
    print_table,
    run_cells,
    run_keyed,
)
from rivals import Grid, best_retraining
from trials import SETTINGS, WEEKS, Trial, learn, retrain, with_known_response

GRID = Grid(rrm=(4,), cumulative=(1, 4))


def options_of(description):
    parser = arguments(description, "scoreboard", seeds=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="lower ones are for development")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="rows whose name holds one")
    return parser


def seeds_of(options):
    return range(options.first_seed, options.first_seed + options.seeds)


def ours(name, seed):
    trial, started = Trial(name, seed), time.process_time()
    return learn(trial) | {"seconds": time.process_time() - started}


def rival(name, first_seed, seeds):
    """The best retraining in hindsight, and the risk that knowing the response would reach."""
    trials = {seed: Trial(name, seed) for seed in range(first_seed, first_seed + seeds)}
    known = [trial.risk(with_known_response(trial), 0) for trial in trials.values()]

    def risks_of(grid, setting, trial, seed):
        return retrain(grid.learner(setting, trial, seed), trial)

    return best_retraining(GRID, trials, known[0], risks_of) | {"known": known}


def summarised(risks):
    """(2, seeds) the mean risk over the weeks, and that of the final model, from each seed's risks."""
    risks = np.array(risks)
    return np.array([risks[:, :-1].mean(1), risks[:, -1]])


def mean_and_final(runs):
    return summarised([run["risks"] for run in runs])


def main():
    parser = options_of(__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also compare with this commit, seed by seed")
    parser.add_argument("--cells-as-json", action="store_true", help=SUPPRESS)
    options = parser.parse_args()
    names, seeds = [name for name in SETTINGS if any(t in name for t in options.only)], seeds_of(options)
    cells = run_keyed(ours, product(names, seeds), options)
    runs = {name: [cells[name, seed] for seed in seeds] for name in names}
    if options.cells_as_json:
        return print(json.dumps(runs))
    earlier = output_at(options.against, [*sys.argv, "--cells-as-json"]) if options.against else None
    rivals = run_cells(rival, [(name, seeds[0], len(seeds)) for name in names], options).values()

    rows, ratios = [], []
    for (name, own), theirs in zip(runs.items(), rivals, strict=True):
        mine, best = mean_and_final(own), np.array([np.array(theirs["total"]) / WEEKS, theirs["final"]])
        row = [
            name,
            theirs["name"],
            f"{best[0].mean():.4f}",
            *(mean_and_error(gap, 4) for gap in mine - best),
        ]
        ratio = ""
        if SETTINGS[name].people != "honest" and SETTINGS[name].feedback not in ("drift", "recession"):
            floor = np.min([theirs["known"], theirs["lowest"], [min(run["risks"]) for run in own]], 0)
            if SETTINGS[name].feedback == "slow":  # whose first weeks are hardly gamed, and no floor
                floor = np.minimum(theirs["known"], mine[1])
            ratios.append((best[0] - floor).mean() / (mine[0] - floor).mean())
            ratio = f"{ratios[-1]:.1f}"
        looks = np.array([run["intervals"] for run in own])  # (seed, look, covered and width)
        row += [ratio, f"{looks[..., 0].mean():.0%}", f"{np.median(looks[:, -1, 1]):.3f}"]
        rows.append(
            row + [mean_and_error(gap, 4) for gap in (mine - mean_and_final(earlier[name]))]
            if earlier
            else row
        )
    header = [
        "trial",
        "best retraining",
        "its mean risk",
        "ours less that",
        "final, less its",
        "regret ratio",
    ]
    header += ["covered", "last width"]
    print_table(header + [f"{risk} less {options.against}'s" for risk in ("mean", "final") if earlier], rows)
    if ratios:
        print(f"Regret ratio: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.")
    told = [cause for own in runs.values() for run in own for cause in run["set aside"]]
    print(f"Set aside as accidents: {sum(map(bool, told))} of {len(told):,} batches.")


if __name__ == "__main__":
    main()
