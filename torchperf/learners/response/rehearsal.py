"""Trying everything that learning will ask of a user's modules, before any model is deployed."""

import torch
from torch import Tensor

from torchperf.core.samples import take
from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.evaluation import DPR, Predictor, with_theta
from torchperf.evaluation.checks.derivatives import check_derivatives
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.risk.people import Candidates, People, Response
from torchperf.responses.stages.move import BestResponse

_MODELS = 3  # the fewest that are evaluated together as a search's are
_FAILURE = (
    "The loss cannot be differentiated through people's response, which takes the score's second derivative"
)


def dry_run(setting: Setting, dpr: DPR, predictor: Predictor, theta: Tensor) -> None:
    """Let a few people respond to a few models, and differentiate the loss on their rows."""
    values = {}
    for name, prior in setting.priors.items():
        centres = [unknown.centre + unknown.spread / 100 for unknown in prior.unknowns]
        values[name] = prior.values(torch.tensor([centres], dtype=theta.dtype, device="cpu"))
    z = take(setting.log.base, slice(FEW_ROWS))
    people, response = People.unobserved(z), Response(setting.stages, values)
    if isinstance(move := setting.stages.move, BestResponse) and move.follows_gradient:
        check_derivatives(with_theta(dpr.loss, theta).to(theta), predictor.wiring, z, move.movable(z[0]))

    def gradient() -> Tensor:
        with trying(_FAILURE), torch.enable_grad():
            models = Candidates.flat(dpr, predictor, thetas := theta.repeat(_MODELS, 1).requires_grad_())
            return torch.autograd.grad(response.totals(models, people, 2).sum(), thetas)[0]

    try:
        slopes = gradient()
    except InputError:
        predictor.general.may_vectorise = False  # some second derivatives fail only under `vmap`
        slopes = gradient()
    if not slopes.isfinite().all():
        warn(
            "The gradient of the loss through people's response is NaN or infinite at the starting model, so "
            "some weights cannot be trained. Look for a square root or a norm of 0.",
            TorchperfWarning,
        )
