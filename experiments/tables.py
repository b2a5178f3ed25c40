"""The time and memory of each command that reads a table, at 100,000 rows and at a million."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import print_table

SIZES = (100_000, 1_000_000)
COMMANDS = {
    "inspect": "inspect history.csv --target late",
    "campaign init": "campaign init c --data history.csv --target late",
    "campaign ask": "campaign ask c",
    "campaign tell": "campaign tell c week.csv",
    "predict": "predict c/deployments/1 week.csv --out scores.csv",
    "train --horizon 5": "train history.csv --target late --horizon 5",
}


def write(path, rows, seed):
    """An ID, eight columns of numbers with gaps, one with a currency, two of categories, and a label."""
    generator = np.random.default_rng(seed)
    late = generator.random(rows) < 0.3
    numbers = (1000 * np.exp(generator.normal(size=(rows, 8)) + 0.3 * late[:, None])).round(2)
    frame = pd.DataFrame(np.where(generator.random(numbers.shape) < 0.02, np.nan, numbers)).add_prefix("x")
    frame["x0"] = frame["x0"].map("${:,.2f}".format, na_action="ignore")
    frame["home"], frame["region"] = (generator.choice(list(kinds), rows) for kinds in ("abc", "defghijk"))
    frame.assign(late=np.where(late, "yes", "no")).to_csv(path, index_label="id")


def measure(command, folder):
    started = time.perf_counter()
    arguments = [sys.executable, "-m", "torchperf", *command.split()]
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"torchperf {command} failed.")
    return time.perf_counter() - started, usage.ru_maxrss / 1e6


def main():
    if len(sys.argv) > 1:  # in a process of its own, since a child is charged with its parent's memory
        return write(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
    figures = []
    for rows in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            for seed, name in enumerate(("history.csv", "week.csv")):
                subprocess.run(
                    [sys.executable, __file__, Path(folder, name), str(rows), str(seed)], check=True
                )
            figures.append([measure(command, folder) for command in COMMANDS.values()])
    rows = [
        [f"`{name}`", f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.1f}", f"{memory:.2f} GB"]
        for name, (few, _), (many, memory) in zip(COMMANDS, *figures, strict=True)
    ]
    print_table(["command", *(f"{size:,} rows" for size in SIZES), "ratio", "memory at a million"], rows)


if __name__ == "__main__":
    main()
