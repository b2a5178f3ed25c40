"""What has been found out about the response."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from torchperf.errors import FeedbackWarning, InputError, MisfitWarning, TorchperfWarning
from torchperf.responses.signs.verdict import Signs
from torchperf.responses.stages.habits import Habits

Change = Literal["features", "labels", "mix"]

_WAYS = {
    "climb": "They climb the score as far as it pays.",
    "near": "They climb the score, but mostly those near or past rejection.",
    "rumour": "They know only the model's general direction.",
    "cutoff": "They move just past the cutoff, and no further.",
    "choice": "Each makes a few edits of their own, where those pay best.",
}


@dataclass(frozen=True)
class Finding:
    """Give one parameter of a response model, such as the mobility of one feature for one label.

    Attributes:
        name: that of the feature or the parameter.
        feature: the column of x, if it is a mobility.
        label: whose mobility this is; None if labels are not told apart.
        estimate: a mobility is the mean over everyone with that label.
        low: the lower end of its confidence interval.
        high: the upper end.
    """

    name: str
    label: float | None
    estimate: float
    low: float
    high: float
    feature: int | None = None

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


@dataclass(frozen=True)
class Report:
    """Describe a fitted response model. Printing it gives the same in words.

    Attributes:
        findings: a `Finding` for each parameter. A feature that no model has used gets a wide interval.
        confidence: the nominal coverage of all the intervals at once.
        fits: whether the model fits. If not, the intervals mean little.
        unexplained: the feature that fits least, if it does not.
        share: of all people, those who move under the last deployed model.
        habits: how those people depart from an exact best response.
        scores: histograms of that model's score, `before` and `after` the response, between `edges`.
        shifted: the features that have changed, but are not shown to be gamed.
        label_shares: in the history and now, if they have drifted.
        improves: whether moving really changes labels.
        missing: the share of applicants that the latest batch lacks, if it ends at some score.
        unidentified: whether some of that batch's people had no chance of an outcome.
        signs: the tests of `audit`, which need no response model.
        change: what has shifted: the "features", the "labels" given those, or the "mix" of people.
        effects: for each label or group, its name and its share with no model and under the last.
        slope: of a regressed outcome, in its own prediction or price; or the average treatment effect.
    """

    findings: tuple[Finding, ...]
    confidence: float
    fits: bool
    unexplained: str | None = None
    share: float = 0.0
    habits: Habits | None = None
    scores: Scores | None = None
    shifted: tuple[str, ...] = ()
    label_shares: tuple[tuple[float, ...], ...] = ()
    improves: bool = False
    missing: float = 0.0
    unidentified: bool = False
    signs: Signs | None = None
    change: Change | None = None
    effects: tuple[tuple[str, float, float], ...] = ()
    slope: Finding | None = None

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "Report":
        """Rebuild a report from what `dataclasses.asdict` gave."""
        habits = plain["habits"] and Habits(**plain["habits"])
        scores = plain["scores"] and Scores(**plain["scores"])
        findings = tuple(Finding(**finding) for finding in plain["findings"])
        signs = Signs.restored(plain["signs"]) if plain.get("signs") else None
        slope = Finding(**plain["slope"]) if plain.get("slope") else None
        return replace(
            cls(**plain), findings=findings, habits=habits, scores=scores, signs=signs, slope=slope
        )

    def named(self, names: Sequence[str] | None, features: int) -> "Report":
        """Put these names, if any, in place of the features' numbers."""
        if names is None:
            return self
        if len(names) != features:
            raise InputError(f"There are {features} features, but {len(names)} names.")
        own = {name_of(index): name for index, name in enumerate(names)}
        findings = tuple(
            replace(finding, name=own.get(finding.name, finding.name)) for finding in self.findings
        )
        shifted, unexplained = tuple(own[name] for name in self.shifted), own.get(self.unexplained or "")
        return replace(self, findings=findings, shifted=shifted, unexplained=unexplained)

    @property
    def gamed(self) -> tuple[Finding, ...]:
        """The findings whose intervals exclude zero."""
        return tuple(finding for finding in self.findings if finding.gamed)

    @property
    def pile_up(self) -> float:
        """The share of the latest rows that lie just past the cutoff, less that of the history."""
        scores = self.scores
        return scores.after[scores.accepted] - scores.before[scores.accepted] if scores else 0.0

    @property
    def suggestion(self) -> str | None:
        """The name of the response that states the `change` that was found, if that is not a move."""
        names = {"labels": "Outcome", "mix": "Participation"}
        return names.get(self.change or "") if self.consequences else None

    @property
    def consequences(self) -> list[str]:
        """The `effects` and the `slope`, in words."""
        sentences = [
            f"The share of {name} is {then:.1%} with no model, and {now:.1%} under the last."
            for name, then, now in self.effects
        ]
        if slope := self.slope:
            cause = (
                "On average, treatment"
                if slope.name == "treatment"
                else "One more unit of prediction or price"
            )
            sentences.append(
                f"{cause} changes the outcome by {slope.estimate:+.3g} "
                f"({self.confidence:.0%} interval {slope.low:+.3g} to {slope.high:+.3g})."
            )
        return sentences

    def cautions(self, rows: str) -> Iterator[tuple[str, str, type[TorchperfWarning]]]:
        """Give the topic, text and class of each warning that is due. `rows` names the latest ones."""
        if self.unexplained:
            message = (
                f"The response model does not explain the rows up to {rows}, least of all "
                f"{self.unexplained}. Training now leans more on the real rows, and bounds are wider. "
                "Check `features` and `wants`, or pass a response of your own."
            )
            yield "misfit", message, MisfitWarning
        if self.missing:
            message = (
                f"The rows of {rows} end at one score, and about {self.missing:.0%} of applicants would lie "
                "beyond it. They are taken to be the accepted only. Give the rejected too, with NaN labels, "
                "which a learner takes under `partial_labels=True`."
            )
            yield "truncated", message, FeedbackWarning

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
            way += f" In each time step, about {1 - self.habits.lag:.0%} of them hear of the deployed model."
        if self.improves:
            way += " Moving really improves their outcomes."
        is_sure = self.gamed or (self.signs and self.signs.show_gaming)
        who = f"{'About' if is_sure else 'If the shift is gaming, about'} {self.share:.0%} of people game."
        return who + way

    def metrics(self) -> dict[str, float]:
        """Give its figures by TensorBoard tag."""
        metrics = {"gaming/share": self.share, "gaming/pile_up": self.pile_up}
        metrics |= {f"shift/share_of_{name.replace(' ', '_')}": now for name, _, now in self.effects}
        for each in (*self.findings, self.slope) if self.slope else self.findings:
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
        lines = [] if self.consequences and not self.share else lines + self.evidence
        lines += self.consequences
        if self.share:
            lines.append(self.manner)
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


def name_of(feature: int) -> str:
    return f"feature {feature}"
