"""Sharing this machine's cores among processes."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

import torch


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """Run jobs in a process that ends when its pipe to us closes, so that it dies even if we are killed."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._theirs, self._lifeline = context.Pipe(duplex=False)
        self.pool = ProcessPoolExecutor(1, context, _start, (self._theirs,))

    def stop(self) -> None:
        self._lifeline.close()
        self.pool.shutdown(cancel_futures=True)
        self._theirs.close()


def distribute(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int
) -> Generator[tuple[tuple[Any, ...], Future[Any]], None, None]:
    """Run `function(*job)` in worker processes, and yield each job with its future as it ends.

    Each worker is a pool of its own, so that one which crashes fails its own job and no other.
    """
    waiting, idle = deque(jobs), [Worker() for _ in range(min(workers, len(jobs)))]
    busy: dict[Future[Any], tuple[Worker, tuple[Any, ...]]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                job, worker = waiting.popleft(), idle.pop()
                busy[worker.pool.submit(function, *job)] = (worker, job)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, job = busy.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    worker.stop()
                    worker = Worker()
                idle.append(worker)
                yield job, future
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.stop()


def _start(lifeline: Connection) -> None:
    def watch() -> None:
        with suppress(OSError, EOFError):  # as Windows reports a pipe that has closed
            lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process answers Ctrl-C
    threading.Thread(target=watch, daemon=True).start()
