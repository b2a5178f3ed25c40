"""Telling one installation of torchperf from another."""

import hashlib
from functools import cache
from pathlib import Path

import torchperf


@cache
def release() -> str:
    """Give the version and a digest of the source, which differs between commits but not between systems."""
    root, digest = Path(torchperf.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{torchperf.__version__}+{digest.hexdigest()[:12]}"
