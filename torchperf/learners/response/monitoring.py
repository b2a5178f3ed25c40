"""Watching the deployed model, between the times at which the learner learns."""

from collections.abc import Sequence

from torch import Tensor

from torchperf.learners.response.feedback import Part
from torchperf.learners.response.judging import Judge
from torchperf.learners.trials import CLEARLY, clearly_better
from torchperf.responses.logs.log import SORTED_ROWS, Entry
from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.logs.selection import labelled
from torchperf.responses.loss import PerformativeLoss
from torchperf.responses.risk.people import Candidates, per_person


def contradiction(
    judge: Judge, held: Sequence[Part], parts: Sequence[Part], loss_range: tuple[float, float]
) -> str | None:
    """Say why the deployed model's rows should end its hold, if they should.

    Of the parts that are `held`, the latest one, two and four are looked at, and then all. Then the model is
    compared with the earlier ones, on all `parts`.
    """
    estimate, _, upper = judge.gamed.estimator.interval(judge.assessed(theta := held[0].theta), loss_range)
    promise = Promise(judge.gamed, judge.model(theta), float(upper - estimate), judge.log.labels)
    sizes = sorted({min(size, len(held)) for size in (1, 2, 4, len(held))})
    entries = (judge.log.with_selection(judge.feedback.entry(held[-size:])) for size in sizes)
    if breach := next(filter(None, map(promise.breach, entries)), None):
        return breach
    is_worse = clearly_better(judge.trials(parts)) is not None
    return "its loss is clearly above that of an earlier model" if is_worse else None


class Promise:
    """What the fitted response expects of the rows under one model, whose risk may be a `margin` higher."""

    def __init__(
        self, gamed: PerformativeLoss, model: Candidates, margin: float, labels: list[float]
    ) -> None:
        people, self._model, self._margin = gamed.fitted.people, model, margin
        people = people.take(slice(None, None, 1 + people.size // SORTED_ROWS))
        self._scores, self._y = gamed.response.scores(model.score, people), people.z[1]
        self._totals = gamed.response.totals(model, people, None)[:, 0]
        self._labels = (
            []
            if gamed.fitted.report().effects or not people.importance.allclose(self._totals[1])
            else labels[1:]
        )

    def breach(self, entry: Entry) -> str | None:
        """Say what the rows of an entry clearly contradict, if anything."""
        z, chances = labelled(entry.some(SORTED_ROWS).z), entry.selection.chance(self._scores)
        if (rows := len(z[0])) < FEWEST_ROWS or not chances.any():
            return None
        losses = self._model.losses(z)[0]
        limit = float(per_person(self._totals * chances).mean()) + self._margin
        if losses.mean() - (CLEARLY - 1) * losses.std() / rows**0.5 > limit:
            return f"its loss is {float(losses.mean()):.4f}, where at most {limit:.4f} was promised"
        weights = self._totals[1] * chances
        size = weights.sum().square() / weights.square().sum()
        for label in self._labels:
            expected, overall = (_share(self._y, label, each) for each in (weights, self._totals[1]))
            share = _share(z[1], label, 1 + 0 * losses)
            error = ((expected * (1 - expected) + 1 / rows) * (1 / rows + 1 / size)).sqrt()
            if (share - expected).abs() > (CLEARLY + 1) * error + (expected - overall).abs() / 4:
                return f"label {label:g} is {share:.1%} of its outcomes, where {expected:.1%} was expected"
        return None


def _share(y: Tensor, label: float, weights: Tensor) -> Tensor:
    return ((y.flatten() == label) * weights).sum() / weights.sum()
