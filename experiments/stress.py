"""`tp.stress` on a boosted model, against brute force over every split of its trees, and its time."""

import time
from itertools import product

import numpy as np
import pandas as pd
from choosing import table
from harness import FIRST_SEED, arguments, print_table, run_keyed
from sklearn.ensemble import HistGradientBoostingClassifier

import torchperf as tp

ROWS, CHECKED = 10_000, 600  # that are stressed, and that brute force goes through
THREE = {
    "credit": {"MonthlyIncome": "+50%", "DebtRatio": "-40%", "NumberOfOpenCreditLinesAndLoans": "-2"},
    "taiwan": {"LIMIT_BAL": "+50%", "BILL_AMT1": "-40%", "PAY_0": "-1"},
}


def problem(name, seed):
    rows = table(name, 0).sample(frac=1, random_state=seed)
    trained, x = rows[ROWS:], rows[:ROWS].drop(columns="default")
    return HistGradientBoostingClassifier(random_state=seed).fit(trained[x.columns], trained["default"]), x


def brute_force(model, x, moves):
    """The share of the rejected with a way in: a value is tried between every two splits within reach."""
    nodes = np.concatenate([trees[0].nodes for trees in model._predictors])
    nodes = nodes[nodes["is_leaf"] == 0]
    splits = {name: nodes["num_threshold"][nodes["feature_idx"] == j] for j, name in enumerate(x.columns)}
    flipped = []
    for _, row in x[model.predict_proba(x)[:, 1] > 0.5].iterrows():
        options = []
        for name, move in moves.items():
            way = float(move.rstrip("%")) * (abs(row[name]) / 100 if move.endswith("%") else 1)
            low, high = sorted([row[name], max(row[name] + way, 0 if x[name].min() >= 0 else -np.inf)])
            inside = splits[name][(low <= splits[name]) & (splits[name] < high)]
            if (x[name] % 1 == 0).all():
                low, high, inside = np.ceil(low), np.floor(high), np.floor(inside)
            options.append(np.unique([low, high, *inside]).clip(low, high))
        edited = pd.DataFrame([*product(*options)], columns=[*moves])
        edited = edited.assign(**row.drop([*moves]))[x.columns]
        flipped.append(model.predict_proba(edited)[:, 1].min() <= 0.5)
    return np.mean(flipped)


def cell(name, seed):
    model, x = problem(name, seed)
    found = tp.stress(model, x[:CHECKED], moves=THREE[name], progress=False).flipped
    seconds = []
    for moves in (THREE[name], dict.fromkeys(x.columns, "+-20%")):
        started = time.perf_counter()
        tp.stress(model, x, moves=moves, progress=False)
        seconds.append(time.perf_counter() - started)
    return [found, brute_force(model, x[:CHECKED], THREE[name]), *seconds]


def main():
    options, rows = arguments(__doc__, "stress").parse_args(), []
    for name in THREE:
        runs = run_keyed(cell, [(name, FIRST_SEED + seed) for seed in range(options.seeds)], options)
        found, exact, three, ten = np.array([*runs.values()]).T
        shares = [f"{exact.mean():.3f}", f"{found.mean():.3f}", f"{np.abs(found - exact).max():.3f}"]
        rows.append([name, *shares, f"{three.max():.1f} s", f"{ten.max():.1f} s"])
    print_table(["table", "brute force", "stress", "largest difference", "three columns", "ten"], rows)


if __name__ == "__main__":
    main()
