"""What a stress test found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchperf.storage.text import aligned, figure, listing
from torchperf.tables.models.model import TableModel
from torchperf.tables.pages.evidence import Advice
from torchperf.tables.reviews.decisions import Losses
from torchperf.tables.reviews.remedies import Remedy
from torchperf.tables.reviews.review import Review, as_plain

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
class Example:
    """The cheapest edit that was found for one row. `changes` has each column's old and new value."""

    row: str
    before: float
    after: float
    changes: dict[str, list[Any]]

    def describe(self) -> str:
        def shown(value: Any) -> str:
            return figure(value) if isinstance(value, float) else "a gap" if value is None else str(value)

        return ", ".join(
            f"{name} from {shown(old)} to {shown(new)}" for name, (old, new) in self.changes.items()
        )


@dataclass(frozen=True)
class Exposure(Review):
    """`flipped` is the share of the rejected who can get in by any mix of the moves."""

    rows: int
    rejected: int
    flipped: float
    by_class: dict[str, float]
    columns: dict[str, ColumnExposure]
    examples: list[Example]
    before: Losses
    after: Losses  # once all who can have got in, as cheaply as they could
    target: str | None
    cutoff: float
    notes: list[str]
    _price: Callable[[], tuple[list[Remedy], TableModel]] = field(repr=False, compare=False)

    @property
    def remedies(self) -> list[Remedy]:
        """What keeping the model, dropping the columns and hardening would cost, on held-out rows.

        They train networks when they are first asked for. From then on, every form of this result has them.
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
                verb = "raising" if own.worse == "up" else "lowering"
                lines.append(
                    f"{own.wrong_way:.0%} of the rejected could get in by {verb} {name}: the wrong way."
                )
            if own.beyond_range >= _WORTH_A_FLAG:
                lines.append(
                    f"{own.beyond_range:.0%} of the rejected could get in by a {name} beyond any seen."
                )
        return lines

    @property
    def summary(self) -> list[str]:
        if not self.rejected:
            return [f"At a cutoff of {self.cutoff:g}, the model rejects none of these {self.rows:,} rows."]
        name, most = max(self.columns.items(), key=lambda item: item[1].flipped)
        classes = listing(
            [f"{share:.0%} of those with {self.target} = {c}" for c, share in self.by_class.items()]
        )
        lines = [
            f"Of the {self.rejected:,} who are rejected, {self.flipped:.1%} could get in by these moves"
            + f": {classes}" * bool(classes)
            + ".",
            *[f"The weakest column is {name}, which alone lets in {most.flipped:.1%}."] * (most.flipped > 0),
            f"If all who can got in, the share accepted would go from {self.before.accepted:.1%} to "
            f"{self.after.accepted:.1%}"
            + (
                "."
                if self.before.cost is None
                else f", and the cost of errors per row from {self.before.cost:.3f} to {self.after.cost:.3f}."
            ),
        ]
        flagged = [
            name
            for name, own in self.columns.items()
            if max(own.wrong_way, own.beyond_range) >= _WORTH_A_FLAG
        ]
        lines += [self._choice] * bool(self._known_remedies)
        return lines + [f"Some edits of {listing(flagged)} help although they should not."] * bool(flagged)

    @cached_property
    def _priced(self) -> tuple[list[Remedy], TableModel]:
        return self._price()

    @property
    def _known_remedies(self) -> list[Remedy]:
        return self.remedies if "_priced" in vars(self) else []

    @property
    def _choice(self) -> str:
        if not self._known_remedies:
            return ""
        kept, best = self.remedies[0], min(self.remedies, key=lambda each: each.gamed.cost or 0.0)
        if best.change[2] >= 0:
            return "No remedy is clearly better than keeping the model, even if all who can game do."
        return (
            f"If all who can game do, it is cheapest to {best.name}: {best.gamed.cost:.3f} per row, against "
            f"{kept.gamed.cost:.3f}. If nobody games, that costs {best.honest.cost:.3f}, against "
            f"{kept.honest.cost:.3f}."
        )

    @property
    def _tables(self) -> dict[str, list[tuple[str, ...]]]:
        def shares(own: "ColumnExposure | Exposure") -> list[str]:
            return [f"{share:.1%}" for share in (own.flipped, *own.by_class.values())]

        def losses(own: Losses) -> list[str]:
            return [f"{own.accepted:.1%}", *(f"{v:.4f}" for v in (own.cost, own.brier) if v is not None)]

        measures = ["accepted", *["cost of errors", "Brier loss"] * (self.before.cost is not None)]
        remedies = [
            (
                each.name,
                f"{each.flipped:.1%}",
                *losses(each.honest)[1:2],
                *losses(each.gamed)[1:2],
                each.versus,
            )
            for each in self._known_remedies
        ]
        heading = ("remedy", "can get in", "cost if nobody games", "cost if all do", "that, less keeping's")
        return {
            "columns": [
                ("column", "move", "can get in", *(f"of {self.target} = {name}" for name in self.by_class)),
                *((name, own.move, *shares(own)) for name, own in self.columns.items()),
                ("all together", "", *shares(self)),
            ],
            "losses": [
                ("", *measures),
                ("as they are", *losses(self.before)),
                ("once gamed", *losses(self.after)),
            ],
            "remedies": [heading, *remedies] * bool(remedies),
        }

    def _details(self) -> list[str]:
        examples = [f"{e.row}, {e.before:.3f} to {e.after:.3f}: {e.describe()}" for e in self.examples]
        parts = [
            *(aligned(table) for table in self._tables.values() if table),
            self.flags,
            examples,
            self.notes,
        ]
        return [line for part in parts if part for line in ("", *part)]

    def _public(self) -> dict[str, Any]:
        return super()._public() | {"flags": self.flags, "remedies": as_plain(self._known_remedies)}

    def _page(self) -> dict[str, Any]:
        weak = [name for name, own in self.columns.items() if own.flipped >= _WORTH_A_FLAG]
        audit = "torchperf audit LOGS --score COL --cutoff " + f"{self.cutoff:g}"
        return {
            "template": "stress.html",
            "title": "How exposed is the model?",
            "e": self,
            "tables": self._tables,
            "summary": self.summary,
            "advice": [
                *[Advice(f"Consider verifying {listing(weak)}, since the model relies on them.")]
                * bool(weak),
                *[Advice("Have the model's builder look at the edits that should not help.")]
                * bool(self.flags),
                Advice("This shows what people could do. To see what they did, audit the logs.", audit),
            ],
            "notes": self.notes,
        }
