"""Weighing the signs of gaming together, and saying what they show."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scipy.special import ndtr
from scipy.stats import combine_pvalues

FALSE_ALARMS = 0.02  # the share of honest logs that one look may call gamed
_LEAST_P = 1e-300


@dataclass(frozen=True)
class Sign:
    """One test. A small `p_value` speaks for gaming; one that could not be made has 1, and says why."""

    text: str
    p_value: float = 1.0
    is_tested: bool = False

    @classmethod
    def of(cls, z: float, if_seen: str, if_not: str, tries: int = 1) -> "Sign":
        """Judge `z`, the largest of so many normal statistics."""
        p_value = min(1.0, max(_LEAST_P, tries * float(ndtr(-z))))
        return cls(if_seen if p_value < FALSE_ALARMS else if_not, p_value, True)

    @property
    def is_seen(self) -> bool:
        return self.p_value < FALSE_ALARMS


@dataclass(frozen=True)
class Signs:
    """The tests that were tried, by name. On honest rows they are about independent."""

    tests: dict[str, Sign]
    detectable: float | None  # the least share of people, stopping just past the cutoff, that would show
    level: float = FALSE_ALARMS

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "Signs":
        """Rebuild the signs from what `dataclasses.asdict` gave."""
        return cls(**{**plain, "tests": {name: Sign(**each) for name, each in plain["tests"].items()}})

    @property
    def p_value(self) -> float:
        """Of all the tests together, by Fisher's method."""
        p_values = [each.p_value for each in self.tests.values() if each.is_tested]
        return float(combine_pvalues(p_values).pvalue) if p_values else 1.0

    @property
    def show_gaming(self) -> bool:
        return self.p_value < self.level

    @property
    def reach(self) -> str:
        """What these rows could and could not have shown."""
        if self.detectable is None:
            return "These rows could not have shown people who move just past the cutoff."
        return (
            f"If {self.detectable:.1%} of people had moved just past the cutoff, these rows would probably "
            "show it. Fewer, or people who move further, may go unseen."
        )

    @property
    def sentences(self) -> list[str]:
        """What was seen, or else what could have been."""
        if not self.show_gaming:
            return ["Nothing points to gaming so far.", self.reach]
        seen = [each.text for each in self.tests.values() if each.is_seen]
        return ["The rows show gaming.", *(seen or ["No one sign of it is clear, but together they are."])]
