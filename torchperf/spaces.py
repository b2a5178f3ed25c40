"""Parameter spaces: the set Θ in which models are searched for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf.core.devices import Constants, send
from torchperf.core.randomness import spread
from torchperf.errors import InputError, positive

Coordinates = Tensor | float | Sequence[float]
LEAST_RADIUS, _ROOM = 4.0, 1.25  # of the default space, and as a multiple of the starting norm


class Space(ABC):
    """Constrain θ to a closed convex set. Its dimension, dtype and device follow the vectors it is given."""

    @abstractmethod
    def project(self, thetas: Tensor, metric: Tensor | None = None) -> Tensor:
        """Project (..., d) `thetas` onto the space.

        With `metric` (positive, shaped like `thetas`), the distance is Σ metric · difference².
        """

    @torch.no_grad()
    def project_(self, module: nn.Module) -> None:
        """Project the trainable parameters of a `module` onto the space, in place.

        Call it after `optimizer.step()` for projected gradient descent. The parameters stay the same objects,
        so the optimiser keeps its state.
        """
        if not isinstance(module, nn.Module):
            raise InputError(
                f"project_ takes a torch.nn.Module, not {type(module).__name__}. For tensors, use project."
            )
        parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        if not parameters or any(map(nn.parameter.is_lazy, parameters)):
            raise InputError(
                f"{type(module).__name__} has no θ to project: its parameters are absent, frozen or lazy."
            )
        theta = torch.cat([parameter.reshape(-1) for parameter in parameters])
        self.check_dimension(len(theta))
        pieces = self.project(theta).split([parameter.numel() for parameter in parameters])
        for parameter, values in zip(parameters, pieces, strict=True):
            parameter.copy_(values.view_as(parameter))

    @abstractmethod
    def sample(self, n: int, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw (`n`, d) quasi-random points of the space from a `generator`. `like` is any (d,) vector."""

    @abstractmethod
    def scale(self, like: Tensor) -> Tensor:
        """Give the (d,) typical reach of each coordinate from the centre."""

    @abstractmethod
    def check_dimension(self, dimension: int) -> None:
        """Refuse a dimension that this space was not built for."""

    @abstractmethod
    def log_volume(self, dimension: int) -> float: ...

    @property
    def inner_radius(self) -> float:
        """The radius of the largest ball inside the space."""
        raise InputError(f"This needs a Ball or a Box, not {type(self).__name__}.")

    def inset(self, margin: float) -> "Space":
        """Shrink the space to the points whose ball of radius `margin` < `inner_radius` lies inside it."""
        raise InputError(f"This needs a Ball or a Box, not {type(self).__name__}.")

    def contains(self, thetas: Tensor) -> Tensor:
        """Tell which of (..., d) `thetas` lie in the space, up to rounding."""
        self.check_dimension(thetas.shape[-1])
        gap = (self.project(thetas) - thetas).norm(dim=-1)
        return gap <= 1e-5 * (thetas.norm(dim=-1) + self.scale(thetas).min())


class Ball(Space):
    """Constrain θ to the Euclidean ball of a `radius` around `center`: a number or (d,), by default 0."""

    def __init__(self, radius: float, center: Coordinates | None = None) -> None:
        self.radius = positive("radius", radius)
        self.center = _coordinates("center", 0.0 if center is None else center)
        self._placed = Constants()

    def project(self, thetas: Tensor, metric: Tensor | None = None) -> Tensor:
        center = self._placed(self.center, thetas)
        offset = thetas - center
        if metric is not None:
            offset = self._shrink(offset, metric)
        norm = offset.norm(dim=-1, keepdim=True)
        scaled = center + offset * (self.radius / norm.clamp_min(self.radius))
        return torch.where((thetas - center).norm(dim=-1, keepdim=True) > self.radius, scaled, thetas)

    def _shrink(self, offset: Tensor, metric: Tensor) -> Tensor:
        """Find λ ≥ 0 with ‖offset · metric / (metric + λ)‖ = radius by Newton's method on 1/norm."""
        metric = metric / metric.amax(-1, keepdim=True)
        shrunk, damped = offset, metric
        for _ in range(4):
            squares = shrunk.square()
            total = squares.sum(-1, keepdim=True)
            excess = (total.sqrt() / self.radius - 1).clamp_min(0)
            damped = damped + excess * total / (squares / damped).sum(-1, keepdim=True).clamp_min(1e-30)
            shrunk = offset * metric / damped
        return shrunk

    def sample(self, n: int, like: Tensor, generator: torch.Generator) -> Tensor:
        dimension = like.shape[-1]
        cube = spread(n, dimension + 1, like, generator).clamp(1e-6, 1 - 1e-6)
        direction = torch.nn.functional.normalize(torch.erfinv(2 * cube[:, 1:] - 1), dim=-1)
        return self._placed(self.center, like) + self.radius * cube[:, :1] ** (1 / dimension) * direction

    def scale(self, like: Tensor) -> Tensor:
        return like.new_full(like.shape[-1:], self.radius / math.sqrt(like.shape[-1]))

    def check_dimension(self, dimension: int) -> None:
        _check_length("The ball's center", self.center, dimension)

    def log_volume(self, dimension: int) -> float:
        return dimension * math.log(math.sqrt(math.pi) * self.radius) - math.lgamma(dimension / 2 + 1)

    @property
    def inner_radius(self) -> float:
        return self.radius

    def inset(self, margin: float) -> "Ball":
        return Ball(self.radius - margin, self.center)

    def __repr__(self) -> str:
        center = f", center={_describe(self.center)}" if self.center.any() else ""
        return f"Ball(radius={self.radius:g}{center})"


def around(theta: Tensor) -> Ball:
    """Build the default ball, which holds a model with room to grow, and also networks of small weights."""
    return Ball(max(LEAST_RADIUS, float(f"{_ROOM * float(theta.nan_to_num(0, 0, 0).norm()):.3g}")))


class Box(Space):
    """Constrain every coordinate of θ to lie between `low` and `high`, each a number or (d,)."""

    def __init__(self, low: Coordinates, high: Coordinates) -> None:
        self.low, self.high = _coordinates("low", low), _coordinates("high", high)
        if len(self.low) > 1:
            _check_length("high", self.high, len(self.low))
        if (self.low > self.high).any():
            raise InputError("The box is empty: low is above high in at least one coordinate.")
        self._placed = Constants()

    def project(self, thetas: Tensor, metric: Tensor | None = None) -> Tensor:
        return thetas.clamp(*self._ends(thetas))

    def sample(self, n: int, like: Tensor, generator: torch.Generator) -> Tensor:
        cube = spread(n, like.shape[-1], like, generator)
        return self.project(torch.lerp(*self._ends(like), cube))

    def scale(self, like: Tensor) -> Tensor:
        return send((self.high - self.low) / 2, like).expand(like.shape[-1])

    def check_dimension(self, dimension: int) -> None:
        _check_length("The box's low", self.low, dimension)
        _check_length("The box's high", self.high, dimension)

    def log_volume(self, dimension: int) -> float:
        return float((self.high - self.low).expand(dimension).log().sum())

    @property
    def inner_radius(self) -> float:
        return float((self.high - self.low).min()) / 2

    def inset(self, margin: float) -> "Box":
        return Box(self.low + margin, self.high - margin)

    def __repr__(self) -> str:
        return f"Box(low={_describe(self.low)}, high={_describe(self.high)})"

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._placed(self.low, like), self._placed(self.high, like)


class Product(Space):
    """Form the Cartesian product of spaces: one point from each, laid end to end."""

    def __init__(self, spaces: Sequence[Space], sizes: Sequence[int]) -> None:
        self._spaces, self._sizes = spaces, list(sizes)

    def project(self, thetas: Tensor, metric: Tensor | None = None) -> Tensor:
        metrics = [None] * len(self._sizes) if metric is None else metric.split(self._sizes, -1)
        return torch.cat(
            [s.project(t, m) for (s, t), m in zip(self._parts(thetas), metrics, strict=True)], -1
        )

    def sample(self, n: int, like: Tensor, generator: torch.Generator) -> Tensor:
        parts = [space.sample(n, part, generator) for space, part in self._parts(like)]
        # Sobol points of separate draws are correlated row by row.
        orders = [send(torch.randperm(n, generator=generator, device=generator.device), like) for _ in parts]
        return torch.cat([part[order] for part, order in zip(parts, orders, strict=True)], -1)

    def scale(self, like: Tensor) -> Tensor:
        return torch.cat([space.scale(part) for space, part in self._parts(like)])

    def check_dimension(self, dimension: int) -> None:
        if dimension != sum(self._sizes):
            raise InputError(f"This space has {sum(self._sizes)} coordinates, but θ has {dimension}.")

    def log_volume(self, dimension: int) -> float:
        return sum(space.log_volume(size) for space, size in zip(self._spaces, self._sizes, strict=True))

    def _parts(self, thetas: Tensor) -> list[tuple[Space, Tensor]]:
        return list(zip(self._spaces, thetas.split(self._sizes, -1), strict=True))


def _coordinates(name: str, value: Coordinates) -> Tensor:
    vector = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    if vector.ndim > 1 or not vector.isfinite().all():
        raise InputError(f"{name} must be a finite number or a vector of finite numbers.")
    return vector.reshape(-1)


def _check_length(name: str, vector: Tensor, dimension: int) -> None:
    if len(vector) not in (1, dimension):
        raise InputError(f"{name} has {len(vector)} coordinates, but θ has {dimension}.")


def _describe(vector: Tensor) -> str:
    if len(vector) > 6:
        return f"<{len(vector)} values>"
    listed = ", ".join(f"{value:g}" for value in vector.tolist())
    return listed if len(vector) == 1 else f"[{listed}]"
