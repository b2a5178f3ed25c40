"""What an audit found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from torchperf.responses.signs.cutoff import Bins
from torchperf.responses.signs.verdict import Sign, Signs
from torchperf.storage.text import aligned, figure, listing
from torchperf.tables.features.labels import Outcome
from torchperf.tables.pages import charts
from torchperf.tables.pages.columns import Card
from torchperf.tables.pages.evidence import Advice, Gamed
from torchperf.tables.reviews.review import Review

Verdict = Literal["gamed", "shifted", "nothing found"]

_TITLES = {
    "bunching": "A heap at the cutoff",
    "calibration": "Outcomes at the cutoff",
    "versions": "Following the versions",
    "repeats": "Applying again",
}


class Exhibits(NamedTuple):
    """What only the page shows. The arrays are of the rows that have a score."""

    margins: np.ndarray
    y: np.ndarray
    scores: np.ndarray
    outcome: Outcome | None
    cards: Callable[[], list[Card]]
    campaign: str  # the command that starts one from these logs


@dataclass(frozen=True)
class Audit(Review):
    """The verdict "gamed" rests on `p_value` alone. Neither of the others says that nobody games."""

    verdict: Verdict
    p_value: float  # of the four signs together
    gamed: list[str]  # columns, which take the models or IDs to name
    shifted: list[str]  # columns that have changed, for whatever cause
    bunching: Sign
    calibration: Sign
    versions: Sign
    repeats: Sign
    detectable: float | None  # the least share of people, stopping just past the cutoff, that would show
    changes: list[str]  # in the scores and the outcomes, which need not be gaming
    moves: list[Gamed]  # of the fitted response
    account: list[str]  # that it gives of the people, and of what they cost
    rows: int  # with a score
    accepted: float
    notes: list[str]
    _signs: Signs = field(repr=False)
    _exhibits: Exhibits = field(repr=False, compare=False)

    @property
    def summary(self) -> list[str]:
        shifts = [f"There is a shift of unknown cause in {listing(self.shifted)}."] * bool(self.shifted)
        if self.verdict != "gamed":
            return [f"Verdict: {self.verdict}.", *shifts, *self.changes, " ".join(self._signs.sentences)]
        named = (
            f"People move {listing(self.gamed)}, and perhaps more."
            if self.gamed
            else "These logs do not show which columns are moved."
        )
        chance = "less than once in a million" if self.p_value < 1e-6 else f"once in {1 / self.p_value:,.0f}"
        verdict = f"Verdict: gamed. Honest applicants would leave such signs {chance} audits."
        return [verdict, *self._signs.sentences[1:], named, *shifts, *self.changes]

    @property
    def _tests(self) -> list[tuple[str, str, Sign]]:
        def result(sign: Sign) -> str:
            return "seen" if sign.is_seen else "not seen" if sign.is_tested else "not tested"

        return [(title, result(sign := getattr(self, name)), sign) for name, title in _TITLES.items()]

    def _details(self) -> list[str]:
        tests = [
            (title, result, f"{s.p_value:.2g}" * s.is_tested, s.text * (not s.is_tested))
            for title, result, s in self._tests
        ]
        moves = [(each.feature, each.by, figure(each.move or 0.0, "+")) for each in self.moves]
        parts = [
            aligned([("sign", "result", "p-value", ""), *tests]),
            [*aligned([("gamed column", "by class", "typical move"), *moves]), *self.account]
            if moves
            else [],
            self.notes,
        ]
        return [line for part in parts if part for line in ("", *part)]

    def _page(self) -> dict[str, Any]:
        margins, y, scores, outcome, cards, campaign = self._exhibits
        bins, is_gamed = Bins.of(margins), self.verdict == "gamed"
        stress = "torchperf stress MODEL FILE --move COL=+10%"
        advice = [
            *[Advice(f"Consider verifying {listing(self.gamed)}.")] * bool(self.gamed),
            *[Advice("Ask whether staff adjust scores near the cutoff, which leaves the same heap.")]
            * self.bunching.is_seen,
            *[Advice("To name the columns, audit again with the models.")]
            * (is_gamed and not self.versions.is_tested),
            *[Advice("Ask what has changed in who applies, or in how they are recorded.")]
            * (self.verdict == "shifted"),
            Advice("See how many could get in by small changes, and what the remedies cost.", stress),
            *[Advice("Train models that allow for the gaming.", campaign)]
            * (is_gamed and outcome is not None),
        ]
        event = outcome and (f"{outcome.name} = {outcome.classes[1]}" if outcome.classes else outcome.name)
        has_outcomes = bins and outcome and not np.isnan(y).all()
        return {
            "template": "audit.html",
            "title": "Was the model gamed?",
            "e": self,
            "summary": self.summary,
            "advice": advice,
            "notes": self.notes,
            "tests": self._tests,
            "reach": self._signs.reach,
            "event": event,
            "target": outcome.name if outcome else "outcome",
            "heap_chart": bins and charts.around_the_cutoff(bins, margins, scores),
            "outcome_chart": has_outcomes and charts.around_the_cutoff(bins, margins, scores, y),  # type: ignore[arg-type]
            "cards": cards(),
        }
