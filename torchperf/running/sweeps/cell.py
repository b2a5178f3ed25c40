"""Running one cell, in this process, into a folder of its own."""

import math
import shutil
import tempfile
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from threadpoolctl import threadpool_limits

from torchperf.core.randomness import stream
from torchperf.errors import InputError, TorchperfWarning
from torchperf.evaluation import DPR, with_theta
from torchperf.running.processes import torch_threads
from torchperf.running.result import Result
from torchperf.running.runner import run
from torchperf.running.sweeps.assembly import LearnerAdapter, build_learner, build_scenario, seeded
from torchperf.running.sweeps.bundle import Bundle
from torchperf.running.sweeps.folder import ERROR_FILE, FORMAT, RESULT_FILE, WEIGHTS_FILE
from torchperf.running.sweeps.plan import Cell
from torchperf.scenarios.scenario import Scenario
from torchperf.storage.files import write_json
from torchperf.storage.release import release
from torchperf.storage.text import snake_case

_LANDSCAPE_ROWS = 4096
_ONE_AT_A_TIME = threading.Lock()  # a cell sets the process's threads, generators and import path


@contextmanager
def isolated(cell: Cell, bundle: Bundle) -> Iterator[tuple[dict[str, Path], list[warnings.WarningMessage]]]:
    """Set up the same conditions in any process. Yield the data files, and a list that collects warnings."""
    with (
        _ONE_AT_A_TIME,
        bundle.unpacked() as files,
        seeded(cell.seed),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", TorchperfWarning)
        # Our own code computes with torch alone; users' may use NumPy's threads too.
        others = threadpool_limits(cell.threads, "blas") if cell.runs_own_code else nullcontext()
        with others, torch_threads(cell.threads):
            yield files, caught


def run_cell(cell: Cell, bundle: Bundle, folder: Path) -> str | None:
    """Run a cell, and write its result last. If it fails, write the error and return its first line."""
    clear(folder)
    try:
        with isolated(cell, bundle) as (files, caught):
            scenario = build_scenario(cell, files, bundle)
            record = _run(cell, scenario, *build_learner(cell, scenario, files), folder)
        notes = list(
            dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, TorchperfWarning))
        )
        write_json(
            folder / RESULT_FILE, {"format": FORMAT, "digest": bundle.digest, **record, "warnings": notes}
        )
    except (Exception, SystemExit) as error:
        message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return fail(folder, message, traceback.format_exc())
    return None


def run_remotely(cell: Cell, bundle: Bundle, version: str) -> tuple[str | None, dict[str, bytes]]:
    """Run a cell on a machine that shares no disk with ours, and return any error and the cell's files."""
    with tempfile.TemporaryDirectory(prefix="torchperf-") as scratch:
        folder = Path(scratch, "cell")
        if version == release():
            message = run_cell(cell, bundle, folder)
        else:
            message = fail(folder, f"The worker has torchperf {release()}, not {version}. Install the same.")
        return message, {path.name: path.read_bytes() for path in folder.iterdir()}


def clear(folder: Path) -> None:
    """Remove what an unfinished attempt left."""
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)


def fail(folder: Path, message: str, details: str = "") -> str:
    line = (message.splitlines() or [""])[0]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / ERROR_FILE).write_text(f"{line}\n\n{details}", encoding="utf-8", errors="replace")
    return line


def _run(cell: Cell, scenario: Scenario, learner: Any, oracle: bool, folder: Path) -> dict[str, Any]:
    logdir = None if cell.hparams is None else folder
    hparams = cell.hparams and {**cell.hparams, "learner": cell.learner.label + " (oracle)" * oracle}
    result = run(
        learner,
        scenario.environment,
        logdir=logdir,
        optimal_risk=scenario.optimal_risk,
        progress=False,
        hparams=hparams,
        pictures=False,
        switch_cost=scenario.switch_cost,
    )
    if result.risks is not None and not all(map(math.isfinite, (*result.risks, result.final_risk or 0))):
        raise InputError("The environment's risk was NaN or infinite.")
    weights = with_theta(scenario.loss, result.theta).state_dict()
    tensors = {
        name: value.cpu().contiguous().clone() for name, value in weights.items() if torch.is_tensor(value)
    }
    (folder / WEIGHTS_FILE).write_bytes(safetensors.torch.save(tensors))
    return {
        "scenario": cell.scenario.label,
        "scenario_settings": cell.scenario.swept,
        "learner": snake_case(
            type(learner.learner if isinstance(learner, LearnerAdapter) else learner).__name__
        ),
        "label": cell.learner.label,
        "settings": cell.learner.swept,
        "oracle": oracle,
        "seed": cell.seed,
        "final_risk": result.final_risk,
        "optimal_risk": result.optimal_risk,
        "seconds": result.seconds,
        "steps": result.steps,
        "risks": result.risks,
        **({"switch_cost": result.switch_cost, "switched": result.switched} if result.switch_cost else {}),
        "landscape": _landscape(scenario, result, cell.seed) if cell.landscape else None,
    }


@torch.no_grad()
def _landscape(scenario: Scenario, result: Result, seed: int) -> dict[str, Any]:
    """Compute DPR between the models along the path, on the same random numbers for each."""
    times, thetas = zip(*result.path, strict=True)
    world = getattr(scenario.environment, "long_run", scenario.environment)
    dpr, models = DPR(scenario.loss), torch.stack(thetas)
    samples = (world.sample(theta.clone(), _LANDSCAPE_ROWS, stream(seed, "landscape")) for theta in thetas)
    return {"times": times, "risks": torch.cat([dpr(models, [z]) for z in samples]).tolist()}
