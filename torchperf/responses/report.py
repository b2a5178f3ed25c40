"""What has been found out about the response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import torch

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.errors import InputError
from torchperf.responses.diagnosis import Change, diagnose
from torchperf.responses.fitting.changes import CHANGED
from torchperf.responses.fitting.log import CHECKED_ROWS, Log
from torchperf.responses.fitting.signs import signs_in
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.habits import Habits
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.pooling import Pooling
from torchperf.responses.sways.form import Leanings
from torchperf.responses.sways.modules import Participation
from torchperf.responses.sways.pooling import SwayedPooling
from torchperf.signs.verdict import Signs

_NOTICEABLE = 0.02  # in standard deviations, the shortest move that counts as gaming
_BAND = 0.25  # the width in the score of each band around the cutoff
_BANDS = 8  # on each side of it
_SOME_SIGN, _CLEAR_SIGN = 1.5, 2.8  # standard errors in a label's own rows: to be accused, and on those alone
_COUNTED_TWICE = math.sqrt(2)  # the fit takes a row's features and its score for independent
_MISSING_SHARE, _MISSING_ROWS = 0.03, 15  # the least that a batch has to lack, for that to be said
_CHANGES = {
    "labels": (
        "The features have stayed as they were, but the labels that go with them have changed.",
        "Outcome",
    ),
    "mix": (
        "The mix of people has changed, though those with the same label and score look as before.",
        "Participation",
    ),
}
_OR_ELSE = (
    " That is for labels of 0 and 1; others need a response of your own. If the model rather keeps people of "
    "one label away, which looks much the same, fit Participation()."
)
_WAYS = {
    "climb": "They climb the score as far as it pays.",
    "near": "They climb the score, but mostly those near or past rejection.",
    "rumour": "They know only the model's general direction.",
    "cutoff": "They move just past the cutoff, and no further.",
    "choice": "They try a few edits, and take the one that pays best.",
}


@dataclass(frozen=True)
class Finding:
    """One unknown with its interval: under `BestResponse`, the mobility of one feature for one label."""

    name: str
    label: float | None  # whose mobility this is; None if labels are not told apart
    estimate: float
    low: float
    high: float
    feature: int | None = None  # the column of x, if it is a mobility

    @property
    def gamed(self) -> bool:
        """Whether the interval excludes zero."""
        return self.low > 0 or self.high < 0

    @property
    def cost(self) -> float:
        """1 / mobility: moving the feature by δ costs cost · δ² / 2, in units of the score."""
        return 1 / self.estimate if self.estimate > 0 else math.inf


@dataclass(frozen=True)
class Scores:
    """The share of rows in each band of the last deployed model's score. The middle edge is the cutoff."""

    edges: tuple[float, ...]
    before: tuple[float, ...]  # of the history, which never saw a model
    after: tuple[float, ...]  # of the rows seen under that model
    accepted: int  # the index of the band just on the wanted side of the cutoff

    @classmethod
    def of(cls, log: Log, wants: str) -> "Scores":
        latest, edges = log.batches[-1], log.cutoff + _BAND * torch.arange(-_BANDS, _BANDS + 1, device="cpu")

        def shares(z: Sample) -> tuple[float, ...]:
            return tuple((latest.scores(z).cpu()[:, None] <= edges).double().mean(0).diff().tolist())

        rows = subsample(latest.z, CHECKED_ROWS, stream(0, "scores"))
        return cls(tuple(edges.tolist()), shares(log.history), shares(rows), _BANDS - (wants == "low"))


@dataclass(frozen=True)
class Report:
    """The intervals are estimated, hold for all findings at once, and mean little unless the model `fits`."""

    findings: tuple[Finding, ...]
    confidence: float
    fits: bool
    unexplained: str | None = None  # the feature that fits least, if the model does not fit
    share: float = 0.0  # of all people, those who move under the last deployed model
    habits: Habits | None = None  # of those who game, under `BestResponse`
    scores: Scores | None = None
    shifted: tuple[str, ...] = ()  # the features that have changed, but are not shown to be gamed
    label_shares: tuple[tuple[float, ...], ...] = ()  # in the history and now, if they have drifted
    improves: bool = False  # whether moving really changes labels
    missing: float = 0.0  # the share of applicants that the latest batch lacks, if it ends at some score
    unidentified: bool = False  # whether some of that batch's people had no chance of an outcome
    signs: Signs | None = None  # the evidence that needs no response; None in a report from release 0.6
    change: Change | None = None  # what has changed: the "features", the "labels" given those, or the "mix"
    suggestion: str | None = None  # the name of a response that would account for that, where this one cannot
    effects: tuple[tuple[str, float, float], ...] = ()  # shares of people with no model, and under the last

    @classmethod
    def of(cls, pooling: Pooling, confidence: float) -> "Report":
        """Its features are named by their numbers."""
        log, belief, labels, module = pooling.log, pooling.belief, pooling.belief.prevalence, pooling.moving()
        scores = Scores.of(log, getattr(module, "wants", "low")) if log.told else None
        signs = signs_in(log, getattr(module, "wants", "low"))
        findings, missing = _findings(pooling, confidence, signs.show_gaming), 1 - pooling.shown[-1]
        gamed = {finding.feature for finding in findings if finding.gamed}
        change, suggestion = _change(pooling)
        changed = () if change == "labels" or suggestion else _changed(pooling)
        fits, worst = belief.fits and not suggestion, belief.misfit.index(max(belief.misfit))
        return cls(
            findings,
            confidence,
            fits,
            None if fits or suggestion else _name(worst),
            float(((pooling.moves / log.spread).norm(dim=1) > _NOTICEABLE).float().mean()),
            module.habits if belief.responds and isinstance(module, BestResponse) else None,
            scores,
            tuple(_name(j) for j, own in enumerate(changed) if own and j not in gamed),
            tuple(map(tuple, labels.shares[[0, -1]].tolist())) if labels.has_changed else (),
            labels.improves > confidence,
            missing * (missing > max(_MISSING_SHARE, _MISSING_ROWS / max(1, len(log.batches[-1].z[0])))),
            log.batches[-1].selection.excludes_some,
            signs,
            change,
            suggestion,
            _effects(pooling),
        )

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "Report":
        """The inverse of `dataclasses.asdict`."""
        habits = plain["habits"] and Habits(**plain["habits"])
        scores = plain["scores"] and Scores(**plain["scores"])
        findings = tuple(Finding(**finding) for finding in plain["findings"])
        signs = Signs.restored(plain["signs"]) if plain.get("signs") else None
        return replace(cls(**plain), findings=findings, habits=habits, scores=scores, signs=signs)

    def named(self, names: Sequence[str] | None, features: int) -> "Report":
        """With these names, if any, in place of the features' numbers."""
        if names is None:
            return self
        if len(names) != features:
            raise InputError(f"There are {features} features, but {len(names)} names.")
        own = {_name(index): name for index, name in enumerate(names)}
        findings = tuple(
            replace(finding, name=own.get(finding.name, finding.name)) for finding in self.findings
        )
        shifted, unexplained = tuple(own[name] for name in self.shifted), own.get(self.unexplained or "")
        return replace(self, findings=findings, shifted=shifted, unexplained=unexplained)

    @property
    def gamed(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if finding.gamed)

    @property
    def pile_up(self) -> float:
        """The share of the latest rows that lie just past the cutoff, less that of the history."""
        scores = self.scores
        return scores.after[scores.accepted] - scores.before[scores.accepted] if scores else 0.0

    @property
    def advice(self) -> str:
        """What has changed, if that is not the features, and which response accounts for such a change."""
        if self.change not in _CHANGES or (self.effects and not self.suggestion):
            return ""
        what, response = _CHANGES[self.change]
        advice = f"{what} If the model causes that, fit tp.responses.{response}()."
        return advice + _OR_ELSE * (self.change == "labels")

    @property
    def evidence(self) -> list[str]:
        """What the `signs` show. That they show nothing is left unsaid where a response was found."""
        return self.signs.sentences if self.signs and (self.signs.show_gaming or not self.share) else []

    @property
    def manner(self) -> str:
        """Who games and how, and what that does at the cutoff."""
        return f"{self.conduct} Pile-up at the cutoff: {self.pile_up:+.1%} of rows."

    @property
    def conduct(self) -> str:
        """Who games and how, in a sentence or two."""
        way = f" {_WAYS[self.habits.aim]}" if self.habits else ""
        if self.habits and self.habits.lag:
            way += (
                f" In each time step, about {1 - self.habits.lag:.0%} of them hear of the model that is out."
            )
        way += " Moving really improves their outcomes." * self.improves
        is_sure = self.gamed or (self.signs and self.signs.show_gaming)
        who = f"{'About' if is_sure else 'If the shift is gaming, about'} {self.share:.0%} of people game."
        return who + way

    def metrics(self, family: object = None) -> dict[str, float]:
        """Its figures by TensorBoard tag. `family` is accepted from older programs, and ignored."""
        metrics = {"gaming/share": self.share, "gaming/pile_up": self.pile_up}
        metrics |= {f"shift/share_of_{name.replace(' ', '_')}": now for name, _, now in self.effects}
        for each in self.findings:
            who = "" if each.label is None else f"_label_{each.label:g}"
            tag = (
                f"response/{each.name}"
                if each.feature is None
                else f"inverse_cost{who}/feature_{each.feature}"
            )
            metrics[tag] = each.estimate
        return metrics

    def __str__(self) -> str:
        lines = [
            f"{f.name}{'' if f.label is None else f', label {f.label:g}'}: "
            f"{f.estimate:.2f} ({self.confidence:.0%} interval {f.low:.2f} to {f.high:.2f})"
            for f in self.gamed
        ] or ["No column can yet be named as gamed."]
        lines = [] if (self.effects or self.suggestion) and not self.share else lines + self.evidence
        lines += [self.advice] * bool(self.advice)
        lines += [
            f"The share of {name} is {then:.1%} with no model, and {now:.1%} under the last."
            for name, then, now in self.effects
        ]
        lines += [self.manner] * bool(self.share)
        if self.shifted:
            lines.append(f"Shifted, but not shown to follow the model: {', '.join(self.shifted)}.")
        if self.label_shares:
            then, now = (shares[-1] for shares in self.label_shares)
            lines.append(f"The share of the last label has gone from {then:.1%} to {now:.1%}.")
        if self.unexplained:
            lines.append(
                f"The response model does not fit, least of all {self.unexplained}, so this is rough."
            )
        return "\n".join(lines)


def _name(feature: int) -> str:
    return f"feature {feature}"


def _changed(pooling: Pooling) -> Sequence[bool]:
    """Where only some have outcomes, those differ from the others, so all rows have to show a change too."""
    log, changed = pooling.log, pooling.belief.changed
    if not any(batch.selection.follows_score for batch in log.batches):
        return changed
    return [own and size > CHANGED for own, size in zip(changed, log.changes.tolist(), strict=False)]


def _change(pooling: Pooling) -> tuple[Change | None, str | None]:
    """What has changed, and any response that is needed for it. One of the user's own is left to its fit."""
    (change, follows_score), belief = diagnose(pooling.log), pooling.belief
    if change is None:
        return "features" if belief.responds or any(belief.changed) else None, None
    is_explained = belief.responds or isinstance(pooling, SwayedPooling)
    return change, _CHANGES[change][1] if follows_score and not is_explained else None


def _effects(pooling: Pooling) -> tuple[tuple[str, float, float], ...]:
    """Of each label but the first of two, and of any groups whose presence follows the model."""
    if not (isinstance(pooling, SwayedPooling) and (score := pooling.log.batches[-1].score)):
        return ()
    people, labels = pooling.people[0], pooling.log.labels
    own = Leanings(*people.leanings)
    still = own._replace(outcome=0 * own.outcome, presence=0 * own.presence, pickiness=0 * own.pickiness)
    both = [
        each.under(pooling.response, score, AGENT_STEPS) for each in (people._replace(leanings=still), people)
    ]
    members = {f"label {label:g}": both[0].y.flatten(1) == label for label in labels[len(labels) == 2 :]}
    if isinstance(last := pooling.sways[-1], Participation) and isinstance(last.by, int):
        group = last.group_of(*people.z[:2])
        members |= {
            f"group {value:.3g}": group == k for k, value in enumerate(last.fitted["groups"].tolist())
        }
    shares = [
        [float((rows.masses * own).sum() / rows.masses.sum()) for rows in both] for own in members.values()
    ]
    return tuple((name, then, now) for name, (then, now) in zip(members, shares, strict=True))


def _findings(pooling: Pooling, confidence: float, is_evident: bool) -> tuple[Finding, ...]:
    """The intervals rest on the data alone. A mobility's excludes 0 only if its column follows the model.

    That needs less showing for a column that has surely changed, where gaming `is_evident` from signs that no
    change of population would give.
    """
    unknowns, belief, findings = pooling.family.unknowns(), pooling.belief, []
    estimates = pooling.estimate.to(pooling.log.history[0].dtype).tolist()  # as the module holds them
    quantile = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * max(1, len(unknowns))))
    centres = belief.uncertainty.mean.tolist()
    margins = (_COUNTED_TWICE * quantile * belief.uncertainty.standard_error).tolist()
    for index, (key, label) in unknowns.items():
        estimate, centre, margin = estimates[index], centres[index], margins[index]
        low, high = min(estimate, centre - margin), max(estimate, centre + margin)
        if isinstance(key, str):
            findings.append(Finding(key, label, estimate, low, high))
        else:
            is_suspect = is_evident and bool(pooling.log.changes[key] > CHANGED)
            follows = belief.responds and belief.separation[key] > (1 if is_suspect else quantile)
            if follows and belief.label_separation:  # which shows a move even where its price is vague
                own = belief.label_separation[pooling.log.labels.index(label) if label is not None else 0][
                    key
                ]
                low = max(low * (own > _SOME_SIGN), estimate * (1 - _CLEAR_SIGN / max(own, _CLEAR_SIGN)))
            findings.append(
                Finding(_name(key), label, estimate, max(0.0, low) * follows, max(margin, high), key)
            )
    return tuple(findings)
