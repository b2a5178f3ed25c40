"""How one column becomes features. The rule is fitted once, and then applied to every later table."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from torchperf.tables.cells import canonical, with_synonyms
from torchperf.tables.table import Table

_SKEWED = 2.0


@dataclass(frozen=True)
class Numeric:
    """One feature: gaps filled with the median, then a signed log1p if skewed, then standardised."""

    name: str
    median: float
    log: bool
    mean: float
    scale: float
    percent: bool = False  # whether it was written with percent signs

    @classmethod
    def fit(cls, name: str, values: np.ndarray, always_log: bool, percent: bool) -> "Numeric":
        known = values[~np.isnan(values)]
        skew = abs(float((((known - known.mean()) / (known.std() or 1.0)) ** 3).mean()))
        log = always_log or (skew > _SKEWED and len(np.unique(known)) > 2)
        unscaled = cls(name, float(np.median(known)), log, 0.0, 1.0, percent)
        raw = unscaled.standardised(values)
        return replace(unscaled, mean=float(raw.mean()), scale=float(raw.std()) or 1.0)

    @property
    def features(self) -> list[str]:
        return [self.name]

    def encode(self, table: Table, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
        """(rows, 1), and what the user should know."""
        values, notes = table.numbers(self.name, na), []
        if missing := int(np.isnan(values).sum()):
            notes.append(f"{missing:,} missing values filled with the median, {self.median:g}")
        if (factor := self._rescaling(values, table.numerals(self.name).is_percentage)) != 1:
            notes.append(f"multiplied by {factor:g}, to agree with how its percentages were first written")
        x = self.standardised(factor * values)
        if len(x) >= 10 and abs(np.median(x)) > 5:
            typical = f"{factor * np.nanmedian(values):g}, where it was {self.median:g}"
            notes.append(f"its median is {typical}. Is it in other units, or read with the wrong --decimal?")
        return x.clip(-1e6, 1e6)[:, None], notes

    def standardised(self, values: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(values), self.median, values)
        return ((np.sign(values) * np.log1p(np.abs(values)) if self.log else values) - self.mean) / self.scale

    def in_own_units(self, feature: np.ndarray) -> np.ndarray:
        values = feature.astype(float) * self.scale + self.mean
        return np.sign(values) * np.expm1(np.abs(values).clip(max=200)) if self.log else values

    def _rescaling(self, values: np.ndarray, percent: bool) -> float:
        """12% may come back as 12 or as 0.12. A factor of 100 is too large to mistake for a shift."""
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

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories]

    def encode(self, table: Table, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
        """(rows, categories), and what the user should know."""
        cells, known = table.cells(self.name), with_synonyms(self.categories)
        known = {category.removesuffix(".0"): index for category, index in known.items()} | known
        text = cells.text(na)
        codes = text.map(known).astype(float).fillna(canonical(text).map(known).astype(float))
        unknown, notes = cells.counts(text.where(codes.isna())), []
        if len(unknown):
            listed = ", ".join(repr(name[:40]) for name in unknown.index[:3]) + ", ..." * (len(unknown) > 3)
            notes.append(
                f"{unknown.sum():,} rows set no indicator, as their category is rare or new: {listed}"
            )
        return cells.per_row(codes.to_numpy(), np.nan)[:, None] == np.arange(len(self.categories)), notes
