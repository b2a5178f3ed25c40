"""Naming several stages at once, and finding the stages of any response."""

from collections.abc import Callable
from typing import Any, TypeGuard

from torch import Tensor, nn

from torchperf import migrations
from torchperf.errors import InputError
from torchperf.responses.stages.curves import CurveStage
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation
from torchperf.responses.stages.pipeline import Stages


class Chain(nn.Module):
    """Compose `responses`: rows move first, and the score that they then get decides the rest.

    It takes at most one each of `Outcome`, `Participation`, and any other response.

    Examples:
        >>> response = tp.responses.Chain(tp.responses.BestResponse(), tp.responses.Outcome())
    """

    def __init__(self, *responses: nn.Module) -> None:
        super().__init__()
        kinds = [2 * isinstance(each, Participation) + isinstance(each, Outcome) for each in responses]
        is_plain = all(isinstance(each, nn.Module) and not isinstance(each, Chain) for each in responses)
        if len(set(kinds)) < len(kinds) or not (is_plain and any(kinds)):
            raise InputError(
                "A Chain takes an Outcome, a Participation or both, and at most one other response."
            )
        stages = dict(zip(kinds, responses, strict=True))
        self.moving, self.outcome, self.participation = (stages.get(kind) for kind in range(3))

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        """Give weighted rows (x, y, weights), with options along the first axis."""
        return stages_of(self)(x, y, score)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        migrations.upgrade_chain(state_dict, prefix, [name for name, _ in self.named_children()])
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.pickled_chain(state))


def stages_of(response: Any, seed: int | None = None) -> Stages:
    """Find the stages of a response module, which share its parameters. The `seed` is that of `Custom`."""
    if isinstance(response, CurveStage):
        response = Chain(response)
    if isinstance(response, Chain):
        move = None if response.moving is None else stages_of(response.moving, seed).move
        return Stages(move, response.outcome, response.participation)  # type: ignore[arg-type]
    if is_best_response(response):
        return Stages(response, response.outcome, response.participation)
    return Stages(Custom(response, seed), None, None)


def is_best_response(module: object) -> TypeGuard[BestResponse]:
    """Tell whether a module is a `BestResponse` whose `forward` no subclass has changed."""
    return getattr(type(module), "forward", None) is BestResponse.forward
