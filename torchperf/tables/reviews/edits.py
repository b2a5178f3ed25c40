"""The search for edits that get the rejected in. It asks a model only for scores, so it suits trees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchperf.tables.reviews.black_box import FrameScorer
from torchperf.tables.reviews.moves import Move

_ALONE = ((1.0, 10), (0.25, 40))  # passes over one column: the share of the rows left, and the values tried
_TOGETHER = (1.0, 0.5, 0.25, 0.25, 0.12, 0.12, 0.12, 0.12)  # the same shares, for passes over all columns
_OPTIONS, _FEWEST_OPTIONS = 90, 6  # in such a pass: for all columns together, and for each
_FEW = 200  # rows, which are all tried in every pass
_ROWS_AT_ONCE = 2**17  # that the model is given
_IN = 1e6  # taken off the effort of an edit that gets someone in, to rank it below any that does not


class Edits(NamedTuple):
    """For some rows of a table, the best edit that was found."""

    rows: np.ndarray
    values: np.ndarray  # (moves, rows)
    margins: np.ndarray  # by how much each is then still rejected

    @property
    def flipped(self) -> np.ndarray:
        return self.margins <= 0


@dataclass(frozen=True)
class EditSearch:
    """Coordinate descent with restarts. Later passes go to those who came nearest (successive halving).

    It lowers a rejected row's `margin` until that is at most 0, and from then on the effort.
    """

    frame: pd.DataFrame
    moves: Sequence[Move]
    margin: FrameScorer
    generator: np.random.Generator

    def unedited(self, rows: np.ndarray, margins: np.ndarray) -> Edits:
        return Edits(rows, np.stack([move.origin[rows] for move in self.moves]), margins.copy())

    def alone(self, start: Edits, index: int) -> Edits:
        """Search for each row's best edit by the one move at `index`."""
        edits = Edits(start.rows, start.values.copy(), start.margins.copy())
        for share, count in _ALONE:
            self._improve(edits, _nearest(edits, share), index, count)
        return edits

    def together(self, singles: Sequence[Edits]) -> Edits:
        """Search for each row's best edit by any mix of the moves, given the best of each `alone`."""
        rows, columns = singles[0].rows, range(len(self.moves))
        best = np.stack([self._rank(each) for each in singles]).argmin(0)
        values = np.take_along_axis(np.stack([each.values for each in singles]), best[None, None], 0)[0]
        edits = Edits(rows, values, np.stack([each.margins for each in singles])[best, np.arange(len(rows))])
        hard, count = ~edits.flipped, max(_FEWEST_OPTIONS, _OPTIONS // len(columns))
        for attempt, share in enumerate(_TOGETHER if len(columns) > 1 else ()):
            if not len(own := _nearest(edits, share)):
                break
            if attempt == 0:
                values = np.stack([singles[j].values[j, own] for j in columns])
            elif attempt == 1:
                values = edits.values[:, own]
            else:
                values = np.stack([self._any_option(move, rows[own]) for move in self.moves])
            tried = Edits(rows[own], values, self._margins(rows[own], values))
            for index in self.generator.permutation(len(columns)):
                self._improve(tried, np.flatnonzero(~tried.flipped), index, count)
            better = tried.margins < edits.margins[own]
            edits.values[:, own[better]] = tried.values[:, better]
            edits.margins[own[better]] = tried.margins[better]
        for index in columns:
            self._improve(edits, np.flatnonzero(hard & edits.flipped), index, _FEWEST_OPTIONS)
        return edits

    def edited(self, rows: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        frame = self.frame.take(rows).reset_index(drop=True)
        for move, own in zip(self.moves, values, strict=True):
            frame[move.column.name] = move.cells(own)
        return frame

    def _improve(self, edits: Edits, own: np.ndarray, index: int, count: int) -> None:
        """Give some of the rows their best value in one column, with the others held."""
        move, rows = self.moves[index], edits.rows[own]
        options = np.vstack([edits.values[index, own], move.options(rows, count, self.generator)])
        is_new = (options != np.roll(options, 1, 0)) & (options != options[0]) & ~np.isnan(options)
        option, row = is_new.nonzero()
        values = edits.values[:, own[row]]
        values[index] = options[option, row]
        margins = np.full(options.shape, np.inf)
        margins[0], margins[option, row] = edits.margins[own], self._margins(rows[row], values)
        ranks = np.where(margins <= 0, move.effort(rows, options) - _IN, margins)
        best = (ranks.argmin(0), np.arange(len(own)))
        edits.values[index, own], edits.margins[own] = options[best], margins[best]

    def _rank(self, edits: Edits) -> np.ndarray:
        efforts = [move.effort(edits.rows, own) for move, own in zip(self.moves, edits.values, strict=True)]
        return np.where(edits.flipped, np.sum(efforts, 0) - _IN, edits.margins)

    def _any_option(self, move: Move, rows: np.ndarray) -> np.ndarray:
        return self.generator.permuted(move.options(rows, _FEWEST_OPTIONS, self.generator), axis=0)[0]

    def _margins(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        pieces = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(rows), _ROWS_AT_ONCE))
        return np.concatenate([[], *(self.margin(self.edited(rows[own], values[:, own])) for own in pieces)])


def _nearest(edits: Edits, share: float) -> np.ndarray:
    """Select the places of the `share` of those still rejected who are nearest to the cutoff."""
    left = np.flatnonzero(~edits.flipped)
    return left[edits.margins[left].argsort(kind="stable")[: max(_FEW, round(share * len(left)))]]
