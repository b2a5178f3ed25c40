"""What the benchmark scripts share: cached cells run in worker processes, and Markdown tables."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from torchperf.running.processes import distribute, torch_threads
from torchperf.storage.files import write_json
from torchperf.storage.release import release

ROOT = Path(__file__).parents[1]
FIRST_SEED = 820  # those below are for development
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
    jobs = [(function, cell, path) for cell, path in zip(cells, paths, strict=True) if not path.exists()]
    with closing(distribute(_store, jobs, options.workers)) as ended:
        for _, future in ended:
            future.result()
    return {cell: json.loads(path.read_bytes()) for cell, path in zip(cells, paths, strict=True)}


def run_keyed(
    function: Callable[..., Any], cells: Iterable[Cell], options: argparse.Namespace
) -> dict[Cell, Any]:
    """`run_cells` for cells that depend on our code, which are kept under the digest of its source."""
    return run_cells(
        function, cells, argparse.Namespace(workers=options.workers, out=options.out / release())
    )


def output_at(commit: str | None, arguments: Sequence[str]) -> Any:
    """The JSON that a script prints when it imports the torchperf of a commit, or else that of this tree."""
    with tempfile.TemporaryDirectory() as source:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "torchperf"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(source, filter="data")
        variables = os.environ | {"PYTHONPATH": source if commit else str(ROOT)}
        return json.loads(subprocess.check_output([sys.executable, *arguments], env=variables))


def _store(function: Callable[..., Any], cell: Cell, path: Path) -> None:
    with torch_threads(1):
        write_json(path, function(*cell))


def mean_and_error(values: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    mean = f"{np.mean(values):.{digits}f}"
    return f"{mean} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}" if len(values) > 1 else mean


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    title, *lines = ("| " + " | ".join(map(str, row)) + " |" for row in (header, *rows))
    print(title, "|---" * len(header) + "|", *lines, "", sep="\n")
