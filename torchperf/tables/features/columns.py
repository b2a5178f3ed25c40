"""How one column becomes features. The rule is fitted once, and then applied to every later table."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchperf.tables.features.anonymity import coarse, shared
from torchperf.tables.features.codes import codes_outside
from torchperf.tables.features.kinds import people_in
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.cells import (
    canonical,
    category_key,
    fold,
    for_column,
    numbers_among,
    spelled,
    with_synonyms,
)
from torchperf.tables.io.table import Table

FARTHEST = 1e6  # standard deviations, at which a value is clipped
_SKEWED = 2.0
_STRANGE = 5.0  # standard deviations from the history


@dataclass(frozen=True)
class Numeric:
    """One feature for the amount: a signed log1p if that mends a skew, then standardised.

    A gap or a special code has the median there, and sets an indicator of its own. An amount that lies
    beyond the first table's by more than their range counts as the nearest of them.
    """

    name: str
    median: float
    log: bool
    mean: float
    scale: float
    percent: bool = False  # whether it was written with percent signs
    unit: str = ""  # the word that may follow each number
    codes: list[str] = field(default_factory=list)
    has_gaps: bool = False  # whether the first table had any, so that they have an indicator
    ends: Sequence[float] = ()  # its least and greatest amount, rounded inwards; not kept up to format 4

    @classmethod
    def fit(cls, name: str, amounts: np.ndarray, always_log: bool) -> "Numeric":
        """Fit the median, transform and scaling of a column's `amounts`, which are NaN at gaps and codes."""
        known = amounts[~np.isnan(amounts)]
        helps = len(np.unique(known)) > 2 and _skew(known) > max(_SKEWED, _skew(_signed_log(known)))
        low, median, high = np.quantile(known, [0.25, 0.5, 0.75])
        unscaled = cls(name, coarse(median, (high - low) / 10), always_log or helps, 0.0, 1.0)
        raw = unscaled.standardised(amounts)
        return replace(unscaled, mean=float(raw.mean()), scale=float(raw.std()) or 1.0)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest amount that are taken as they are."""
        low, high = self.ends
        return 2 * low - high, 2 * high - low

    @property
    def words(self) -> list[str]:
        """The cells that it knows by name."""
        return self.codes

    @property
    def features(self) -> list[str]:
        return [self.name]

    @property
    def indicators(self) -> list[str]:
        codes = [f"{self.name}={code}" for code in self.codes]
        return [*codes, f"{self.name} is missing"] if self.has_gaps else codes

    def encode(self, table: Table, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
        """Give (rows, 1 + indicators) features, not yet clipped to the `limits`, and notes for the user."""
        values, coded = read_amounts(table, self.name, na, self.codes, self.unit)
        gaps, notes = np.isnan(values) & ~coded.any(1), []
        if gaps.all() and len(gaps) > 1 and self.has_gaps:
            notes.append("it is empty in every row")
        if gaps.any() and not self.has_gaps:
            notes.append(f"{gaps.sum():,} missing values filled with the median, {self.median:g}")
        if (factor := self._rescaling(values, table.numerals(self.name, self.unit).is_percentage)) != 1:
            notes.append(f"multiplied by {factor:g}, to agree with how its percentages were first written")
        x = self.standardised(values := factor * values)
        if len(x) >= 10 and abs(np.median(x)) > _STRANGE:
            typical = f"about {np.nanmedian(values):.2g}, where it was {self.median:g}"
            notes.append(f"its median is {typical}. Is it in other units, or read with the wrong --decimal?")
        if self.ends and (far := ((values < self.limits[0]) | (values > self.limits[1])).sum()):
            seen = "{:g} to {:g}".format(*self.ends)
            which = "1 value lies" if far == 1 else f"{far:,} values lie"
            notes.append(f"{which} far beyond the first table's {seen}; the nearer end is used")
        indicators = [coded, gaps] if self.has_gaps else [coded]
        return np.column_stack([x.clip(-FARTHEST, FARTHEST), *indicators]), notes

    def new_codes(self, table: Table, na: Collection[str]) -> list[str]:
        """Find the values of a later table that look like codes, and are nevertheless read as amounts."""
        low, high = self.ends or self.in_own_units(np.array([-_STRANGE, _STRANGE]))
        amounts = read_amounts(table, self.name, na, self.codes, self.unit)[0]
        return [*map(spelled, codes_outside(amounts, low, high))]

    def standardised(self, values: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(values), self.median, values)
        return ((_signed_log(values) if self.log else values) - self.mean) / self.scale

    def in_own_units(self, feature: np.ndarray) -> np.ndarray:
        values = feature.astype(float) * self.scale + self.mean
        return np.sign(values) * np.expm1(np.abs(values).clip(max=200)) if self.log else values

    def _rescaling(self, values: np.ndarray, percent: bool) -> float:
        """Find the factor that undoes a change in how percentages are written, as from 12% to 0.12."""
        if percent == self.percent or not np.nansum(np.abs(values)):
            return 1.0
        then = float(np.abs(self.in_own_units(np.array([-1.0, 1.0]))).mean())
        ratio, factor = then / float(np.nanmean(np.abs(values))), 100.0 if self.percent else 0.01
        return factor if abs(math.log(ratio / factor)) < abs(math.log(ratio)) else 1.0


@dataclass(frozen=True)
class Categorical:
    """One indicator per category. A missing, rare or unseen category sets none of them."""

    name: str
    categories: list[str]
    spellings: dict[str, int] = field(default_factory=dict)  # others that the first table had for them

    @property
    def words(self) -> list[str]:
        return self.categories

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories]

    @property
    def indicators(self) -> list[str]:
        return []

    def encode(self, table: Table, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
        """Encode the column as (rows, categories) one-hot indicators, and give notes for the user."""
        cells, known = table.cells(self.name), with_synonyms(self.categories)
        loose = {category_key(each): index for each, index in known.items()}
        # Releases up to 0.6 learned text that a file did not mark as such in the form b'rent'.
        unmarked = {re.sub(r"^b'(.*)'$", r"\1", each): index for each, index in known.items()}
        known = unmarked | self.spellings | loose | known
        text = cells.text(na, kept=self.categories)
        codes = text.map(known).astype(float).fillna(canonical(text).map(known).astype(float))
        unknown, notes = cells.counts(text.where(codes.isna())), []
        if len(table) > 1 and text.isna().all():
            notes.append("it is empty in every row")
        if len(unknown):
            new = shared(cells.row_by_row(text.where(codes.isna())), people_in(table))
            listed = ": " + ", ".join(repr(name[:40]) for name in new[:3]) if len(new) else ""
            notes.append(f"{unknown.sum():,} rows set no indicator, as their category is rare or new{listed}")
        return cells.per_row(codes.to_numpy(), np.nan)[:, None] == np.arange(len(self.categories)), notes


def stated_codes(roles: Roles, name: str) -> list[str]:
    """List the special codes that --code gives a column, each in one spelling."""
    given = for_column(roles.code, name)
    return [*dict.fromkeys(spelled(n[0]) if (n := numbers_among([code])) else fold(code) for code in given)]


def read_amounts(
    table: Table, name: str, na: Collection[str], codes: Sequence[str], unit: str
) -> tuple[np.ndarray, np.ndarray]:
    """Read the (rows,) numbers, NaN at gaps and codes, and a (rows, codes) mask of each row's code."""
    values = table.numbers(name, [*na, *(code for code in codes if not numbers_among([code]))], unit)
    coded, cells = np.zeros((len(table), len(codes)), bool), table.cells(name)
    for index, code in enumerate(codes):
        if number := numbers_among([code]):
            coded[:, index] = cells.are_among(values, number)
        else:
            coded[:, index] = cells.per_row((cells.folded == code).to_numpy(dtype=bool), False)
    return np.where(coded.any(1), np.nan, values), coded


def _signed_log(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.log1p(np.abs(values))


def _skew(values: np.ndarray) -> float:
    return abs(float((((values - values.mean()) / (values.std() or 1.0)) ** 3).mean()))
