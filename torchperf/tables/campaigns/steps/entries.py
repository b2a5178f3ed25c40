"""From something that the learner is told to an entry of the journal."""

import time
import warnings
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchperf.core.samples import Sample, concatenate
from torchperf.errors import FeedbackWarning, MisfitWarning, SafetyWarning
from torchperf.evaluation import with_theta
from torchperf.evaluation.predictor import log_odds
from torchperf.learners.response.learner import ResponseLearner
from torchperf.responses.rows import Preference, sign_of
from torchperf.tables.campaigns.folder.record import Telling
from torchperf.tables.campaigns.status import set_aside
from torchperf.tables.campaigns.steps.findings import findings_of
from torchperf.tables.campaigns.steps.learning import Learning, save
from torchperf.tables.campaigns.steps.observing import observed
from torchperf.tables.features.wishes import wish

_CLEARLY = 4.0  # standard errors by which the mean score has to move the unwanted way, for a second look
_TURNED = "The rows show that people want {}, so that is taken to be so from now on."
_TURNED_BACK = "The rows no longer show what people want, so it is again taken to be {}."


def entry_of(learning: Learning, act: Callable[[ResponseLearner], None], touched: Iterable[int]) -> Telling:
    """Let the learner `act`. That adds to what is known of the `touched` deployments."""
    record, loss = learning.record, learning.blueprint.loss
    cutoff, task = record.settings.policy.threshold, learning.preprocessing.outcome.task
    number = record.out.number if record.out else None
    owners = [*(each.deployment for each in record.batches()), number]

    learner, wants, notes = _acted(learning.load(), act), record.wants, []
    batches = learner.trusted_rows
    told = [(owner, z) for owner, z in zip(owners, batches, strict=False) if z]

    def rows_of(deployment: int | None) -> Sample:
        return concatenate([z for owner, z in told if owner == deployment])

    findings, recommended, trusted = None, learning.recommended, [owner for owner, _ in told]
    if not learner.is_holding:
        last = owners[len(batches) - 1] or 0
        z = rows_of(trusted[-1]) if trusted else None
        if z and last == trusted[-1] and (turned := _turned(learning, learner, act, learning.theta(last), z)):
            (learner, wants), rules = turned, learning.preprocessing
            note = _TURNED_BACK if wants == record.settings.wants else _TURNED
            notes = [note.format(wish(rules.target, rules.classes, wants))]
        findings, recommended = findings_of(learner, learning, last, z)
        findings.wants = None if wants == record.settings.wants else wants
    notes += [set_aside(learner.accident)] if learner.accident else []
    return Telling(
        deployment=number,
        steps=learner.elapsed - record.elapsed,
        notes=notes,
        time=time.time(),
        revision=record.revision + 1,
        state=save(learning.store, learner, recommended),
        observed={
            n: observed(with_theta(loss, learning.theta(n)), rows_of(n), wants, cutoff, task)
            for n in touched
            if n in trusted
        },
        findings=findings,
        breach=learner.breach,
        accident=learner.accident,
    )


def _acted(learner: ResponseLearner, act: Callable[[ResponseLearner], None]) -> ResponseLearner:
    with warnings.catch_warnings():  # the status repeats these, for as long as they hold
        for category in (MisfitWarning, SafetyWarning, FeedbackWarning):
            warnings.simplefilter("ignore", category)
        act(learner)
    return learner


@torch.no_grad()
def _turned(
    learning: Learning,
    learner: ResponseLearner,
    act: Callable[[ResponseLearner], None],
    theta: Tensor,
    z: Sample,
) -> tuple[ResponseLearner, Preference] | None:
    """Turn to the opposite wish, if only that explains the rows, or if a past turn has no support."""
    record, report = learning.record, learner.report()
    if record.wants_stated or (report.habits and report.fits):
        return None
    network, sign = learning.blueprint.network(theta), sign_of(record.wants)
    then, now = (sign * log_odds(network(x[: 2**16])) for x in (learning.history[0], z[0]))
    moved_away = now.mean() - then.mean() > _CLEARLY * then.std() * (1 / len(then) + 1 / len(now)) ** 0.5
    unsupported = record.wants != record.settings.wants and not report.habits
    if not (moved_away or unsupported):
        return None
    opposite: Preference = "high" if record.wants == "low" else "low"
    theirs = (other := _acted(learning.load(opposite), act)).report()
    return (other, opposite) if unsupported or (theirs.habits and theirs.fits) else None
