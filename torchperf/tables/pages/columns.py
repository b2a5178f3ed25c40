"""Each column before and after people have seen the model, in its own units."""

from collections.abc import Collection
from functools import partial

import numpy as np
from scipy.stats import iqr
from torch import Tensor

from torchperf.storage.text import figure
from torchperf.tables.features.anonymity import CROWD, coarse
from torchperf.tables.features.columns import Numeric
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.findings import Aside, Card, Cards, Grid, Section
from torchperf.tables.pages import charts

_MOST_CHARTS = 30  # the columns that changed least are given in figures alone
_MOST_CATEGORIES = 8


def columns_section(
    rules: Preprocessing,
    samples: list[Tensor],
    gamed: Collection[str],
    shifted: Collection[str],
    times: tuple[str, str],
) -> Section | None:
    """Build the section that shows each column in up to two samples, which the `times` describe."""
    if not (samples and rules.columns):
        return None
    after = f", and the blue line is {times[1]}" if samples[1:] else ""
    meaning = Aside(f"Grey is {times[0]}{after}. Values are in each column's own units.")
    cards = Cards(partial(_cards, rules, samples, gamed, shifted))
    return Section("columns", "Each column, before and after", [meaning, cards])


def _cards(
    rules: Preprocessing, samples: list[Tensor], gamed: Collection[str], shifted: Collection[str]
) -> list[Card]:
    """Build a card for each column: the gamed first, then the shifted, then those that have changed most."""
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
            labels = [f"code {code}" for code in column.codes] + (["missing"] if column.has_gaps else [])
            lines = _averages(column, amounts) + _shares(labels, [x[:, indicators] for x in samples])
        else:
            counts = samples[0][:, own].sum(0).numpy()  # an old model may know categories that few share
            shown = sorted(i for i in np.argsort(-counts)[:_MOST_CATEGORIES].tolist() if counts[i] >= CROWD)
            lines = _shares([column.categories[i] for i in shown], [x[:, own][:, shown] for x in samples])
            rest = [1 - x[:, own][:, shown].sum(1, keepdim=True) for x in samples]
            lines += _shares(["(other or missing)"], rest) if any(each.any() for each in rest) else []
        grid = Grid([("", "before", "after")[: 1 + len(samples)], *lines])
        found.append(Card(column.name, verdict(own + indicators), chart, grid))
    return found


def _averages(column: Numeric, amounts: list[np.ndarray]) -> list[tuple[str, ...]]:
    """Format each sample's median and mean. A median is one person's amount, so it is coarsely rounded."""
    values = [column.in_own_units(own) for own in amounts]
    medians = (
        figure(coarse(np.median(own), iqr(own) or own.std() or 1e-3) + 0.0) if len(own) else ""
        for own in values
    )
    means = (figure(coarse(own.mean(), 1e-4 * column.scale) + 0.0) if len(own) else "" for own in values)
    return [("median", *medians), ("mean", *means)]


def _shares(labels: list[str], indicators: list[Tensor]) -> list[tuple[str, ...]]:
    return [
        (label, *(f"{float(x[:, index].mean()):.1%}" for x in indicators))
        for index, label in enumerate(labels)
    ]
