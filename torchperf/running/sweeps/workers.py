"""Where cells run: in this process, or in a few others on this machine."""

from collections.abc import Generator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from pathlib import Path

from torchperf.running.processes import distribute
from torchperf.running.sweeps.cell import fail, run_cell
from torchperf.running.sweeps.plan import Cell, Task

Finished = Generator[tuple[Cell, str | None], None, None]
"""Each cell as it ends, with its error if it failed."""


def in_this_process(tasks: Sequence[Task], runs: Path) -> Finished:
    for cell, bundle in tasks:
        yield cell, run_cell(cell, bundle, runs / cell.folder)


def in_processes(tasks: Sequence[Task], runs: Path, workers: int) -> Finished:
    jobs = [(cell, bundle, runs / cell.folder) for cell, bundle in tasks]
    with closing(distribute(run_cell, jobs, workers)) as ended:
        for (cell, _, folder), future in ended:
            if isinstance(future.exception(), BrokenProcessPool):
                yield cell, fail(folder, "Its process ended abruptly. It may have run out of memory.")
            else:
                yield cell, future.result()
