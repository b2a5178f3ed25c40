"""Each column before and after people have seen the model, in its own units."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchperf.storage.text import figure
from torchperf.tables.features.columns import Numeric
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.pages import charts

_MOST_CHARTS = 30  # the columns that changed least are given in figures alone
_MOST_CATEGORIES = 8


class Card(NamedTuple):
    name: str
    verdict: str  # gamed, shifted, or nothing
    chart: str  # SVG
    lines: list[tuple[str, ...]]  # a label, its figure before, and its figure after


def cards(
    rules: Preprocessing, samples: list[Tensor], gamed: Collection[str], shifted: Collection[str]
) -> list[Card]:
    """Of up to two samples. The gamed come first, then the shifted, and then those that have changed most."""
    if not (samples and rules.columns):
        return []
    change = ((samples[-1].mean(0) - samples[0].mean(0)) / samples[0].std(0).clamp_min(1e-6)).abs()
    features = rules.features

    def verdict(indices: list[int]) -> str:
        names = {features[index] for index in indices}
        return "gamed" if names & {*gamed} else "shifted" if names & {*shifted} else ""

    def rank(place: tuple[object, list[int], list[int]]) -> tuple[int, float]:
        indices = place[1] + place[2]
        return ["gamed", "shifted", ""].index(verdict(indices)), -float(change[indices].max())

    found = []
    for order, (column, own, indicators) in enumerate(sorted(rules.places, key=rank)):
        chart = ""
        if isinstance(column, Numeric):
            amounts = [x[x[:, indicators].sum(1) == 0, own[0]].numpy() for x in samples]
            chart = charts.histogram(column, amounts) if order < _MOST_CHARTS else ""
            labels = [*(f"code {code}" for code in column.codes), *["missing"] * column.has_gaps]
            lines = _averages(column, amounts) + _shares(labels, [x[:, indicators] for x in samples])
        else:
            shown = sorted(np.argsort(-samples[0][:, own].mean(0).numpy())[:_MOST_CATEGORIES].tolist())
            lines = _shares([column.categories[i] for i in shown], [x[:, own][:, shown] for x in samples])
            rest = [1 - x[:, own][:, shown].sum(1, keepdim=True) for x in samples]
            lines += _shares(["(other or missing)"], rest) * any(each.any() for each in rest)
        found.append(Card(column.name, verdict(own + indicators), chart, lines))
    return found


def _averages(column: Numeric, amounts: list[np.ndarray]) -> list[tuple[str, ...]]:
    def shown(value: float) -> str:
        return figure(0.0 if abs(value) < 1e-5 * column.scale else value)  # float32 blurs a zero

    values = [column.in_own_units(own) for own in amounts]
    return [
        (name, *(shown(float(average(own))) if len(own) else "" for own in values))
        for name, average in (("median", np.median), ("mean", np.mean))
    ]


def _shares(labels: list[str], indicators: list[Tensor]) -> list[tuple[str, ...]]:
    return [
        (label, *(f"{float(x[:, index].mean()):.1%}" for x in indicators))
        for index, label in enumerate(labels)
    ]
