import subprocess
import sys

import pytest

WORKER = """
import time
from torchperf.running.processes import _start

class ClosedOnWindows:
    def poll(self, timeout):
        raise BrokenPipeError

_start(ClosedOnWindows())
time.sleep(30)
raise SystemExit("It outlived its lifeline.")
"""


@pytest.mark.long
def test_a_worker_ends_when_polling_its_lifeline_raises():
    ended = subprocess.run([sys.executable, "-c", WORKER], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
