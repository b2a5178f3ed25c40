"""What a learner has found out, in the table's own names and units."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample, take
from torchperf.evaluation import Predictor
from torchperf.learners.response.learner import ResponseLearner
from torchperf.responses import BestResponse
from torchperf.responses.logs.selection import labelled
from torchperf.responses.report import Report
from torchperf.tables.campaigns.folder.record import (
    Bands,
    Change,
    GamedColumn,
    Learned,
    Retraining,
    Risk,
    Shift,
)
from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.features.columns import Numeric

_NEGLIGIBLE = 0.01  # the share of the risk that a gain over retraining has to exceed, to be worth the trouble
_MISFIT = (
    "People do not move as the response model says, least of all in {!r}. So the learner leans on recent "
    "rows, its bounds are wider, and its account of the gaming is rough. Perhaps that column is not movable, "
    "or is now recorded differently, or other people now apply."
)
_STAYING = (
    "No model is yet known to keep to max_risk, so the deployed model with the lowest upper bound stays. "
    "More rows narrow the bounds."
)
_ACCEPTED_ONLY = (
    "The last rows end at one score, and about {:.0%} of applicants would lie beyond it, so they are taken "
    "to be the accepted only. The others' risk cannot be identified from them, and rests on the history. "
    "Tell every applicant, with no outcome for the rejected, and pass --partial-labels."
)
_NEVER_SEEN = (
    "The rejected have no outcomes, so the risk cannot be identified from these rows alone. Its bounds take "
    "such people to fare as they did in the history and under earlier models."
)


@torch.no_grad()
def findings_of(
    learner: ResponseLearner, learning: Learning, number: int, z: Sample | None
) -> tuple[Learned, Tensor]:
    """Give what the learner has just learned, and the model that it recommends. `z` are the latest rows."""
    metrics, history, recommended = learner.metrics(), learning.history, learner.best()
    best, deployed = _risk_of(learner, recommended), learning.theta(number)
    metrics |= {f"recommended/{name}": value for name, value in best}
    z = z or take(history, slice(0))
    metrics["rows/in_deployment"], shifts = len(z[0]), {}
    present = [learning.preprocessing.has_amounts(x) for x in (history[0], z[0])]
    for index, column in learning.preprocessing.numeric.items():
        amounts = [x[has[:, index], index] for x, has in zip((history[0], z[0]), present, strict=True)]
        if len(amounts[1]) == 0 or (len(amounts[1]) > 1 and _is_filled(column, amounts[1])):
            continue
        before, now = (float(column.in_own_units(own.numpy()).mean()) for own in amounts)
        shifts[column.name] = Shift(history=before, latest=now)
        metrics[f"shift_in_own_units/feature_{index}"] = now - before
        metrics[f"shift_in_deviations/feature_{index}"] = float(amounts[1].mean() - amounts[0].mean())
    features = learning.preprocessing.features
    report = learner.report([str(index) for index in range(len(features))])  # as names may coincide
    misfit = [] if report.unexplained is None else [_MISFIT.format(features[int(report.unexplained)])]
    gamed = _gamed(report, learner.response(), learning, deployed, labelled(history))
    changed = sorted(map(int, {*report.shifted, *(finding.name for finding in report.gamed)}))
    for index in (index for index in changed if index not in learning.preprocessing.numeric):
        shifts[features[index]] = Shift(
            history=float(history[0][:, index].mean()), latest=float(z[0][:, index].mean())
        )
    unseen = [_NEVER_SEEN] if report.unidentified else []
    unseen = [_ACCEPTED_ONLY.format(report.missing)] if report.missing else unseen
    then, now = (shares[-1] for shares in report.label_shares or [(0.0, 0.0)] * 2)
    is_binary = learning.preprocessing.outcome.task == "binary"
    findings = Learned(
        recommended=best,
        change=_change(learner, recommended, number),
        retraining=_retraining(learner, recommended, best),
        guarantee=str(learner.guarantee),
        gamed=gamed,
        shifts=shifts,
        warnings=[*unseen, *misfit, *report.consequences, *([_STAYING] if learner.staying else [])],
        metrics={tag: value for tag, value in metrics.items() if math.isfinite(value)},
        share=report.share,
        evidence=report.evidence,
        shows_gaming=bool(report.signs and report.signs.show_gaming),
        pile_up=report.pile_up if is_binary else None,
        manner=(report.manner if is_binary else report.conduct) if report.share else None,
        scores=Bands(**vars(report.scores)) if is_binary and report.scores else None,
        shifted=[features[int(name)] for name in report.shifted],
        label_share=Shift(history=then, latest=now) if report.label_shares else None,
    )
    return findings, recommended


def expectation(learner: ResponseLearner, learning: Learning, theta: Tensor) -> tuple[Risk, Change | None]:
    """Forecast a model that is about to go out. If it was just recommended, its figures are at hand."""
    record = learning.record
    found = record.journal[-1].findings if record.journal else None
    if found and found.change and theta.equal(learning.recommended):
        return found.recommended, found.change
    last = record.batches()[-1].deployment if record.batches() else None
    return _risk_of(learner, theta), _change(learner, theta, last) if last else None


def _is_filled(column: Numeric, amounts: Tensor) -> bool:
    """Tell whether all are the median that stands in for a gap."""
    return bool((amounts == float(column.standardised(np.array([np.nan]))[0])).all())


def _risk_of(learner: ResponseLearner, theta: Tensor) -> Risk:
    return _risk(*map(float, learner.estimate(theta[None])))


def _change(learner: ResponseLearner, theta: Tensor, last: int) -> Change:
    """Compare a model with that of the `last` deployment that was learned from."""
    *difference, decisions = learner.compare(theta)
    return Change(against=last, difference=_risk(*difference), decisions=decisions)


def _risk(*figures: float | None) -> Risk:
    return Risk.model_validate(dict(zip(Risk.model_fields, figures, strict=True)))


def _retraining(learner: ResponseLearner, theta: Tensor, risk: Risk) -> Retraining:
    """Compare a model with a plain refit. The status overrules "as good" if anything else shows gaming."""
    if not learner.report().share:
        return Retraining(verdict="as good")
    difference = _risk(*learner.compare(theta, learner.retrained())[:3])
    if -difference.estimate < _NEGLIGIBLE * abs(risk.estimate):
        return Retraining(verdict="as good", difference=difference)
    return Retraining(verdict="worse" if difference.upper < 0 else "unknown", difference=difference)


def _gamed(
    report: Report, response: nn.Module, learning: Learning, deployed: Tensor, history: Sample
) -> list[GamedColumn]:
    """Describe each gamed column by how the history's rows would respond to the `deployed` model."""
    rules, (x, y) = learning.preprocessing, subsample(history, 8192, stream(0, "moves"))
    assert isinstance(response, BestResponse)
    moved = response.move(x, y, Predictor(learning.blueprint.loss).score(deployed))
    found = []
    for each in report.gamed:
        name, by, move, size = rules.gamed(each, x, moved, y)
        found.append(
            GamedColumn(column=name, by=by, move=move or 0.0, mobility=size, low=each.low, high=each.high)
        )
    return found
