"""A campaign's status, straight from its folder. Nothing here imports torch."""

from pathlib import Path

from torchperf.tables.campaigns.board import update_board
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.status import Status


def checked_status(folder: Path) -> Status:
    """Read a campaign's status, check every file that the next step needs, and update its TensorBoard."""
    store = Store(folder)
    with store.opened(to_read=True) as record:
        for name in record.files:
            store.get(name)
        update_board(record, folder)
    return Status.of(record, folder)
