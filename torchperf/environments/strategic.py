"""A table of agents who best-respond to the deployed model."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.samples import Sample, take
from torchperf.environments.applicants import Applicants, each_mobility
from torchperf.environments.moves import climb
from torchperf.responses.rows import Preference, minimised


class Strategic(Applicants):
    """Simulate strategic classification: each row is an agent, who moves from x₀ to the x that minimises

        score(x) + ½ Σ_j (x_j − x₀_j)² / b_j

    Agents descend from where they stand to a local minimum, and never end worse off than by staying.

    Args:
        loss: holds the predictor whose score agents respond to, and defines the risk.
        population: (x, y) and any further parts, sampled with replacement. Labels never change.
        mobility: b, the inverse of the cost: a number, (features,) or (rows, features). Zero is immutable.
        gamers: who games. Everyone if None, else a label value or a (rows,) boolean mask.
        wants: whether agents prefer a "low" or a "high" score.
        effort: maps each agent's score before moving to a factor on its mobility.
        device: as for `Learner`.

    Examples:
        >>> world = tp.environments.Strategic(loss, (x, y), mobility=[3, 1, 0], gamers=1)
        >>> risk = world.risk(tp.get_theta(loss))
    """

    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        mobility: Tensor | Sequence[float] | float,
        *,
        gamers: Tensor | float | None = None,
        wants: Preference = "low",
        effort: Callable[[Tensor], Tensor] | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(loss, population, wants, device)
        self._traits, self._effort = (each_mobility(mobility, gamers, self.population),), effort

    def _respond(self, theta: Tensor, people: Sample) -> Sample:
        x, *rest, mobility = people
        movers = mobility.any(1).nonzero()[:, 0]
        if len(movers) == 0:
            return x.clone(), *rest
        return x.index_copy(0, movers, self._move(theta[None], take(people, movers))[0]), *rest

    def _risks(
        self, thetas: Tensor, people: Sample, steps: int | None, models: Tensor | None = None
    ) -> Tensor:
        moved = (self._move(thetas, people, steps), *people[1:-1])
        return self._dpr.rows(thetas if models is None else models, moved, own_x=True).mean(1)

    def _move(self, thetas: Tensor, people: Sample, steps: int | None = None) -> Tensor:
        x, _, *rest, mobility = people
        score, origin = self._predictor.score(thetas, rest), x.expand(len(thetas), -1, -1)
        if self._effort is not None:
            mobility = mobility * self._effort(score(origin)).unsqueeze(-1)
        return climb(minimised(score, self._wants), origin, mobility, steps)
