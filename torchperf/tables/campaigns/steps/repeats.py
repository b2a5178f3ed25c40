"""Noticing rows that have been told before, in whatever file, form or order they come back."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from torchperf.core.samples import Sample
from torchperf.errors import InputError

_TELLTALE = 10  # fewer different rows than this may coincide by chance


def check_repeats(
    source: str, z: Sample, history: Sample, told: Iterable[tuple[int | None, Sample]], flag: str
) -> list[str]:
    """Refuse rows that hold, or lie within, those of an earlier deployment. Lesser overlaps are noted."""
    new, notes = _fingerprints(z), []
    if _repeats(new, _fingerprints(history)):
        notes.append("these rows repeat the history, so they cannot show a response; `undo` takes them back")
    for number, sample in told:
        old = _fingerprints(sample)
        if _repeats(new, old):
            which = "These rows" if len(new) <= len(old) else f"{len(old):,} of these {len(new):,} rows"
            raise InputError(
                f"{source}: {which} were already told, for deployment {number}. Nothing has been changed. "
                f"Tell only the new rows, or pass {flag} if the same rows really came again."
            )
        if _are_individual(new) and (shared := int(np.isin(new, old).sum())) >= max(_TELLTALE, len(new) / 10):
            notes.append(f"{shared:,} of these rows were also told for deployment {number}")
    return notes


def _repeats(first: np.ndarray, second: np.ndarray) -> bool:
    few, many = sorted((first, second), key=len)
    if len(few) == len(many):
        return np.array_equal(np.sort(few), np.sort(many))
    if len(np.unique(few)) < _TELLTALE:
        return False
    # Where rows often coincide anyway, only their order shows that they are the same ones.
    return few.tobytes() in many.tobytes() or (_are_individual(many) and bool(np.isin(few, many).all()))


def _are_individual(rows: np.ndarray) -> bool:
    return len(np.unique(rows)) >= 0.99 * len(rows)


def _fingerprints(z: Sample) -> np.ndarray:
    """Hash each row after rounding, so that a file saved again with fewer digits mostly still matches."""
    values = torch.cat([z[0], *(y[:, None] for y in z[1:])], 1).mul(2**12).round().long().numpy()
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
