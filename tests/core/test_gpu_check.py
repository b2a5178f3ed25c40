"""The script behind `make gpu-check`, on the CPU, with only the packages that it may count on."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ABSENT = [
    "tensorboard",
    "pandas",
    "typer",
    "pydantic",
    "hypothesis",
    "matplotlib",
    "safetensors",
    "threadpoolctl",
    "pyarrow",
]


def run(folder, *arguments):
    (folder / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))")
    variables = {
        "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}",
        "CUDA_VISIBLE_DEVICES": "",
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, ROOT / "experiments" / "gpu_check.py", *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, encoding="utf-8")


def test_without_a_gpu_it_says_so(tmp_path):
    ended = run(tmp_path)
    assert ended.returncode == 1 and "no CUDA device" in ended.stderr and "Traceback" not in ended.stderr


@pytest.mark.long
def test_a_dry_run_tests_and_times_every_job(tmp_path):
    ended = run(tmp_path, "--dry-run")
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert "3 passed" in ended.stdout
    _, _, *rows = (line.split("|") for line in ended.stdout.splitlines() if line.startswith("|"))
    assert len(rows) == 4 and all(float(row[2]) > 0 for row in rows)
