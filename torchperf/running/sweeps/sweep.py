"""A sweep from its config to its summary."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from torchperf.core.devices import check_device_name, resolve_device
from torchperf.errors import InputError
from torchperf.running.monitor import restate_regret
from torchperf.running.processes import usable_cores
from torchperf.running.sweeps.assembly import build_learner, build_scenario
from torchperf.running.sweeps.board import update_board
from torchperf.running.sweeps.cell import isolated
from torchperf.running.sweeps.cluster import connected, on_cluster
from torchperf.running.sweeps.config import read_config
from torchperf.running.sweeps.folder import RUNS, SUMMARY_FILE, SweepResults, claimed, regrets
from torchperf.running.sweeps.plan import Cell, check_scenario_lists, plan
from torchperf.running.sweeps.workers import in_processes, in_this_process
from torchperf.scenarios.builders import SCENARIOS
from torchperf.storage.files import write_json

_UPDATES = 10  # of the summary and of TensorBoard while a sweep runs, each of which reads every result


class Sweep:
    """Read and check a config, and plan its runs. Nothing is written before `run`."""

    def __init__(self, path: Path, overrides: Sequence[str] = ()) -> None:
        self.config = read_config(path, overrides)
        check_device_name(self.config.device)
        check_scenario_lists(read_config(path), SCENARIOS)
        self.tasks = plan(self.config, path.absolute().parent)

    def rehearse(self) -> None:
        """Build every scenario and learner once, on the CPU, to refuse a bad value before any run."""
        for cell, bundle in self.tasks:
            if cell.seed == self.config.seeds[0]:
                with isolated(cell, bundle) as (files, _):
                    here = replace(cell, device="cpu")
                    build_learner(here, build_scenario(here, files, bundle), files)

    def run(
        self,
        out: Path,
        *,
        workers: int = 1,
        scheduler: str | None = None,
        notify: Callable[[str], None] = lambda _: None,
        progress: Callable[[int, Cell | None, str | None], None] = lambda *_: None,
    ) -> SweepResults:
        """Run the cells that `out` lacks. `progress` gets how many have ended, the latest, and its error."""
        if scheduler is not None and workers > 1:
            raise InputError(
                "Give either --workers or --scheduler. A cluster's workers are started on the cluster."
            )
        if scheduler is None:
            resolve_device(self.config.device)
        if workers > (most := max(1, usable_cores() // self.config.threads)):
            notify(f"Using {most} of the {workers} workers asked for: there are cores for no more.")
        self.rehearse()
        with ExitStack() as stack:
            client = None if scheduler is None else stack.enter_context(connected(scheduler, notify))
            left, runs = stack.enter_context(claimed(out, self.config, self.tasks)), out.absolute() / RUNS
            if client is not None:
                finished = on_cluster(left, runs, client)
            elif workers > 1:
                finished = in_processes(left, runs, min(workers, most))
            else:
                finished = in_this_process(left, runs)
            try:
                progress(done := len(self.tasks) - len(left), None, None)
                with closing(finished):
                    for count, (cell, error) in enumerate(finished, done + 1):
                        progress(count, cell, error)
                        if count < len(self.tasks) and count % math.ceil(len(self.tasks) / _UPDATES) == 0:
                            self._summarise(out)
            finally:
                results = self._summarise(out)
            for run in (run for run in results.runs if run["risks"]):
                excess = [risk - run["optimal_risk"] for risk in run["risks"]]
                restate_regret(out / run["folder"], run["steps"], excess, [*accumulate(regrets(run))])
        return results

    def _summarise(self, out: Path) -> SweepResults:
        results = SweepResults(out)
        write_json(out / SUMMARY_FILE, results.summary(), indent=2)
        if self.config.tensorboard:
            update_board(results, out)
        return results
