"""Trying everything that learning will ask of a user's modules, before any model is deployed."""

import torch
from torch import Tensor

from torchperf.core.samples import Sample, take
from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.evaluation import DPR, Predictor, Score
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.tiling.footprint import graph_of
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.models.habits import quasi_random
from torchperf.responses.risk.people import Candidates

_MODELS = 3  # the fewest that are evaluated together as a search's are
_FAILURE = (
    "The loss cannot be differentiated through people's response, which takes the score's second derivative"
)


def rehearse(family: Family, dpr: DPR, predictor: Predictor, theta: Tensor, history: Sample) -> None:
    """A few people respond to a few models, and the loss on their rows is differentiated."""
    response = family.response(family.first_guess + family.prior.spread / 100)
    z = take(history, slice(FEW_ROWS))
    traits = response.traits(z[1], quasi_random(len(z[0]), z[0]))

    def gradient() -> Tensor:
        with trying(_FAILURE), torch.enable_grad():
            models = Candidates.flat(dpr, predictor, thetas := theta.repeat(_MODELS, 1).requires_grad_())
            _refuse_once_differentiable(score := models.score.among(z), z[0].repeat(_MODELS, 1, 1))
            return torch.autograd.grad(
                models.totals(response.respond(score, z, traits, 2), z[2:]).sum(), thetas
            )[0]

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


def _refuse_once_differentiable(score: Score, x: Tensor) -> None:
    """`autograd.grad` would pass over such a function's second derivative in silence."""
    (slope,) = torch.autograd.grad(score(x.requires_grad_()).sum(), x, create_graph=True)
    if any(node.name().endswith("::Error") for node in graph_of(slope)):
        raise RuntimeError("a function in the model is marked once_differentiable")
