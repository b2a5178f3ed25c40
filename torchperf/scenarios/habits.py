"""The populations that a command or a config can name. This imports no torch, so `--help` can list them."""

from dataclasses import dataclass
from typing import Literal

PopulationName = Literal[
    "exact",
    "label1",
    "unequal",
    "varied",
    "whole",
    "cutoff",
    "rumour",
    "category",
    "mixed",
    "improving",
    "honest",
]


@dataclass(frozen=True)
class Habits:
    ease: tuple[float, float] = (1.0, 1.0)  # a factor on the mobility of label 0, and of label 1
    idle: float = 0.0
    dispersion: float = 0.0
    whole: bool = False
    cutoff: bool = False
    rumour: bool = False
    category: bool = False
    improving: bool = False


POPULATIONS: dict[PopulationName, Habits] = {
    "exact": Habits(),
    "label1": Habits(ease=(0.0, 1.0)),
    "unequal": Habits(ease=(1 / 3, 1.0)),
    "varied": Habits(idle=0.5, dispersion=0.7),
    "whole": Habits(whole=True),
    "cutoff": Habits(cutoff=True),
    "rumour": Habits(rumour=True),
    "category": Habits(category=True),
    "mixed": Habits(idle=0.5, dispersion=0.7, whole=True, cutoff=True),
    "improving": Habits(improving=True),
    "honest": Habits(ease=(0.0, 0.0)),
}
