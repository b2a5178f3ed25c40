import os
import sys
from types import SimpleNamespace

import pytest

from torchperf.storage.files import write_whole


@pytest.mark.parametrize("supported", [True, False])
def test_a_durable_write_on_macos_flushes_the_drive_or_else_the_system(supported, tmp_path, monkeypatch):
    calls = []

    def control(descriptor, command):
        if not supported:
            raise OSError
        calls.append(command)

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC="drive"))
        patch.setattr(os, "fsync", lambda _: calls.append("system"))
        write_whole(tmp_path / "file", b"kept", durable=True)
    assert calls == ["drive" if supported else "system"] * 2 and (tmp_path / "file").read_bytes() == b"kept"
