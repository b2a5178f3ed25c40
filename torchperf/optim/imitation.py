"""Fitting a predictor to another model's scores."""

import numpy as np
import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import subsample
from torchperf.evaluation import Predictor
from torchperf.optim.fitting import training_rate
from torchperf.optim.search import Search, value_and_gradient
from torchperf.spaces import Space

_ROWS, _STEPS = 2048, 300
_JITTER, _JITTER_WEIGHT = 2.0, 0.03  # in standard deviations, and against a real row


def imitate(
    predictor: Predictor, start: Tensor, x: Tensor, scores: Tensor, space: Space | None = None
) -> Tensor:
    """The model that comes nearest to giving rows x these (n,) scores, within `space` if there is one.

    People respond to slopes, and from places that their rows no longer show. So away from the rows, the
    imitation is drawn towards the plane that fits the scores best.
    """
    from scipy.optimize import minimize  # here, since it takes longer to import than most commands to run

    x, scores = subsample((x, scores), _ROWS, generator := stream(0, "imitate"))
    centred, target = ((part - part.mean(0)).cpu().double().numpy() for part in (x, scores))
    slope = send(torch.from_numpy(np.linalg.lstsq(centred, target, rcond=1e-5)[0]), x)
    jitter = _JITTER * x.std(0, correction=0) * normal(tuple(x.shape), x, generator)
    jitter[:, predictor.wiring.features or x.shape[1] :] = 0
    rows, wanted = torch.cat([x, x + jitter]), torch.cat([scores, scores + jitter @ slope])

    def objective(thetas: Tensor) -> Tensor:
        errors = predictor.score(thetas)(rows.expand(len(thetas), -1, -1)) - wanted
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
