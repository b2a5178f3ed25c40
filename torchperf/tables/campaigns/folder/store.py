"""A campaign's folder.

Files in store/ are named after their content and never change. A step writes what it needs there, and then
replaces campaign.json in one rename. Before that rename it has not happened, and after it, it has.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
from pydantic import ValidationError

from torchperf.errors import InputError
from torchperf.storage.files import PARTIAL, read_json, write_whole, writing
from torchperf.tables.campaigns.folder.record import Record

FORMAT = 5
RECORD_FILE, PREVIOUS_FILE = "campaign.json", "campaign.previous.json"
_STORE, _LOCK = "store", ".lock"
_PATIENCE = 120  # seconds
_NAME = re.compile(r"[a-z]+-[0-9a-f]{24}\.safetensors")
_UNCHANGED = "The campaign is as it was."


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def opened(self, *, to_read: bool = False) -> Iterator[Record]:
        """Lock the folder and yield its record. A folder that cannot be written can still be read."""
        if not (self.folder / RECORD_FILE).is_file():
            self._refuse_remains()
            raise InputError(f"There is no campaign in {self.folder}. `torchperf campaign init` starts one.")
        with self._locked(optional=to_read):
            yield self._record()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder for a new campaign."""
        self.check_unused()
        with writing(self.folder):
            (self.folder / _STORE).mkdir(parents=True, exist_ok=True)
        with self._locked(optional=False):
            self.check_unused()
            yield

    def check_unused(self) -> None:
        """Refuse a folder that a new campaign would overwrite. Leftovers and the user's files may stay."""
        if (self.folder / RECORD_FILE).exists():
            raise InputError(
                f"{self.folder} already holds a campaign, which is left as it is. Choose another folder."
            )
        self._refuse_remains()
        for name in ("deployments", "tensorboard", "export"):
            if (self.folder / name).exists():
                raise InputError(
                    f"{self.folder / name} exists, and a campaign would write there. Choose another folder."
                )

    def put(self, kind: str, content: bytes) -> str:
        name = f"{kind}-{_digest(content)}.safetensors"
        with writing(self.folder / _STORE, _UNCHANGED):
            write_whole(self.folder / _STORE / name, content, durable=True)
        return name

    def get(self, name: str) -> bytes:
        path = self.folder / _STORE / name
        advice = "Restore that file from a backup; nothing has been changed."
        if not _NAME.fullmatch(name):
            raise InputError(f"{self.folder / RECORD_FILE} is damaged: it names the file {name!r}.")
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. {advice}") from error
        if _digest(content) not in name:
            raise InputError(f"{path} is damaged: its content does not match its name. {advice}")
        return content

    def commit(self, record: Record) -> None:
        body, path = record.model_dump(mode="json"), self.folder / RECORD_FILE
        content = json.dumps({"format": FORMAT, "checksum": _checksum(body), **body}, indent=1)
        with writing(path, _UNCHANGED):
            for leftover in (self.folder / _STORE).glob(f"*.safetensors{PARTIAL}"):
                leftover.unlink()
            if path.exists():
                write_whole(self.folder / PREVIOUS_FILE, path.read_bytes(), durable=True)
            write_whole(path, content.encode(), durable=True)

    def _record(self) -> Record:
        body = read_json(self.folder / RECORD_FILE, FORMAT, self._damaged("is damaged"))
        version = body.pop("format")
        if body.pop("checksum", None) != _checksum(body):
            raise self._damaged("is damaged, or has been edited")
        try:
            if version == 1:
                from torchperf import migrations  # here, since it imports torch

                body = migrations.campaign_from_format_1(body)
            return Record.model_validate(body)
        except ValidationError as error:
            raise self._damaged("is damaged") from error

    def _refuse_remains(self) -> None:
        if (self.folder / PREVIOUS_FILE).exists() or any((self.folder / _STORE).glob("batch-*")):
            raise self._damaged("is missing from a campaign")

    def _damaged(self, problem: str) -> InputError:
        advice = "Restore it from a backup"
        if (self.folder / PREVIOUS_FILE).exists():
            advice += f", or copy {PREVIOUS_FILE} over it to go back one step"
        return InputError(f"{self.folder / RECORD_FILE} {problem}. {advice}.")

    @contextmanager
    def _locked(self, optional: bool) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.folder / _LOCK, timeout=_PATIENCE))
            except filelock.Timeout as error:
                raise InputError(
                    f"Another command is still at work in {self.folder}. Try again when it ends."
                ) from error
            except OSError as error:
                if not optional:
                    raise InputError(
                        f"{self.folder} cannot be written: {error.strerror}. {_UNCHANGED}"
                    ) from error
            yield


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _checksum(body: dict[str, Any]) -> str:
    return _digest(json.dumps(body, sort_keys=True).encode())
