"""The most that a table may hold. Past these, reading it would only run out of time or memory."""

from torchperf.errors import InputError

BYTES = 2 * 2**30  # after decompression
COLUMNS = 5_000
CELLS = 500_000_000  # of the table, and of its features
CATEGORIES = 100_000  # in one column


def check_size(source: str, size: int) -> None:
    if size > BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {BYTES / 2**30:g} GiB. Use a sample of its rows."
        )


def check_shape(source: str, rows: int, columns: int) -> None:
    if columns > COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, more than the limit of {COLUMNS:,}. Remove some."
        )
    if rows * columns > CELLS:
        raise InputError(f"{source} has more than the limit of {CELLS:,} cells. Use a sample of its rows.")
