"""What the benchmark scripts share: cached cells run in worker processes, and Markdown tables."""

import argparse
import json
import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchperf as tp
from torchperf.randomness import stream

Cell = tuple[Any, ...]


def arguments(description: str | None, name: str, seeds: int = 5) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument(
        "--out", type=Path, default=Path("runs") / name, help="finished cells found here are not run again"
    )
    return parser


def run_cells(
    function: Callable[..., Any], cells: Iterable[Cell], options: argparse.Namespace
) -> dict[Cell, Any]:
    """`function(*cell)` for every cell, each kept in a JSON file of its own."""
    cells = list(cells)
    options.out.mkdir(parents=True, exist_ok=True)
    paths = [options.out / ("_".join(map(str, (function.__name__, *cell))) + ".json") for cell in cells]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, torch.set_num_threads, (1,)) as pool:
        jobs = [
            pool.submit(_store, function, cell, path)
            for cell, path in zip(cells, paths, strict=True)
            if not path.exists()
        ]
        for job in jobs:
            job.result()
    return {cell: json.loads(path.read_text()) for cell, path in zip(cells, paths, strict=True)}


def _store(function: Callable[..., Any], cell: Cell, path: Path) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(function(*cell)))
    partial.replace(path)


def told(learner: tp.Learner, environment: Any) -> Iterator[tp.Deployment]:
    """The loop of `tp.run`, on the same random numbers, pausing after each deployment has been told."""
    while not learner.done:
        deployment = learner.ask()
        rows, generator = (
            deployment.steps * learner.samples_per_step,
            stream(learner.seed, deployment.id, "environment"),
        )
        learner.tell(deployment, environment.sample(deployment.theta, rows, generator))
        yield deployment


def mean_and_error(values: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
