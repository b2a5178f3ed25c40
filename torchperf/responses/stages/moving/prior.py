"""The unknowns of a move, their priors, and where a fit of them may start."""

from typing import Any

import torch
from torch import Tensor

from torchperf.responses.rows import feature_mask
from torchperf.responses.stages.form import Prior, Survey, Switch, Unknown
from torchperf.responses.stages.habits import HABITS, Habits, habit_unknowns
from torchperf.responses.stages.legal import LegalValues

_COLUMN_COST = 0.5  # in nats, of finding that one more column moves


def move_prior(
    survey: Survey,
    movable: Tensor,
    legal: LegalValues,
    sign: int,
    guess: Tensor | None,
    habits: Habits,
) -> Prior:
    """Give the prior on each column's mobility, in its variances, on a factor for the pilot's mobility of all
    other columns, on each label's ease, and on the habits.

    Args:
        sign: 1 if people want a low score, and −1 otherwise.
        guess: a (labels, features) mobility from which to start, together with the `habits`.
    """
    variances = survey.spread.square()
    units = {j: feature_mask([j], survey.x) * variances for j in survey.columns if movable[j]}
    for group, patterns in legal.categories:  # whose levels share one price
        if [units.pop(j) for j in range(group.start, group.stop) if j in units]:
            units[group.start] = 0 * variances
            units[group.start][group] = (patterns.amax(0) - patterns.amin(0)).square() / survey.deviation
    is_other = sum(units.values(), 0 * variances) == 0
    basis = torch.stack([*units.values(), survey.pilot * movable * is_other])
    columns, others = [*units], max(1, len(survey.labels)) - 1
    size = max(1.0, float((survey.pilot * movable / variances.where(is_other, basis.sum(0))).max()) / 2)
    threshold = survey.cutoff - sign * survey.deviation / 20  # people are expected to stop just past it
    barred = {"lag": len(survey.later) < 2, "noise": not legal.categories}
    fitted = [name for name in HABITS if columns and not barred.get(name)]
    unknowns = [
        *(Unknown(Switch(f"mobility {j}", _COLUMN_COST), 2 * size, size, 0.0) for j in columns),
        Unknown(Switch("mobility", _COLUMN_COST), 1.0, 1.0, 0.0),
        *[Unknown(Switch("ease", 2 * _COLUMN_COST), 1.0, 0.0, -1.0, others)] * others,
        *habit_unknowns(survey.deviation, fitted),
        Unknown(None, survey.deviation / 5, threshold, guess=habits.threshold or threshold),
    ]
    starts = _starts(survey, units, guess, vars(habits))

    def values(coordinates: Tensor) -> Tensor:
        sizes, ease, habits = coordinates.split([len(basis), others, len(HABITS)], 1)
        ease = (1 + torch.cat([-ease.sum(1, keepdim=True), ease], 1)).relu()
        return torch.cat([(ease[..., None] * (sizes @ basis.to(sizes))[:, None]).flatten(1), habits], 1)

    return Prior(unknowns, values, starts)


def _starts(
    survey: Survey, units: dict[int, Tensor], guess: Tensor | None, habits: dict[str, float]
) -> list[dict[str, Any]]:
    """List where a fit may start: people who climb as the pilot says, who differ widely, who stop at the
    cutoff, and who are slow. A (labels, features) `guess` replaces all but the second, and later that too.
    """

    def start(mobility: Tensor) -> dict[str, Any]:
        sizes = {f"mobility {j}": float((mobility / unit)[unit > 0].mean()) for j, unit in units.items()}
        sizes = {name: size for name, size in sizes.items() if size}
        return sizes if sum(units.values(), 0 * mobility).all() else sizes | {"mobility": 1.0}

    climbers = start(survey.pilot)
    varied = climbers | {"idle": 0.3, "scatter": 0.5, "room": 0.6, "rumour": 0.3}
    if guess is not None and guess.any():
        known = start(guess.mean(0)) | {name: value for name, value in habits.items() if value}
        if len(guess) == len(survey.labels) and guess.diff(dim=0).any():
            known["ease"] = (guess.sum(1) / guess.sum(1).mean() - 1)[1:].numpy()
        return [known] if len(survey.later) > 2 else [known, varied]
    stoppers = start(4 * survey.pilot + survey.spread.square() / 10) | {"step": 1.0, "idle": 0.5}
    starts = [climbers, varied] if units else [climbers]
    if units and survey.labels in ([0, 1], []):
        starts.append(stoppers)
    if units and len(survey.later) > 1:
        starts.append(start(4 * survey.pilot) | {"lag": 0.6})
    return starts
