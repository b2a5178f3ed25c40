"""What a stress test found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchperf.storage.text import figure, listing
from torchperf.tables.findings import Advice, Aside, Findings, Grid, Section
from torchperf.tables.models.model import TableModel
from torchperf.tables.reviews.decisions import Losses
from torchperf.tables.reviews.examples import Example
from torchperf.tables.reviews.remedies import Remedy
from torchperf.tables.reviews.review import Review

_WORTH_A_FLAG = 0.01  # of the rejected


@dataclass(frozen=True)
class ColumnExposure:
    """Shares of the rejected who can get in by this column alone."""

    move: str
    flipped: float
    by_class: dict[str, float]
    wrong_way: float  # by as long a move towards worse values, whether or not that way was allowed
    worse: str | None  # whether those lie "up" or "down"; None if the column has no clear trend
    beyond_range: float  # only by a value beyond all in the table


@dataclass(frozen=True)
class Exposure(Review):
    """Hold what `stress` found. Printing it gives the same in words.

    Attributes:
        flipped: the share of the rejected who can get in by any mix of the moves.
        by_class: the same for each outcome.
        columns: the same two for each column alone, with the shares who get in the `wrong_way`, towards worse
            values, and only `beyond_range` of the table.
        examples: the means of people with like scores who get in by the same columns, and no real row.
        before: the share `accepted`, the `brier` loss and the `cost`, with nobody gaming.
        after: the same once all who can have got in.
        rows: how many were examined, of which so many are `rejected` at the `cutoff`.
        notes: remarks on how the table was read.
    """

    rows: int
    rejected: int
    flipped: float
    by_class: dict[str, float]
    columns: dict[str, ColumnExposure]
    examples: list[Example]
    before: Losses
    after: Losses
    target: str | None
    cutoff: float
    notes: list[str]
    _price: Callable[[], tuple[list[Remedy], TableModel]] = field(repr=False, compare=False)

    @property
    def remedies(self) -> list[Remedy]:
        """What keeping the model, dropping the columns and hardening would cost, on held-out rows.

        Each has a `name`, the share `flipped`, its `honest` and `gamed` losses, and the `change` in cost with
        95% bounds. Networks are trained when they are first asked for, and every form of this result then has
        them.
        """
        return self._priced[0]

    @property
    def hardened(self) -> TableModel:
        """The network that was trained against the moves. Its `export` stores it."""
        return self._priced[1]

    @property
    def flags(self) -> list[str]:
        """Edits that should not help at all."""
        lines = []
        for name, own in self.columns.items():
            if own.wrong_way >= _WORTH_A_FLAG:
                lines.append(
                    f"{own.wrong_way:.0%} of the rejected could get in by "
                    f"{'raising' if own.worse == 'up' else 'lowering'} {name}, which ought to count against "
                    "them."
                )
            if own.beyond_range >= _WORTH_A_FLAG:
                lines.append(
                    f"{own.beyond_range:.0%} of the rejected could get in only by taking {name} beyond any "
                    "value in the table."
                )
        return lines

    @property
    def findings(self) -> Findings:
        advice = []
        if weak := [name for name, own in self.columns.items() if own.flipped >= _WORTH_A_FLAG]:
            advice.append(Advice(f"Consider verifying {listing(weak)}."))
        if self.flags:
            advice.append(Advice("Have the model's builder look at the changes that should not help."))
        audit = f"torchperf audit LOGS --score COL --cutoff {self.cutoff:g}"
        return Findings(
            "How exposed is the model?",
            f"A stress test on {self.rows:,} rows, at a cutoff of {self.cutoff:g}. It shows what people "
            "could do, and not what they have done.",
            self._summary(),
            [self._who(), self._how(), self._remedies()],
            [*advice, Advice("To see whether people have really gamed the model, audit its logs.", audit)],
            notes=self.notes,
        )

    @cached_property
    def _priced(self) -> tuple[list[Remedy], TableModel]:
        return self._price()

    @property
    def _known_remedies(self) -> list[Remedy]:
        return self.remedies if "_priced" in vars(self) else []

    def _derived(self) -> dict[str, Any]:
        return {"flags": self.flags, "remedies": self._known_remedies}

    def _summary(self) -> list[str]:
        if not self.rejected:
            return [f"At a cutoff of {self.cutoff:g}, the model rejects none of these {self.rows:,} rows."]
        lines = [
            f"Of the {self.rejected:,} who are rejected, {self.flipped:.1%} could get in by these moves."
        ]
        name, most = max(self.columns.items(), key=lambda item: item[1].flipped)
        if most.flipped and len(self.columns) > 1:
            lines.append(f"The weakest column is {name}, which alone lets in {most.flipped:.1%} of them.")
        before, after = self.before, self.after
        lines.append(
            f"If all of those got in, {after.accepted:.1%} would be accepted, in place of "
            f"{before.accepted:.1%}."
        )
        if before.cost is not None:
            lines.append(
                f"The cost of wrong decisions would then go from {before.cost:.3f} to {after.cost:.3f} per "
                "row."
            )
        elif self.target:
            lines.append("The rejected have no outcomes, so what that would cost is not known.")
        if self._known_remedies:
            best = min(self.remedies, key=lambda each: each.gamed.cost or 0.0)
            lines.append(
                f"The best remedy is to {best.name}. If people game, it costs "
                f"{self._compared(best.change[0])} than keeping the model. If nobody does, it costs "
                f"{self._honest_cost(best)}."
                if best.change[2] < 0
                else "No remedy is clearly better than keeping the model, even if all who can game do so."
            )
        return lines + self.flags

    def _who(self) -> Section:
        def shares(own: "ColumnExposure | Exposure") -> list[str]:
            return [f"{share:.1%}" for share in (own.flipped, *own.by_class.values())]

        rows = [
            ("column", "move", "of the rejected", *(f"with {self.target} = {c}" for c in self.by_class)),
            *((name, own.move, *shares(own)) for name, own in self.columns.items()),
            ("all together", "", *shares(self)),
        ]
        meaning = Aside(
            "People may change a column by any amount up to its move. The search may miss a few ways in, "
            "so the true shares may be a little higher."
        )
        return Section("columns", "Who could get in", [meaning, Grid(rows, bars=2)])

    def _how(self) -> Section | None:
        rows = [
            (each.row, figure(each.before), figure(each.after), each.describe()) for each in self.examples
        ]
        meaning = Aside(
            "Each line is the average of rejected people with similar scores, and the smallest change that "
            "was found to get them in. No line is a real person."
        )
        grid = Grid([("average of", "score", "new score", "change"), *rows], is_prose=True)
        return Section("examples", "What it takes", [meaning, grid]) if rows else None

    def _remedies(self) -> Section | None:
        rows: list[list[Any]] = [
            ["remedy", "rejected who could get in", "cost if nobody games", "cost if people game"]
        ]
        for each in self._known_remedies[1:]:
            middle, low, high = map(self._compared, each.change)
            rows.append(
                [each.name, f"{each.flipped:.1%}", self._honest_cost(each), (middle, f"{low} to {high}")]
            )
        meaning = Aside(
            "Two new networks were trained on part of the table, and tested on the rest. One does without "
            "the columns that can be moved. The other is hardened, which means that it was trained to "
            "expect these moves. Costs are compared with keeping your model, with a 95% interval in small "
            "print. If your model was trained on this table, keeping it looks better here than it is."
        )
        return Section("remedies", "The remedies", [meaning, Grid(rows)]) if rows[1:] else None

    def _compared(self, change: float, cost: float | None = None) -> str:
        """Format a change as a share of what keeping the model costs, by default under gaming."""
        cost = self.remedies[0].gamed.cost if cost is None else cost
        size = f"{abs(change / cost):.0%}" if cost else f"{abs(change):.3f} per row"
        return f"{size} {'less' if change < 0 else 'more'}"

    def _honest_cost(self, remedy: Remedy) -> str:
        kept = self.remedies[0].honest.cost or 0.0
        return self._compared((remedy.honest.cost or 0.0) - kept, kept)
