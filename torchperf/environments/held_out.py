"""An environment that judges a model on people whom no learner sees."""

from typing import Any

from torchperf.environments.applicants import Applicants
from torchperf.errors import InputError
from torchperf.spaces import Space


class HeldOut:
    """Hold out the first `people` of a `world`: they never apply, and every risk is theirs.

    A population that is drawn again and again would otherwise reward a model for remembering it. The world is
    a `Strategic`, a `Population`, a `Choosers` or a `Swayed`.
    """

    def __init__(self, world: Applicants, people: int) -> None:
        if not 0 < people < (size := len(world.population[0])):
            raise InputError(f"Of {size} people, from 1 to {size - 1} can be held out, not {people!r}.")
        self.judged, self.applicants = world.some(slice(people)), world.some(slice(people, None))
        self.sample, self.draw = self.applicants.sample, self.applicants.draw
        self.optimum, self.estimate_risk = self.applicants.optimum, self.applicants.estimate_risk
        self.risk, self.metrics = self.judged.risk, self.judged.metrics

    def optimal_risk(self, space: Space) -> float:
        """Compute the held-out risk of the best model found on the applicants, with the true response."""
        return self.risk(self.optimum(space))

    def settings(self) -> dict[str, Any]:
        return self.applicants.settings() | {"held_out": len(self.judged.population[0])}
