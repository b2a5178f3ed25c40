"""Run configs/leaderboard.toml, and print the table of docs/leaderboard.md."""

import math
from pathlib import Path

from harness import arguments, print_table

from torchperf.sweeps.leaderboard import best_settings, figure
from torchperf.sweeps.report import SweepReport
from torchperf.sweeps.sweep import Sweep

CONFIG = Path(__file__).parents[1] / "configs" / "leaderboard.toml"


def main():
    options = arguments(__doc__, "leaderboard").parse_args()
    Sweep(CONFIG, [f"seeds={options.seeds}"]).run(options.out, workers=options.workers)
    report = SweepReport.of(options.out)
    report.write(options.out / "report")
    columns = {}
    for scenario, ranked in report.board.items():
        best = best_settings(ranked)
        winner = next(standing for standing in best if not standing.oracle)
        texts = {standing.title: figure(*standing.measure("regret")) for standing in best}
        columns[scenario] = texts | {winner.title: f"**{texts[winner.title]}**"}
    order = [entry.title for entry in Sweep(CONFIG).config.learner]
    titles = sorted(
        {title for texts in columns.values() for title in texts}, key=lambda t: order.index(t.split()[0])
    )
    half = math.ceil(len(columns) / 2)
    for names in (list(columns)[:half], list(columns)[half:]):
        rows = [[title, *(columns[name].get(title, "") for name in names)] for title in titles]
        print_table(["learner", *names], [row for row in rows if any(row[1:])])
    print("\n".join(report.notes))


if __name__ == "__main__":
    main()
