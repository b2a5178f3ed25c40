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
from matplotlib.figure import Figure
from rivals import Grid, best_retraining
from strangers import RULES
from trials import SETTINGS, SHIFTS, SLICE, WEEKS, Trial, learn, retrain, with_known_response

GRID = Grid(rrm=(4,), cumulative=(1, 4))
GROUPS = ("people whom the response model can describe", "strangers", "beyond gaming")
LEGEND = dict(
    zip(
        GROUPS,
        (
            "gaming that its model describes",
            "gaming that it has no formula for",
            "outcome shift or selection",
        ),
        strict=True,
    )
)


def options_of(description):
    parser = arguments(description, "scoreboard", seeds=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="lower ones are for development")
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="rows whose name holds one")
    return parser


def seeds_of(options):
    return range(options.first_seed, options.first_seed + options.seeds)


def group_of(name):
    people = SETTINGS[name].people
    return GROUPS[2] if people in SHIFTS else GROUPS[1] if people in RULES else GROUPS[0]


def ours(name, seed, is_named=False):
    trial, started = Trial(name, seed), time.process_time()
    run = learn(trial, response=trial.named_response() if is_named else None)
    innocent = sorted(set(run["named"]) - set(trial.movable))
    return run | {"innocent": innocent, "seconds": time.process_time() - started}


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


def regrets(name, own, theirs):
    """The rival's mean regret, and ours. None where nobody responds, or the best model changes with time."""
    setting, (mean, final) = SETTINGS[name], mean_and_final(own)
    if setting.people == "honest" or setting.feedback in ("drift", "recession"):
        return None
    floor = np.min([theirs["known"], theirs["lowest"], [min(run["risks"]) for run in own]], 0)
    if setting.feedback == "slow":  # whose first weeks are hardly gamed, and no floor
        floor = np.minimum(theirs["known"], final)
    return (np.array(theirs["total"]) - WEEKS * floor).mean(), WEEKS * (mean - floor).mean()


def regret_ratio(name, own, theirs):
    return (pair := regrets(name, own, theirs)) and pair[0] / pair[1]


def draw(runs, rivals, path):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes, pairs = figure.subplots(), {name: regrets(name, runs[name], rivals[name]) for name in runs}
    for (group, label), marker in zip(LEGEND.items(), "os^", strict=True):
        points = np.array([pair for name, pair in pairs.items() if pair and group_of(name) == group])
        axes.plot(*points.reshape(-1, 2).T, marker, label=label, alpha=0.8)
    ends = np.array([0.02, 2.0])
    for factor, text in ((1, "level"), (2, "half"), (4, "a quarter")):
        axes.plot(ends, ends / factor, color="grey", linewidth=0.8, linestyle="-" if factor == 1 else ":")
        axes.annotate(f" {text}", (ends[1], ends[1] / factor), color="grey", va="center")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=(ends[0] / 2, 1.2 * ends[1]))
    axes.set(xlabel="regret of the best retraining in hindsight", ylabel="torchperf's regret")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.legend(title="Each point is one trial of 20 weeks", frameon=False, alignment="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def row_of(name, own, theirs, earlier):
    mine, best = mean_and_final(own), np.array([np.array(theirs["total"]) / WEEKS, theirs["final"]])
    looks = np.array([run["intervals"] for run in own])  # (seed, look, covered and width)
    ratio = regret_ratio(name, own, theirs)
    row = [name, theirs["name"], f"{best[0].mean():.4f}", *(mean_and_error(gap, 4) for gap in mine - best)]
    row += [
        f"{ratio:.1f}" if ratio else "",
        f"{looks[..., 0].mean():.0%}",
        f"{np.median(looks[:, -1, 1]):.3f}",
    ]
    if earlier:
        row.append(mean_and_error((mine - mean_and_final(earlier[name]))[0], 4))
    return row


def print_totals(runs, earlier):
    every = [run for own in runs.values() for run in own]
    told = [cause for run in every for cause in run["set aside"]]
    print(f"Set aside as accidents: {sum(map(bool, told))} of {len(told):,} batches.")
    print(
        f"Runs that name an innocent column: {sum(bool(run['innocent']) for run in every)} of {len(every)}."
    )
    print(f"Bounds that cover: {np.mean([look[0] for run in every for look in run['intervals']]):.1%}.")
    for title, cells in {"This tree": runs, "The earlier commit": earlier}.items():
        if cells:
            risk = np.mean([mean_and_final(own)[0] for own in cells.values()])
            seconds = np.mean([run["seconds"] for own in cells.values() for run in own])
            print(f"{title}: mean risk {risk:.4f}, and {seconds:.1f} s for a trial.")


def main():
    parser = options_of(__doc__)
    parser.add_argument("--slice", action="store_true", help="only a few rows, for steering")
    parser.add_argument("--named", action="store_true", help="tell the learner the kind of shift")
    parser.add_argument(
        "--against", metavar="COMMIT", help="compare with this commit, which is told the kind"
    )
    parser.add_argument("--figure", metavar="PATH", help="draw each trial's regret against the rival's")
    parser.add_argument("--cells-as-json", action="store_true", help=SUPPRESS)
    options = parser.parse_args()
    names = SLICE if options.slice else [name for name in SETTINGS if any(t in name for t in options.only)]
    seeds = seeds_of(options)
    cells = run_keyed(ours, product(names, seeds, [options.named]), options)
    runs = {name: [cells[name, seed, options.named] for seed in seeds] for name in names}
    if options.cells_as_json:
        return print(json.dumps(runs))
    earlier = options.against and output_at(options.against, [*sys.argv, "--named", "--cells-as-json"])
    found = run_cells(rival, [(name, seeds[0], len(seeds)) for name in names], options)
    rivals = dict(zip(names, found.values(), strict=True))

    header = ["best retraining", "its mean risk", "ours less that", "final, less its", "regret ratio"]
    header += ["covered", "last width", *([f"less {options.against}'s"] if earlier else [])]
    for group in GROUPS:
        if members := [name for name in names if group_of(name) == group]:
            print_table(
                [group, *header], [row_of(name, runs[name], rivals[name], earlier) for name in members]
            )
            if ratios := [*filter(None, (regret_ratio(name, runs[name], rivals[name]) for name in members))]:
                print(
                    f"Regret ratio: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}.\n"
                )
    print_totals(runs, earlier)
    if options.figure:
        draw(runs, rivals, options.figure)


if __name__ == "__main__":
    main()
