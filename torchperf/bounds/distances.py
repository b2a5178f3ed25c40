"""Distances between predictors that follow what they do, not their weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchperf.core.devices import Constants
from torchperf.core.randomness import stream
from torchperf.core.samples import as_sample, own_sample, subsample
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, get_theta
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.flat import snapshot
from torchperf.optim.geometry import Distance, euclidean

_ROWS = 256  # on which models are compared, which measures a distance to within a few percent


class _OnRows(ABC):
    """Measure the root mean square, over some rows, of the distance between two models' results for a row."""

    def __init__(self, loss: nn.Module, z: Sequence[Tensor] | Tensor) -> None:
        theta = get_theta(loss)
        self._z = own_sample(subsample(as_sample(z), _ROWS, stream(0, "distance")), theta)
        is_table = len(self._z) > 1 and self._z[0].ndim == 2 and self._z[0].is_floating_point()
        with trying(f"Models cannot be compared on rows of shapes {[tuple(part.shape) for part in self._z]}"):
            self._predictor, self._placed = Predictor(loss, self._z if is_table else None), Constants()
            with torch.no_grad():
                self.embed(theta[None])

    def __call__(self, deployed: Tensor, thetas: Tensor) -> Tensor:
        return self.from_points(self.embed(deployed), thetas)

    def from_points(self, points: Tensor, thetas: Tensor) -> Tensor:
        return euclidean(points.to(thetas), self.embed(thetas))

    def embed(self, thetas: Tensor) -> Tensor:
        """Embed (K, d) models as (K, m) points whose Euclidean distances are those of the models."""
        z = [self._placed(part, thetas) for part in self._z]
        return self._of_rows(thetas, *z).flatten(1) / math.sqrt(len(z[0]))

    @abstractmethod
    def _of_rows(self, thetas: Tensor, *z: Tensor) -> Tensor: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self._z[0])} rows)"


class OutputDistance(_OnRows):
    """Measure how far models are apart by the outputs of the predictor in a `loss`: (S, d), (K, d) -> (S, K).

    It is the root mean square over up to 256 rows of `z`, which is x or (x, ...).
    """

    def _of_rows(self, thetas: Tensor, *z: Tensor) -> Tensor:
        return self._predictor.score(thetas, z[2:]).outputs(z[0].expand(len(thetas), *z[0].shape))


class ResponseDistance(_OnRows):
    """Measure how far models of a `loss` are apart by where a `response` moves up to 256 unmoved rows `z`.

    If that is how the population responds, this bounds the Wasserstein distance, so that ε = 1. It solves a
    response for every model, so it suits `PerformativeBounds` better than a learner's search.
    """

    def __init__(self, loss: nn.Module, z: Sequence[Tensor], response: nn.Module) -> None:
        if not isinstance(response, nn.Module) or len(as_sample(z)) < 2:
            raise InputError("ResponseDistance takes rows (x, y), and a module with forward(x, y, score).")
        self._response = snapshot(response).requires_grad_(False)
        super().__init__(loss, z)

    def _of_rows(self, thetas: Tensor, *z: Tensor) -> Tensor:
        response = self._response.to(thetas.device)
        return torch.stack([response(z[0], z[1], self._predictor.score(theta, z[2:])) for theta in thetas])


def anchored(distance: Distance, deployed: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Embed the deployed models once, for a faster map from (K, d) models to (S, K) distances, or None."""
    if not isinstance(distance, _OnRows) or deployed.requires_grad:
        return None
    with torch.no_grad():
        return partial(distance.from_points, distance.embed(deployed))
