"""Broken exports, told to campaigns: is each one named, and is any model that follows it worse?"""

import tempfile
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from harness import FIRST_SEED, arguments, print_table, run_keyed
from trials import data_file

import torchperf as tp

HISTORY, ROWS, HELD_OUT = 2000, 300, 3000
COLUMN = "BILL_AMT1"  # that breaks
TARGETS = ("two classes", "several", "a number")
WORSE = {"two classes": 0.01, "several": 0.01, "a number": 0.2}  # in risk, or for a number as a share of it


def one_cell(values, generator):
    return values.mask(np.arange(len(values)) == generator.integers(len(values)), 99_999_999)


def swapped(y, _):
    low, high = y.min(), y.max()
    return y.replace({low: high, high: low})


# What happens to the column, and a word that the warning has to hold.
OF_CLASSES = {
    "all 0": (lambda y, _: 0 * y, "same"),
    "all 1": (lambda y, _: 0 * y + 1, "same"),
    "swapped": (swapped, "swapped"),
    "joined to the wrong rows": (lambda y, generator: generator.permutation(y), "wrong rows"),
}
OF_A_NUMBER = {
    "all 0": OF_CLASSES["all 0"],
    "in cents": (lambda y, _: 100 * y, "units"),
    "in thousands": (lambda y, _: y / 1000, "units"),
    "one wild cell": (one_cell, "wild"),
    "joined to the wrong rows": OF_CLASSES["joined to the wrong rows"],
}
OF_A_COLUMN = {
    "a blank column": (lambda x, _: x * np.nan, "blank"),
    "a column of zeros": (lambda x, _: 0 * x, "same"),
    "a column in cents": (lambda x, _: 100 * x, "units"),
    "a column in thousands": (lambda x, _: x / 1000, "units"),
}


@cache
def table(target):
    """Card clients: whether they default, which third their limit is in, or its logarithm."""
    rows = pd.read_csv(data_file("taiwan.csv.gz")).rename(columns={"default": "y"})
    if target != "two classes":
        limit = np.log(rows.pop("LIMIT_BAL"))
        rows["y"] = pd.qcut(limit, 3, labels=False) if target == "several" else 100 * limit
    return rows


def risk(model, rows):
    said, y = model.score(rows), rows["y"].to_numpy()
    return float(np.mean((said - y) ** 2 if said.ndim == 1 else -np.log(said[np.arange(len(y)), y])))


def campaign_with_accidents(target, route, seed):
    """After a good week, each accident in turn is told and then undone."""
    warnings.simplefilter("ignore", tp.TorchperfWarning)
    rows, generator, found = table(target), np.random.default_rng(seed), {}
    rows = rows.sample(frac=1, random_state=seed).reset_index(drop=True).rename_axis("id").reset_index()
    held_out, weeks = (
        rows[-HELD_OUT:],
        (rows[start : start + ROWS] for start in range(HISTORY, len(rows), ROWS)),
    )
    faults = [
        (name, "y", *own) for name, own in (OF_A_NUMBER if target == "a number" else OF_CLASSES).items()
    ]
    faults += [(name, COLUMN, *own) for name, own in OF_A_COLUMN.items() if route == "tell"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"target": "y", "id": "id", "seed": seed, "samples_per_step": ROWS, "hidden": [16]}
        campaign = tp.Campaign.create(folder, rows[:HISTORY], **options)
        campaign.ask(), campaign.tell(next(weeks)), campaign.ask()
        if route == "outcomes":
            campaign.tell((week := next(weeks)).drop(columns="y"))
        before = risk(campaign.best(), held_out)
        for name, broken, change, word in faults:
            week = next(weeks) if route == "tell" else week
            sent = week.assign(**{broken: change(week[broken], generator)})
            notes = getattr(campaign, route)(sent).notes
            after = risk(tp.load_model(campaign.ask().model), held_out)
            is_named = any("set aside" in note and word in note for note in notes)
            found[name] = [is_named, (after - before) / (before if target == "a number" else 1)]
            campaign.undo()
    return found


def main():
    options = arguments(__doc__, "accidents", seeds=3).parse_args()
    seeds, rows = range(FIRST_SEED, FIRST_SEED + options.seeds), []
    runs = run_keyed(campaign_with_accidents, product(TARGETS, ("tell", "outcomes"), seeds), options)
    for target, route in product(TARGETS, ("tell", "outcomes")):
        own = [(name, *each) for seed in seeds for name, each in runs[target, route, seed].items()]
        missed = ", ".join(sorted({name for name, is_named, _ in own if not is_named}))
        harm = np.array([each for *_, each in own])
        counts = [len(own), sum(is_named for _, is_named, _ in own), (harm > WORSE[target]).sum()]
        rows.append([target, f"`{route}`", *counts, f"{harm.max():.4f}", missed])
    print_table(["target", "through", "accidents", "named", "a worse model", "most harm", "not named"], rows)


if __name__ == "__main__":
    main()
