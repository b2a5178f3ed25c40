"""How often `tp.audit` calls logs gamed, when they are and when they are not, and how long it takes."""

import resource
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pandas as pd
from audit_logs import HONEST, TABLES, logs
from harness import FIRST_SEED, arguments, print_table, run_keyed
from sklearn.ensemble import HistGradientBoostingClassifier
from trials import data_file

import torchperf as tp

HONEST_LOGS = 200
THINNED = (0.04, 0.06, 0.09, 0.13)  # of the usual gamers, to find the share that is seen four times in five
ALL = {"target": "default", "date": "day", "version": "model", "progress": False}


def gamed(name, seed, with_models):
    """Without the models, the verdict on scores alone and with outcomes. With them, the columns too."""
    own = logs(name, seed)
    found = tp.audit(own.table, models=own.models if with_models else None, **own.options, **ALL)
    alone = tp.audit(own.table[["score"]], **own.options, progress=False)
    named = set(found.gamed)
    return [
        alone.verdict == "gamed",
        found.verdict == "gamed",
        bool(named & own.gamed),
        bool(named - own.gamed),
    ]


def honest(table, change, scores, seed):
    """Every other one has a single version, whose lumps then do not average out."""
    own = logs(
        f"{table}, menu", seed, gamers=0, change=change, scores=scores, versions=1 + 3 * (seed // 18 % 2)
    )
    alone = tp.audit(own.table[["score"]], **own.options, progress=False)
    return [alone.verdict, tp.audit(own.table, models=own.models, **own.options, **ALL).verdict]


def thinned(table, gamers, seed):
    own = logs(f"{table}, menu at the cutoff", seed, gamers=gamers)
    found = tp.audit(own.table[["score"]], **own.options, progress=False)
    return [own.share, found.detectable, found.verdict == "gamed"]


def real():
    inspections = tp.audit(data_file("inspections.csv.gz"), score="score", cutoff=13, progress=False)
    rows = [["inspections", inspections.verdict, f"{inspections.p_value:.2g}"]]
    loans = pd.read_csv(data_file("sba.csv.gz"))
    x, y, parts = loans.drop(columns="Default"), loans["Default"], np.array_split(np.arange(len(loans)), 4)
    models = {}
    for version, part in enumerate(parts[1:]):
        models[version] = HistGradientBoostingClassifier().fit(x[: part[0]], y[: part[0]])
        loans.loc[part, ["pd", "model"]] = [
            [p, version] for p in models[version].predict_proba(x.iloc[part])[:, 1]
        ]
    for cutoff in (0.1, 0.3, 0.5):
        found = tp.audit(loans, "Default", score="pd", cutoff=cutoff, version="model", models=models)
        rows.append([f"sba, at {cutoff}", found.verdict, f"{found.p_value:.2g}"])
    print_table(["real logs", "verdict", "p-value"], rows)


def timed(rows):
    """Of a CSV file with every kind of column, in a process of its own."""
    own, generator = logs("credit, menu", FIRST_SEED, gamers=0), np.random.default_rng(0)
    table = own.table.sample(rows, replace=True, random_state=0).sort_values("day")
    table["score"] *= 1 - generator.random(rows) / 100
    table["applicant"] = [f"A{number}" for number in generator.integers(4 * rows, size=rows)]
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "logs.csv", index=False)
        del table
        started = time.perf_counter()
        tp.audit(path, id="applicant", models=own.models, **own.options, **ALL)
    return [time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]


def main():
    options = arguments(__doc__, "audits", seeds=13).parse_args()
    seeds, rows = range(FIRST_SEED, FIRST_SEED + options.seeds), []
    for people, with_models in (("menu at the cutoff", False), ("tricks", False), ("menu, unequal", True)):
        for table in TABLES:
            runs = run_keyed(gamed, [(f"{table}, {people}", seed, with_models) for seed in seeds], options)
            rows.append(
                [f"{table}, {people}", len(runs), *np.sum([*runs.values()], 0)[: 2 + 2 * with_models]]
            )
    header = ["people", "logs", "gamed, by scores alone", "by all", "name a gamed column", "an innocent one"]
    print_table(header, [[*row, "", ""][:6] for row in rows])

    cells = [(*kind, FIRST_SEED + n) for n, kind in enumerate(islice(cycle(HONEST), HONEST_LOGS))]
    verdicts = pd.DataFrame([[c[1] or "steady", *v] for c, v in run_keyed(honest, cells, options).items()])
    rows = [
        [kind, len(own), *((own[k] == v).sum() for k, v in ((1, "gamed"), (2, "gamed"), (2, "shifted")))]
        for kind, own in verdicts.groupby(0)
    ]
    print_table(["nobody games", "logs", "gamed, by scores alone", "by all", "shifted"], rows)

    runs = run_keyed(thinned, [(t, g, seed) for g in THINNED for t in TABLES for seed in seeds], options)
    means = (np.mean([run for cell, run in runs.items() if cell[1] == gamers], 0) for gamers in THINNED)
    print_table(
        ["got in by gaming", "said to be detectable", "detected"], ([f"{v:.1%}" for v in m] for m in means)
    )
    real()
    times = {size: run_keyed(timed, [(size,)], options)[size,] for size in (100_000, 1_000_000)}
    print_table(
        ["rows", "seconds", "GB"], [[f"{n:,}", f"{s:.1f}", f"{gb:.1f}"] for n, (s, gb) in times.items()]
    )


if __name__ == "__main__":
    main()
