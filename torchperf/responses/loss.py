"""The performative loss, for a training loop of your own."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchperf.errors import InputError, whole_number
from torchperf.evaluation import Score
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.predictor import find_model
from torchperf.responses.best import BestResponse
from torchperf.responses.rows import check_table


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
        find_model(loss)
        self.loss = loss
        self.agent_steps = None if agent_steps is None else whole_number("agent_steps", agent_steps)
        # Not a submodule: no optimiser, and no `requires_grad_()` or `train()`, may reach it.
        self._response = [snapshot(response).requires_grad_(False)]

    def forward(self, x: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
        """(n,) one value per row, like any loss here."""
        return self.loss(self.respond(x, y), y, *rest)

    def respond(self, x: Tensor, y: Tensor) -> Tensor:
        """Where the rows move under the model as it is now, differentiable in its parameters."""
        check_table((x, y), "The batch")
        model, response = find_model(self.loss), self._response[0].to(x)
        with _deployed(model):
            score = Score.of(model)
            if isinstance(response, BestResponse) and self.agent_steps is not None:
                return response.move(x, y, score, self.agent_steps)
            tracked = torch.is_grad_enabled()
            with torch.set_grad_enabled(tracked or not isinstance(response, BestResponse)):
                moved = response(x.clone(), y, score)  # a user's may differentiate the score
        return moved if tracked else moved.detach()


@contextmanager
def _deployed(model: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training
