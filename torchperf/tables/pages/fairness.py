"""How each group of people fares: who is accepted, who is misjudged, and what acceptance costs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchperf.evaluation import Predictor, Score, get_theta
from torchperf.losses import SquaredError
from torchperf.responses.rows import minimised
from torchperf.responses.stages.legal import LegalValues
from torchperf.storage.text import figure
from torchperf.tables.features.groups import members
from torchperf.tables.io.cells import fold
from torchperf.tables.pages.estimates import Estimate, mean_of, share_of
from torchperf.tables.pages.evidence import Evidence, People, Scored

_MOST_GROUPS, _BANDS = 12, 4  # beyond which the rarest are pooled, or numbers are cut at their quartiles
_STRIDE, _STRIDES = 0.05, 120  # of the way to acceptance, in standard deviations of the easiest column
_MOST_ROWS = 20_000  # whose way is followed
_UNKNOWN, _OTHERS = "(not known)", "(all others)"


class Standing(NamedTuple):
    name: str
    rows: int
    accepted: Estimate | None
    wrongly_rejected: Estimate | None  # of the deserving
    wrongly_accepted: Estimate | None  # of the others
    mistaken: Estimate | None  # of the accepted
    effort: Estimate | None  # of the deserving, where acceptance is within reach
    out_of_reach: Estimate | None


@dataclass(frozen=True)
class Comparison:
    column: str
    groups: list[Standing]
    unit: str  # what an effort of 1 is

    @property
    def gaps(self) -> list[str]:
        """A sentence for each figure in which two groups' intervals do not overlap."""
        wording = {"accepted": "are accepted", "wrongly_rejected": "of the deserving are rejected"}
        lines = []
        for key in ("accepted", "wrongly_rejected", "effort"):
            known = [
                (own, each.name)
                for each in self.groups
                if (own := getattr(each, key)) and each.name != _UNKNOWN
            ]
            if len(known) < 2:
                continue
            (low, least), (high, most) = (
                min(known, key=lambda e: e[0].high),
                max(known, key=lambda e: e[0].low),
            )
            if high.low > low.high and key == "effort":
                lines.append(
                    f"the deserving need an effort of {high.value:.2f} in {most!r}, and {low.value:.2f} in "
                    f"{least!r}"
                )
            elif high.low > low.high:
                lines.append(f"{high.value:.0%} {wording[key]} in {most!r}, and {low.value:.0%} in {least!r}")
        return lines


def compare(evidence: Evidence, column: str, judged: Scored, unmoved: People) -> Comparison:
    """Rates are those of the `judged`. Effort is that of people who have yet to respond to the model."""
    unmoved_values = members(unmoved.groups, column, len(unmoved.y))
    names = _named(np.concatenate([judged.members(column), unmoved_values]))
    deserving = np.flatnonzero(evidence.deserves(unmoved.y.numpy()))[-_MOST_ROWS:]
    mobility, unit = _mobility(evidence)
    x, model = unmoved.x[deserving], evidence.model
    score = minimised(Predictor(loss := SquaredError(model.network)).score(get_theta(loss)), evidence.wants)
    target = evidence.threshold * (1 if evidence.wants == "low" else -1)
    spent = (
        efforts(score, x, mobility * model.preprocessing.has_amounts(x), target, evidence.limits)
        if len(x)
        else np.empty(0)
    )
    accepted, deserves, weights = (
        evidence.is_accepted(judged.scores),
        evidence.deserves(judged.y),
        judged.weights,
    )
    two_sided, groups = weights * (not judged.is_one_sided), []
    for name in sorted(set(names), key=lambda name: (name in (_UNKNOWN, _OTHERS), _order(name))):
        rows, own = names[: len(accepted)] == name, spent[names[len(accepted) :][deserving] == name]
        groups.append(
            Standing(
                name,
                int(rows.sum()),
                share_of(accepted, 1.0 * rows),
                share_of(~accepted, two_sided * rows * deserves),
                share_of(accepted, two_sided * rows * ~deserves),
                share_of(~deserves, weights * rows * accepted),
                mean_of(own[np.isfinite(own)], least=0.0),
                share_of(np.isinf(own), np.ones(len(own))),
            )
        )
    return Comparison(column, groups, unit)


@torch.no_grad()
def efforts(
    score: Score, origin: Tensor, mobility: Tensor, target: float, limits: LegalValues | None = None
) -> np.ndarray:
    """(n,) √Σ δ² / mobility of a steepest descent δ to the target score; infinite if it never gets there.

    This is the social burden of Milli et al. (2019). Under a linear model the move is the shortest one.
    """

    def allowed(rows: Tensor) -> Tensor:
        return limits(origin, rows) if limits else rows

    x, (value, gradient) = origin, score.with_gradient(origin)
    spent = torch.where(value <= target, 0.0, torch.inf)
    for _ in range(_STRIDES):
        free = mobility * (allowed(x - _STRIDE * gradient.sign()) != x)
        steepness = (free * gradient.square()).sum(1, keepdim=True).sqrt().clamp_min(1e-20)
        reached, slope = score.with_gradient(ahead := allowed(x - _STRIDE * free * gradient / steepness))
        end = x.lerp(ahead, ((value - target) / (value - reached).clamp_min(1e-20)).clamp(0, 1)[:, None])
        length = ((end - origin).square() / mobility.clamp_min(1e-20)).sum(1).sqrt()
        spent = torch.where(spent.isinf() & (reached <= target), length, spent)
        x, value, gradient = ahead, reached, slope
    return spent.double().numpy()


def _mobility(evidence: Evidence) -> tuple[Tensor, str]:
    """As learned, with 1 for the easiest column. Until gaming is seen, all movable columns are alike."""
    rules = evidence.model.preprocessing
    mobility = torch.zeros(len(rules.features))
    for each in (each for each in evidence.gamed if rules.features.index(each.feature) in rules.numeric):
        index = rules.features.index(each.feature)
        mobility[index] = max(float(mobility[index]), each.mobility)
    if not mobility.any():
        mobility[evidence.movable] = 1.0
        return (
            mobility,
            "moving any one movable column by its standard deviation, as no costs have been learned",
        )
    column = rules.numeric[int(mobility.argmax())]
    typical = column.standardised(np.array([column.median]))
    size = figure(float(np.ptp(column.in_own_units(typical + np.array([-0.5, 0.5])))))
    return (
        mobility / mobility.max(),
        f"changing {column.name} by about {size}, or other gamed columns at the same cost",
    )


def _named(values: np.ndarray) -> np.ndarray:
    """Each one's group. Spellings that differ only in case are one."""
    text = pd.Series(values, dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    if (numbers.notna() == (text != "")).all() and numbers.nunique() > _MOST_GROUPS:
        ends = numbers.groupby(pd.qcut(numbers, _BANDS, duplicates="drop"), observed=True)
        low, high = (ends.transform(end).map(figure, na_action="ignore") for end in ("min", "max"))
        return (low + " to " + high).fillna(_UNKNOWN).to_numpy(dtype=object)
    keys = numbers.map(repr).where(numbers.notna(), text.map({each: fold(each) for each in set(values)}))
    text = text.groupby(keys).transform("first").replace("", _UNKNOWN)
    common = text.value_counts().index[:_MOST_GROUPS]
    return text.where(text.isin(common), _OTHERS).to_numpy(dtype=object)


def _order(name: str) -> tuple[float, str]:
    try:
        return float(name.partition(" to ")[0].replace(",", "")), name
    except ValueError:
        return np.inf, name
