"""What it takes to get in, shown on the average of a crowd and never on one person."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchperf.storage.text import figure
from torchperf.tables.features.anonymity import CROWD, coarse, shared
from torchperf.tables.reviews.decisions import Rule
from torchperf.tables.reviews.edits import Edits, EditSearch
from torchperf.tables.reviews.moves import Amount, Move

_EXAMPLES = 5


@dataclass(frozen=True)
class Example:
    """The means of people with like scores who get in by the same columns, before and after they do."""

    row: str  # who they are
    before: float
    after: float
    changes: dict[str, list[Any]]

    def describe(self) -> str:
        shown = {
            name: [v if isinstance(v, str) else figure(v) for v in own] for name, own in self.changes.items()
        }
        return ", ".join(f"{name} from {old} to {new}" for name, (old, new) in shown.items())


def examples_of(
    search: EditSearch, edits: Edits, rule: Rule, margins: np.ndarray, people: list[np.ndarray]
) -> list[Example]:
    """Build examples of groups that get in, from near the cutoff to far, by `margins` before any edit."""
    flipped = np.flatnonzero(edits.flipped)
    flipped, examples = flipped[margins[edits.rows[flipped]].argsort(kind="stable")], []
    changed = np.array(
        [m.effort(edits.rows, own) > 0 for m, own in zip(search.moves, edits.values, strict=True)]
    )
    for band in np.array_split(flipped, np.clip(len(flipped) // (2 * CROWD), 1, _EXAMPLES)):
        ways = pd.Series([own.tobytes() for own in changed.T[band]], dtype=object)
        for way in shared(ways, [each[edits.rows[band]] for each in people], are_groups=True)[:1]:
            rows = edits.rows[group := band[[each == way for each in ways]]]
            changes = {}
            for index in np.flatnonzero(changed[:, group[0]]).tolist():
                move = search.moves[index]
                ends = (move.origin[rows], edits.values[index, group])
                changes[str(move.column.name).strip()] = [_typical(move, own, people) for own in ends]
            before, after = (float(rule.scores(own.mean())) for own in (margins[rows], edits.margins[group]))
            examples.append(Example(f"{len(rows):,} rows", before, after, changes))
    return examples


def _typical(move: Move, values: np.ndarray, people: list[np.ndarray]) -> float | str:
    if isinstance(move, Amount):
        return coarse(values.mean(), np.nanstd(move.origin) / 10)
    common = pd.Series(values)[lambda own: own.isin(shared(pd.Series(move.origin), people))].mode().to_numpy()
    if not len(common):
        return "a rare value"
    return "a gap" if common[0] < 0 else str(move.categories[int(common[0])])
