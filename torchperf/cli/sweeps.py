"""What `run` and `report` print."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.table import Table
from rich.text import Text

from torchperf.cli.output import plain_console
from torchperf.running.runner import progress_bar
from torchperf.running.sweeps.board import BOARD
from torchperf.running.sweeps.folder import ERROR_FILE, RUNS
from torchperf.running.sweeps.leaderboard import HEADINGS, Standing, best_settings, cells_of, standings
from torchperf.running.sweeps.plan import Cell
from torchperf.running.sweeps.report import SweepReport
from torchperf.running.sweeps.sweep import Sweep
from torchperf.storage.text import argument, printable


def check(config: Path, overrides: Sequence[str]) -> None:
    sweep = Sweep(config, overrides)
    sweep.rehearse()
    plain_console().print(f"{config} is valid: {len(sweep.tasks):,} runs.")


def run(config: Path, overrides: Sequence[str], out: Path, workers: int, scheduler: str | None) -> int:
    """Run a sweep with a progress bar, print its leaderboard, and return the exit status."""
    console, errors, sweep = plain_console(), plain_console(stderr=True), Sweep(config, overrides)
    bar, total = progress_bar(True), len(sweep.tasks)
    task = bar.add_task(config.name, total=total)

    def progress(count: int, cell: Cell | None, error: str | None) -> None:
        if cell is None:
            console.print(f"{total:,} runs" + (f", of which {count:,} finished earlier." if count else "."))
            if sweep.config.tensorboard:
                watch = "tensorboard --host 127.0.0.1 --logdir"
                console.print(f"Watch the means:  {watch} {argument(out / BOARD)}")
                console.print(f"Watch each seed:  {watch} {argument(out / RUNS)}")
            bar.start()
        elif error is not None:
            bar.stop()
            errors.print(printable(f"Failed: {cell.title}: {error}"))
            bar.start()
        bar.update(task, completed=count)

    try:
        results = sweep.run(out, workers=workers, scheduler=scheduler, notify=errors.print, progress=progress)
    except KeyboardInterrupt:
        errors.print("Interrupted. Finished runs are kept, and the same command goes on from there.")
        return 130
    finally:
        bar.stop()
    warned = [run for run in results.runs if run["warnings"]]
    for (label, scenario), count in Counter((run["label"], run["scenario"]) for run in warned).items():
        first = next(run for run in warned if (run["label"], run["scenario"]) == (label, scenario))
        errors.print(printable(f"Warning, in {count} runs of {label} on {scenario}: {first['warnings'][0]}"))
    if results.runs:
        _print_board(standings(results.runs))
        console.print(f"Tables and figures:  torchperf report {argument(out)}")
    if results.failures:
        example = out / results.failures[0]["folder"] / ERROR_FILE
        errors.print(
            f"{len(results.failures)} of {total} runs failed; see {example}. Run again to retry them."
        )
    return int(bool(results.failures))


def report(folder: Path, out: Path, formats: Sequence[str], metrics: Sequence[str]) -> None:
    found = SweepReport.of(folder)
    found.write(out, formats, metrics)
    _print_board(found.board)
    for note in found.notes:
        plain_console().print(printable(note))
    plain_console().print(f"Wrote leaderboard.md, leaderboard.csv and the figures to {out}")


def _print_board(board: dict[str, list[Standing]]) -> None:
    console = plain_console()
    console.width = console.width if console.is_terminal else 200
    for scenario, ranked in board.items():
        table = Table(box=box.SIMPLE_HEAD, title=Text(printable(scenario)), title_justify="left")
        for index, heading in enumerate(HEADINGS):
            table.add_column(heading, justify="left" if index < 2 else "right", overflow="fold")
        for standing in best_settings(ranked):
            table.add_row(*(Text(printable(text)) for text in cells_of(standing)))
        console.print(table, soft_wrap=False)
