"""What the learners that keep confidence bounds on the performative risk have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.bounds.guarantee import sampled_within
from torchperf.errors import InputError, MisfitWarning, warn
from torchperf.learners.base import Learner
from torchperf.spaces import Space

_FEWEST_ROWS = 30  # below which a mean loss is too far from normal to contradict anything
_CLEARLY, _MATERIALLY = 4.0, 0.1  # standard errors, and deviations of the loss on top of those
_NOT_A_SHIFT = (
    "{} takes the rows to move as a whole, but their own loss is far from what that predicts. Do not trust "
    "its bounds on models that were not deployed. If labels or who comes follow a score or a price, use "
    "ResponseLearner, which fits an `Outcome` and a `Participation` stage."
)


class BoundedLearner(Learner):
    """Keep confidence bounds on the performative risk of every model.

    Args:
        loss_range: the least and the greatest loss; rows outside it are refused. By default it is the range
            that the loss states, or else [0, 1]. The bounds are this range until something is known.
    """

    def __init__(
        self, loss: nn.Module, space: Space | None, *, loss_range: tuple[float, float] | None, **options: Any
    ) -> None:
        super().__init__(loss, space, **options)
        stated = getattr(loss, "loss_range", (0.0, 1.0)) if loss_range is None else loss_range
        if not isinstance(stated, tuple | list) or len(stated) != 2 or not stated[0] < stated[1]:
            raise InputError(f"loss_range must be (low, high) with low below high, not {stated!r}.")
        self.loss_range = float(stated[0]), float(stated[1])

    @property
    def guarantee(self) -> Guarantee:
        """Whether `bounds` is guaranteed or estimated, and on what assumptions."""
        return self._sampling() & self._assumed()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"bounds": self.guarantee.kind}

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Give (K,) lower and upper confidence bounds on the performative risk of (K, d) `thetas`."""
        self._dpr.check_thetas(thetas)
        if not self._informed() or len(thetas) == 0:
            low, high = self.loss_range
            return thetas.new_full((len(thetas),), low), thetas.new_full((len(thetas),), high)
        lower, upper = self._bounds()(thetas.to(self._theta))
        return lower.clamp(*self.loss_range).to(thetas), upper.clamp(*self.loss_range).to(thetas)

    @abstractmethod
    def _bounds(self) -> Callable[[Tensor], Iterable[Tensor]]:
        """Give a map from (K, d) models to their lower and upper bounds."""

    @abstractmethod
    def _assumed(self) -> Guarantee: ...

    def _sampling(self) -> Guarantee:
        return sampled_within(self.loss_range)

    def _informed(self) -> bool:
        """Tell whether there are rows to bound the risk by. Until then, the bounds are `loss_range`."""
        return True

    def _check_shift(self, losses: Tensor, lower: Tensor, upper: Tensor, before: bool) -> dict[str, float]:
        """Hold a batch's (n,) losses against what a shift predicts, and warn unless that failed `before`."""
        beyond = (lower - losses.mean()).maximum(losses.mean() - upper)
        allowed = losses.std(correction=0) * (_CLEARLY / len(losses) ** 0.5 + _MATERIALLY)
        is_contradicted = len(losses) >= _FEWEST_ROWS and bool(beyond > allowed > 0)
        if is_contradicted and not before:
            warn(_NOT_A_SHIFT.format(type(self).__name__), MisfitWarning)
        return {"shift/contradicted": float(before or is_contradicted)}


def risk_metrics(estimate: Tensor, lower: Tensor, upper: Tensor) -> dict[str, float]:
    """Build the risk metrics from (2,) values: of the model last told, and of the learner's current one."""
    values = {
        "estimated": estimate[0],
        "lower_bound": lower[0],
        "upper_bound": upper[0],
        "pr_min": upper.min(),
    }
    return {f"risk/{name}": float(value) for name, value in values.items()}
