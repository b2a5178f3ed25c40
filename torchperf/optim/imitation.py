"""Fitting a predictor to another model's scores."""

import numpy as np
import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample, as_sample, subsample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import Brier, predictions
from torchperf.optim.fitting import training_rate
from torchperf.optim.search import Search, value_and_gradient
from torchperf.spaces import Space

_ROWS, _STEPS = 2048, 300
_JITTER, _JITTER_WEIGHT = 2.0, 0.03  # in standard deviations, and against a real row


def imitate(
    predictor: Predictor, start: Tensor, z: Sample, scores: Tensor, space: Space | None = None
) -> Tensor:
    """Fit θ by least squares to give rows z these (n,) scores, within `space` if there is one.

    People respond to slopes, and from places that their rows no longer show. So away from the rows, the
    imitation is drawn towards the plane that fits the scores best.
    """
    from scipy.optimize import minimize  # here, since it takes longer to import than most commands to run

    scores, x, _, *rest = subsample((scores, *z), _ROWS, generator := stream(0, "imitate"))
    centred, target = ((part - part.mean(0)).cpu().double().numpy() for part in (x, scores))
    slope = send(torch.from_numpy(np.linalg.lstsq(centred, target, rcond=1e-5)[0]), x)
    jitter = _JITTER * x.std(0, correction=0) * normal(tuple(x.shape), x, generator)
    rest = [torch.cat([part, part]) for part in rest]
    rows, wanted = torch.cat([x, x + jitter]), torch.cat([scores, scores + jitter @ slope])

    def objective(thetas: Tensor) -> Tensor:
        errors = predictor.score(thetas, rest)(rows.expand(len(thetas), -1, -1)) - wanted
        real, jittered = errors.square().unflatten(1, (2, -1)).mean(2).T
        return real + _JITTER_WEIGHT * jittered

    def on_the_host(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(objective, send(torch.from_numpy(theta), start)[None])
        return float(value), gradient[0].cpu().double().numpy()

    first = start.cpu().double().numpy()
    found = minimize(on_the_host, first, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
    theta = send(torch.from_numpy(found), start)
    if space is None or space.contains(theta):
        return theta
    search = Search(steps=_STEPS, rate=training_rate(space, start, True), rotate=True)
    return search.descend(objective, space, torch.stack([theta, start])).theta


def incumbent_of(
    given: nn.Module | Tensor | None, predictor: Predictor, start: Tensor, z: Sample
) -> Tensor | None:
    """Find θ for an older model, or for its scores of rows z: its own weights if they fit, else a fit."""
    if given is None:
        return None
    x, _, *rest = z
    if isinstance(given, nn.Module):
        module = Brier(snapshot(given).to(x)).eval()
        with trying("The incumbent cannot score the base sample"):
            inputs = rest[: len(rest) - module.has_row_weights(len(rest))]
            given = log_odds(predictions(module.model(x, *inputs))).detach()
        weights = torch.cat([start[:0], *(weight.detach().flatten() for weight in trainable(module))])
        if weights.shape == start.shape and torch.allclose(
            predictor.score(weights, rest)(x), given, atol=1e-4
        ):
            return weights
    given = as_sample(given, "incumbent")[0] if hasattr(given, "__array__") else given
    if not isinstance(given, Tensor) or given.numel() != len(x) or not given.isfinite().all():
        raise InputError(
            f"incumbent must be a module, or a tensor of {len(x)} finite scores for the base sample."
        )
    return imitate(predictor, start, z, send(given.detach().flatten() * 1.0, x))
