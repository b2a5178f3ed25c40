"""The performative loss, for a training loop of your own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, as_sample, cast, take
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR, Score, get_theta
from torchperf.evaluation.checks.admission import admit, as_numbers, check_table, predictor_for
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring, find_model, has_own_score
from torchperf.losses import PredictionLoss, unwrap
from torchperf.responses.best import BestResponse


class PerformativeLoss(nn.Module):
    """Each row's loss after it has responded to the model, so `backward` gives the performative gradient.

    It holds `loss` itself, not a copy, so any optimiser of the model's parameters trains it. Rows respond to
    the model in eval mode, as deployed. Pass rows that have not responded yet, such as the history.

    Args:
        response: a `BestResponse` with a mobility, `ResponseLearner.response()`, or any module with
            `forward(x, y, score)`. It is copied and frozen.
        agent_steps: for a `BestResponse`, stop after this many steps, and round off the kinks of ReLUs.
            That is faster, and it is the only way to a useful gradient where agents stop on a kink.
    """

    def __init__(self, loss: nn.Module, response: nn.Module, *, agent_steps: int | None = None) -> None:
        super().__init__()
        if not isinstance(response, nn.Module):
            raise InputError(f"The response must be a module with forward(x, y, score), not {response!r}.")
        if agent_steps is not None and not isinstance(response, BestResponse):
            raise InputError("agent_steps applies to a BestResponse alone.")
        if not has_own_score(loss):
            find_model(loss)
        self.loss = loss
        self.agent_steps = None if agent_steps is None else whole_number("agent_steps", agent_steps)
        # Not a submodule: no optimiser, and no `requires_grad_()` or `train()`, may reach it.
        self._response = [snapshot(response).requires_grad_(False)]
        self._wirings: dict[tuple[torch.Size, ...], Wiring] = {}

    def forward(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """(n,) one value per row, like any loss here."""
        z = self._admitted((x, y, *rest))
        return self.loss(self._respond(z), *z[1:])

    def respond(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Where the rows move under the model as it is now, differentiable in its parameters."""
        return self._respond(self._admitted((x, y, *rest)))

    @in_plain_modes
    def _admitted(self, given: Sequence[Any]) -> Sample:
        """The modules are checked once for each shape of row, and labels every time."""
        weight = next(self.loss.parameters())
        z = as_numbers(self.loss, cast(as_sample(given, "The batch"), weight), weight)
        z = tuple(part.clone() if part.is_inference() else part for part in z)
        if (shapes := _shapes(z)) not in self._wirings:
            check_table(z, "The batch")
            loss = self.loss if trainable(self.loss) else snapshot(self.loss).requires_grad_()
            few = admit(DPR(loss), theta := get_theta(loss), take(z, slice(FEW_ROWS)), "The batch")
            self._wirings[shapes] = predictor_for(loss, theta, few, "The batch").wiring
        if isinstance(inner := unwrap(self.loss), PredictionLoss):
            inner.check_labels(z[1])
        return z

    @in_plain_modes
    def _respond(self, z: Sample) -> Tensor:
        (x, y, *rest), wiring, response = z, self._wirings[_shapes(z)], self._response[0].to(z[0])
        with _deployed(self.loss):
            score = Score.of(self.loss, wiring).given(wiring.context(rest, x))
            if isinstance(response, BestResponse) and self.agent_steps is not None:
                return response.move(x, y, score, self.agent_steps)
            tracked = torch.is_grad_enabled()
            with torch.set_grad_enabled(tracked or not isinstance(response, BestResponse)):
                moved = response(x.clone(), y, score)  # a user's may differentiate the score
        return moved if tracked else moved.detach()


def _shapes(z: Sample) -> tuple[torch.Size, ...]:
    return tuple(part.shape[1:] for part in z)


@contextmanager
def _deployed(model: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training
