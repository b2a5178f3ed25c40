"""What an audit found."""

from dataclasses import dataclass, field
from typing import Any, Literal

from torchperf.responses.signs.verdict import Sign, Signs
from torchperf.storage.text import listing
from torchperf.tables.findings import (
    Advice,
    Aside,
    Findings,
    Gamed,
    Grid,
    Section,
    gaming_section,
    gaming_summary,
)
from torchperf.tables.reviews.review import Review

Verdict = Literal["gamed", "shifted", "nothing found"]

_TITLES = {
    "bunching": "A heap at the cutoff",
    "calibration": "Outcomes at the cutoff",
    "versions": "Following the versions",
    "repeats": "Applying again",
}


@dataclass(frozen=True)
class Audit(Review):
    """Hold what `audit` found. Printing it gives the same in words.

    Attributes:
        verdict: "gamed" if `p_value` is below 0.02, else "shifted" or "nothing found". Neither of those says
            that nobody games.
        p_value: of the four tests together, by Fisher's method.
        bunching: the test for a heap at the cutoff. Each test has a `p_value`, a `text` and `is_tested`.
        calibration: whether those just accepted turn out worse than those just rejected.
        versions: whether a version scores its own applicants better than the next version's.
        repeats: whether people who apply again have moved the rewarded way.
        detectable: the least share of people, stopping just past the cutoff, that would show 4 times in 5.
        gamed: the columns that are gamed, which take the models or IDs to name.
        shifted: the columns that have changed, for any cause. `changes` has those in scores and outcomes.
        moves: who moves what under the fitted response, which `account` puts in words.
        rows: how many have a score, of which a share is `accepted`.
        notes: remarks on how the table was read.
    """

    verdict: Verdict
    p_value: float
    gamed: list[str]
    shifted: list[str]
    bunching: Sign
    calibration: Sign
    versions: Sign
    repeats: Sign
    detectable: float | None
    changes: list[str]
    moves: list[Gamed]
    account: list[str]
    rows: int
    accepted: float
    notes: list[str]
    _exhibits: list[Section | None] = field(repr=False, compare=False)  # the charts
    _target: str | None = field(repr=False)
    _campaign: str = field(repr=False)  # the command that starts one from these logs

    @property
    def findings(self) -> Findings:
        found = gaming_summary(self.gamed, True, self.shifted)
        signs = Signs({name: getattr(self, name) for name in _TITLES}, self.detectable).sentences
        if self.verdict == "gamed":
            chance = (
                "less than once in a million" if self.p_value < 1e-6 else f"once in {1 / self.p_value:,.0f}"
            )
            verdict = f"Verdict: gamed. Honest applicants would leave such signs {chance} audits."
            summary = [verdict, *signs[1:], *found, *self.changes]
        else:
            summary = [f"Verdict: {self.verdict}.", *found[1:], *self.changes, *signs]
        estimated = Aside(
            "These figures are estimated from the logs and the models, and less sure than the verdict."
        )
        gaming = gaming_section(self.moves, self._target or "outcome", *self.account, estimated)
        return Findings(
            "Was the model gamed?",
            f"An audit of {self.rows:,} scored applications, of which {self.accepted:.1%} were accepted.",
            summary,
            [self._evidence(), gaming if self.account else None, *self._exhibits],
            self._advice(),
            notes=self.notes,
        )

    def _evidence(self) -> Section:
        rows: list[list[Any]] = [["sign", "result", "what the logs show"]]
        for name, title in _TITLES.items():
            sign = getattr(self, name)
            p_value = "p < 0.0001" if sign.p_value < 1e-4 else f"p = {sign.p_value:.2g}"
            result = ("seen" if sign.is_seen else "not seen", p_value) if sign.is_tested else "not tested"
            rows.append([title, result, sign.text])
        meaning = Aside(
            "People who game leave these signs, and a change in who applies does not. The p-value is how "
            "often honest applicants would leave as clear a sign by chance. The verdict weighs the signs "
            "together, so that about one honest model in fifty is called gamed. No audit can show that "
            "nobody games."
        )
        return Section("signs", "The evidence", [meaning, Grid(rows, is_prose=True)])

    def _advice(self) -> list[Advice]:
        advice, stress = [], "torchperf stress MODEL FILE --move COL=+10%"
        if self.gamed:
            advice.append(Advice(f"Consider verifying {listing(self.gamed)}."))
        if self.bunching.is_seen:
            advice.append(
                Advice("Ask whether staff adjust scores near the cutoff, which would look the same.")
            )
        if self.verdict == "gamed" and not (self.gamed or self.versions.is_tested):
            advice.append(Advice("To name the columns, audit again with the models."))
        if self.verdict == "shifted":
            advice.append(Advice("Ask what has changed in who applies, or in how they are recorded."))
        advice.append(
            Advice("See how many could get in by small changes, and what the remedies cost.", stress)
        )
        if self.verdict == "gamed" and self._target:
            advice.append(Advice("Train models that allow for the gaming.", self._campaign))
        return advice
