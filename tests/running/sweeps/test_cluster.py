"""A sweep on a real Dask scheduler with two worker processes, all on 127.0.0.1."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client
from helpers import outcomes, wait_for

import torchperf as tp
from torchperf.running.sweeps.cell import run_remotely
from torchperf.running.sweeps.sweep import Sweep
from torchperf.storage.release import release

CONFIG = """
seeds = 4
horizon = 20
scenario = "linear_mean"
learner = ["dfo", { name = "own:Doomed", data = "rate.txt" }]
"""
OWN = """
import os, time, pathlib, torchperf as tp

class Doomed(tp.baselines.RGD):
    '''The first worker to get halfway through seed 1 says who it is, and waits to be ended.'''

    def __init__(self, loss, space, data, **options):
        super().__init__(loss, space, step_size=float(data.read_text()), **options)

    def _observe(self, theta, z):
        note = pathlib.Path(os.environ.get("VICTIM", "."))
        if self.seed == 1 and self.elapsed == 10 and not note.exists():
            note.with_suffix(".new").write_text(str(os.getpid()))
            note.with_suffix(".new").rename(note)
            time.sleep(100)
        super()._observe(theta, z)
"""


@contextlib.contextmanager
def process(*arguments, **options):
    started = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


@pytest.mark.long
def test_losing_a_worker_midway_changes_no_result(tmp_path):
    ours, theirs, victim = tmp_path / "ours", tmp_path / "theirs", tmp_path / "victim"
    ours.mkdir(), theirs.mkdir()
    for name, text in (("sweep.toml", CONFIG), ("own.py", OWN), ("rate.txt", "0.2")):
        (ours / name).write_text(text)
    Sweep(ours / "sweep.toml").run(tmp_path / "serial")

    contact = theirs / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    remote = {"cwd": theirs, "env": os.environ | {"VICTIM": str(victim), "TMPDIR": str(theirs)}}
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            process(
                "distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", contact, **remote
            )
        )
        wait_for(contact.exists)
        client = stack.enter_context(Client(scheduler_file=str(contact), set_as_default=False))
        address, single = client.scheduler.address, ["--nthreads", 1, "--no-nanny"]
        workers = [
            stack.enter_context(process("distributed.cli.dask_worker", address, *local, *single, **remote))
            for _ in range(2)
        ]
        client.wait_for_workers(2, timeout=90)
        arguments = ["run", ours / "sweep.toml", "--out", tmp_path / "out", "--scheduler", address]
        sweep = stack.enter_context(process("torchperf", *arguments))
        wait_for(victim.exists)
        (ours / "own.py").unlink(), (ours / "rate.txt").unlink()  # the worker that is left cannot read ours
        next(worker for worker in workers if worker.pid == int(victim.read_text())).kill()
        assert sweep.wait(90) == 0 and len(client.nthreads()) == 1
    assert (
        outcomes(tmp_path / "out") == outcomes(tmp_path / "serial") and len(outcomes(tmp_path / "out")) == 8
    )
    assert len(list(tmp_path.glob("out/runs/*/*/*/events.*"))) == 8


def test_a_scheduler_that_does_not_answer_is_a_clear_error(command, monkeypatch):
    monkeypatch.setattr("torchperf.running.sweeps.cluster._CONNECT_SECONDS", 0.3)
    Path("sweep.toml").write_text('scenario = "cosine"\nlearner = "rgd"')
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        status, _, error = command(
            "run", "sweep.toml", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        )
    assert status == 2 and "No Dask scheduler answers" in error and not Path("runs").exists()


def test_a_worker_whose_source_differs_by_one_byte_runs_nothing(tmp_path):
    def release_of(folder):
        command = [sys.executable, "-m", "torchperf", "--version"]
        return subprocess.check_output(command, cwd=folder, text=True).split()[1]

    copy = shutil.copytree(Path(tp.__file__).parent, tmp_path / "torchperf")
    (copy / "errors.py").write_bytes((copy / "errors.py").read_bytes().replace(b"\n", b"\r\n"))
    assert release_of(tmp_path) == release()
    (copy / "losses.py").write_bytes((copy / "losses.py").read_bytes() + b"#")
    other = release_of(tmp_path)
    assert other != release() and other.startswith(tp.__version__)

    (tmp_path / "sweep.toml").write_text('horizon = 2\nscenario = "cosine"\nlearner = "rgd"')
    (task,) = Sweep(tmp_path / "sweep.toml").tasks
    message, files = run_remotely(*task, other)
    assert f"has torchperf {release()}, not {other}" in message and list(files) == ["error.txt"]
    assert run_remotely(*task, release())[0] is None
