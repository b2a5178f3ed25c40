"""What kind of promise a bound makes."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Guarantee:
    """State what a confidence bound rests on.

    Attributes:
        kind: a "guaranteed" bound follows from its assumptions at any sample size. An "estimated" one also
            rests on measurements or approximations, so only simulation shows how often it holds.
        assumptions: in words.
    """

    kind: Literal["guaranteed", "estimated"]
    assumptions: tuple[str, ...]

    @classmethod
    def given(cls, *assumptions: str) -> "Guarantee":
        return cls("guaranteed", assumptions)

    @classmethod
    def estimated(cls, *assumptions: str) -> "Guarantee":
        return cls("estimated", assumptions)

    @property
    def guaranteed(self) -> bool:
        return self.kind == "guaranteed"

    def scaled(self, confidence_scale: float) -> "Guarantee":
        """Downgrade the guarantee to an estimate if the radii are multiplied by less than 1."""
        return self if confidence_scale >= 1 else self & Guarantee.estimated("scaled-down radii suffice")

    def __and__(self, other: "Guarantee") -> "Guarantee":
        """Combine two guarantees into that of a bound which needs both to hold."""
        assumptions = tuple(dict.fromkeys(self.assumptions + other.assumptions))
        return Guarantee(other.kind if self.guaranteed else self.kind, assumptions)

    def __str__(self) -> str:
        return f"{self.kind}, assuming that {'; '.join(self.assumptions)}"


def sampled_within(loss_range: tuple[float, float]) -> Guarantee:
    """State what every learner's bounds assume: independent rows, and a loss within `loss_range`."""
    return Guarantee.given(
        "rows are independent draws from D(θ), which does not change with time",
        "the loss lies in [{:g}, {:g}]".format(*loss_range),
    )
