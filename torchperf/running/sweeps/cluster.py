"""Running cells on a Dask cluster. Code and data go out with the tasks; files come back as results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchperf.errors import InputError
from torchperf.running.sweeps.bundle import Bundle
from torchperf.running.sweeps.cell import clear, fail, run_remotely
from torchperf.running.sweeps.folder import RESULT_FILE
from torchperf.running.sweeps.plan import Task
from torchperf.running.sweeps.workers import Finished
from torchperf.storage.files import write_whole
from torchperf.storage.release import release

_CONNECT_SECONDS = 10


@contextmanager
def connected(address: str, notify: Callable[[str], None]) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install this package with its `cluster` extra.") from error
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}. Start one, or check the address."
        ) from error
    with client:
        if not client.nthreads():
            notify(f"The scheduler at {address} has no workers yet. Runs start when one joins.")
        yield client


def on_cluster(tasks: Sequence[Task], runs: Path, client: Any) -> Finished:
    """Run cells on Dask, which retries one elsewhere if its worker is lost, up to `allowed-failures`."""
    from distributed import KilledWorker, as_completed

    # As tasks, not scattered data, so that they too survive the loss of a worker.
    bundles = {id(bundle): bundle for _, bundle in tasks}
    sent = {key: client.submit(Bundle, b.code, b.data, pure=False) for key, b in bundles.items()}
    cells = {
        client.submit(run_remotely, cell, sent[id(bundle)], release(), pure=False, priority=-index): cell
        for index, (cell, bundle) in enumerate(tasks)
    }
    for future in as_completed(cells, loop=client.loop):
        cell = cells.pop(future)
        folder = runs / cell.folder
        clear(folder)
        try:
            message, files = future.result()
        except KilledWorker:
            message = fail(folder, "Every worker that tried it was lost. It may run out of memory.")
            files = {}
        except Exception as error:
            if future.cancelled() or client.status != "running":
                raise InputError(
                    "The scheduler was lost. Finished runs are kept; run the same command again."
                ) from error
            message, files = fail(folder, f"On the cluster: {type(error).__name__}: {error}"), {}
        for name in sorted(files, key=lambda name: name == RESULT_FILE):
            write_whole(folder / Path(name).name, files[name])
        future.release()
        yield cell, message
