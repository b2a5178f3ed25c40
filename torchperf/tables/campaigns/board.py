"""A campaign's TensorBoard run: one event file for its start and one for each entry of its journal.

They follow from the record alone, so any command can complete what an interrupted one left undone.
"""

import re
from pathlib import Path

from torchperf.errors import TorchperfWarning, warn
from torchperf.storage.files import write_whole
from torchperf.tables.campaigns.folder.record import Record

_OURS = re.compile(r"events\.out\.tfevents\.\d{10}\.campaign")


def update_board(record: Record, folder: Path) -> None:
    try:
        _complete(record, folder)
    except OSError as error:
        message = f"The TensorBoard run is behind ({error.strerror}). A later command will complete it."
        warn(message, TorchperfWarning)


def _complete(record: Record, folder: Path) -> None:
    logdir = folder / "tensorboard"
    revisions = [0, *(each.revision for each in record.journal)]
    names = [f"events.out.tfevents.{revision:010d}.campaign" for revision in revisions]
    logdir.mkdir(exist_ok=True)
    for path in list(logdir.iterdir()):
        if _OURS.fullmatch(path.name) and path.name not in names and path.stat().st_size:
            write_whole(path, b"")  # an undone tell's. A running TensorBoard would stall if it vanished
    for count, name in enumerate(names):
        if not (logdir / name).exists() or not (logdir / name).stat().st_size:
            from torchperf.tables.campaigns.events import events  # which imports torch, and `status` need not

            write_whole(logdir / name, events(record, count, folder), durable=True)
