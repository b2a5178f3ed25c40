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
    "slow",
    "menu",
    "menu-unequal",
    "menu-cutoff",
    "tricks",
]


@dataclass(frozen=True)
class Habits:
    ease: tuple[float, float] = (1.0, 1.0)  # by label, a factor on mobility, or the share who try tricks
    idle: float = 0.0
    dispersion: float = 0.0
    whole: bool = False
    cutoff: bool = False
    rumour: bool = False
    category: bool = False
    improving: bool = False
    edits: Literal["menu", "tricks"] | None = None  # that people choose among; None: they follow the gradient
    catching_up: float = 1.0  # the share who hear of the deployed model, in each time step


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
    "slow": Habits(ease=(1 / 3, 1.0), catching_up=0.3),
    "menu": Habits(edits="menu", dispersion=0.5),
    "menu-unequal": Habits(edits="menu", dispersion=0.5, ease=(1 / 4, 1.0)),
    "menu-cutoff": Habits(edits="menu", dispersion=0.5, cutoff=True),
    "tricks": Habits(edits="tricks", ease=(0.2, 0.5), cutoff=True, catching_up=0.28),
}
