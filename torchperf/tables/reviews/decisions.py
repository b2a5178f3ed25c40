"""How scores become decisions, and how good those are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from torchperf.errors import InputError, real_number
from torchperf.responses.rows import Preference, check_preference, sign_of
from torchperf.tables.features.labels import TargetColumn
from torchperf.tables.features.logs import are_chances, without_placeholders
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.cells import NO, YES
from torchperf.tables.io.table import Table

_SUREST = 1e-6  # a probability nearer than this to 0 or 1 counts as this near
_CLEAR_TREND = 2.0  # standard errors


@dataclass(frozen=True)
class Losses:
    """The losses of some decisions. The loss and cost are per row with an outcome, or None with none."""

    accepted: float
    brier: float | None
    cost: float | None


class Rule(NamedTuple):
    """A decision rule. A score at the cutoff is accepted, to the precision of a sum in float32."""

    cutoff: float
    wants: Preference
    policy: Policy = Policy()
    are_chances: bool = True  # or else points, on any scale

    @classmethod
    def on(cls, scores: np.ndarray, cutoff: float, wants: Preference) -> "Rule":
        """Refuse a cutoff that cannot be on the scale of these scores."""
        rule = cls(real_number("The cutoff", cutoff), check_preference(wants))
        low, high = np.nanmin(scores), np.nanmax(scores)
        rule = rule._replace(are_chances=0 < rule.cutoff < 1 and are_chances(scores))
        if not (rule.are_chances or low <= rule.cutoff <= high):
            raise InputError(
                f"The cutoff {cutoff:g} is outside the scores, which go from {low:g} to {high:g}. Give it "
                "on their scale."
            )
        return rule

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """Compute by how much each score is rejected. At most 0 is accepted."""
        is_level = np.isclose(scores, self.cutoff, rtol=1e-6, atol=0)
        return np.where(is_level, 0.0, (scores - self.cutoff) * sign_of(self.wants))

    def smooth_margins(self, scores: np.ndarray) -> np.ndarray:
        """Compute the margins, in log-odds for probabilities, where their density is smoother."""
        margins = self.margins(scores)
        return (
            np.sign(margins) * abs(log_odds(scores) - log_odds(self.cutoff)) if self.are_chances else margins
        )

    def scores(self, margins: np.ndarray) -> np.ndarray:
        return self.cutoff + margins * sign_of(self.wants)

    def costs(self, margins: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Compute the cost of each decision, where high scores go with label 1. It is NaN where y is."""
        false_positive, false_negative = self.policy.costs
        return np.where((margins > 0) == (self.wants == "low"), false_positive * (1 - y), false_negative * y)

    def losses(self, margins: np.ndarray, y: np.ndarray) -> Losses:
        accepted = float((margins <= 0).mean())
        if np.isnan(y).all():
            return Losses(accepted, None, None)
        brier = float(np.nanmean(np.square(self.scores(margins) - y))) if self.are_chances else None
        return Losses(accepted, brier, float(np.nanmean(self.costs(margins, y))))


def log_odds(chances: Any) -> np.ndarray:
    return logit(np.clip(chances, _SUREST, 1 - _SUREST))


def trend(x: np.ndarray, y: np.ndarray) -> float:
    """Give the rank correlation of the pairs without NaN, in standard errors."""
    ranks = pd.DataFrame({"x": x, "y": y}).dropna().rank()
    return float(np.nan_to_num(ranks.corr().to_numpy()[0, 1]) * len(ranks) ** 0.5)


def outcomes_of(
    table: Table, target: str, scores: np.ndarray, rule: Rule, roles: Roles, scored: Sequence[str] = ()
) -> tuple[Table, TargetColumn, np.ndarray]:
    """Give the table without any placeholders for the outcomes of the rejected, and its labels.

    Of two classes, label 1 is the one that is stated, or that the model says is `scored`, or that high scores
    go with. A model's 0 and 1 do not say, since it may have been trained on the opposite question.
    """
    outcome = TargetColumn.fit(table, table.find(target), roles, None)[0]
    if outcome.task == "multiclass":
        raise InputError(
            f"{target!r} has more than two classes. List those that a high score predicts in --positive."
        )
    y, margins = outcome.read(table, roles.na)[0], rule.margins(scores)
    if outcome.classes:
        table = without_placeholders(table, outcome.name, y, margins)
        y = outcome.read(table, roles.na)[0]
    if not outcome.classes or roles.positive:
        return table, outcome, y
    if named := {*scored} & {*outcome.classes} - YES - NO:
        is_reversed = outcome.classes[0] in named
    else:
        accepted = margins <= 0  # whose outcomes are the surest
        is_reversed = trend(scores, y) < -_CLEAR_TREND and trend(scores[accepted], y[accepted]) < _CLEAR_TREND
    if is_reversed:
        return table, replace(outcome, classes=outcome.classes[::-1]), 1 - y
    return table, outcome, y
