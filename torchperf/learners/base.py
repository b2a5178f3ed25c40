"""The ask/tell protocol that every learner and baseline follows."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchperf import migrations
from torchperf.core.devices import Device
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import InputError, optional, positive, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, in_order
from torchperf.learners.pacing import Pacing
from torchperf.spaces import Space, around

_ENTRIES = (
    "__init__ ask tell tell_outcomes confirm end_hold best bounds estimate report response fitted "
    "metrics load_state_dict"
)


@dataclass(frozen=True, eq=False)
class Deployment:
    """Name a model to deploy, as `ask` gives it.

    Attributes:
        id: its number, from 0.
        theta: (d,) its parameters, for `with_theta`.
        steps: the time steps for which to keep it deployed.
    """

    id: int
    theta: Tensor
    steps: int


class Learner(ABC):
    """Minimise performative regret by ask and tell: the base of every learner and baseline.

    A learner works on a copy of the loss, in eval mode and in its dtype, and leaves torch's global random
    state alone. It pickles if the loss does, but only a `state_dict` is sure to open in a later release.

    A subclass implements `_propose() -> (theta, steps)` and `_observe(theta, z)`, keeps its current model in
    `_theta`, and lists in `_state` any other attribute that changes. It rebinds those and never mutates them,
    so that a failed `tell` can be undone. It may use `_dpr`, and `_stream(purpose)` for a seeded generator.

    Args:
        loss: a module that gives one value per row. Its present weights are the starting model, which all but
            `Elimination`, `LocationUCB`, `DFO`, `TwoStage` and `PlugIn` deploy first.
        space: the models to choose from, which must hold the starting one. Where it may be left out, it is a
            ball around zero of 1.25 times that model's norm, and at least 4.
        horizon: T, the time steps to plan for.
        samples_per_step: m₀, about how many rows each step brings.
        seed: fixes all random numbers. They are drawn on the CPU, so it means the same on every device.
        device: "cpu", "cuda", "cuda:N", "mps" or "auto"; by default that of the loss. "auto" is CUDA for a
            model of 50,000 weights or more, and otherwise the CPU. Rows may come from any device. On a busy
            CPU, set `OMP_NUM_THREADS=1`: torch's threads wait for each other.
        max_deployments: hold models longer, so that this many fill the horizon. The last one is `best()`.
        switch_cost: the regret that each change of model adds. A learner that estimates its gain (`_gain`)
            switches only once that would repay the cost.

    Examples:
        >>> learner = tp.baselines.RGD(loss, horizon=3, samples_per_step=256)
        >>> while not learner.done:
        ...     deployment = learner.ask()
        ...     z = collect(deployment.theta, 256 * deployment.steps)  # your code
        ...     learner.tell(deployment, z)
        >>> trained = tp.with_theta(loss, learner.best())
    """

    is_oracle: ClassVar[bool] = False  # whether it is given the true distribution map
    _state: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchperf."):
            for name in vars(cls).keys() & _ENTRIES.split():
                setattr(cls, name, in_plain_modes(vars(cls)[name]))

    @in_plain_modes
    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        device: Device = None,
        max_deployments: int | None = None,
        switch_cost: float = 0.0,
    ) -> None:
        start = get_theta(loss, device=device)
        if not isinstance(space := around(start) if space is None else space, Space):
            raise InputError(f"The space must be a Ball or a Box, not {type(space).__name__}.")
        self.space = space
        self.horizon = whole_number("horizon", horizon)
        self.samples_per_step = whole_number("samples_per_step", samples_per_step)
        self.seed = whole_number("seed", seed, 0)
        self.max_deployments = optional(whole_number, "max_deployments", max_deployments)
        self.switch_cost = positive("switch_cost", switch_cost, or_zero=True)
        self.loss_range = (-math.inf, math.inf)
        self._dpr = DPR(loss)
        self._theta = _checked_start(start, space)
        self._columns: dict[int, list[Any]] = {}  # of the parts that first came as data frames
        self._elapsed = 0
        self._deployments = 0
        self._pending: tuple[Tensor, int] | None = None
        self._held: tuple[Tensor, int] | None = None  # the last model told, and its steps in deployment
        self._example: Sample | None = None  # one row, to hold later samples to the same shapes

    @property
    def elapsed(self) -> int:
        """The time steps covered by the deployments told so far."""
        return self._elapsed

    @property
    def done(self) -> bool:
        """Whether the horizon is used up."""
        return self._elapsed >= self.horizon

    @in_plain_modes
    def ask(self) -> Deployment:
        """Give the next deployment, and the same one until it is told."""
        if self.done:
            raise InputError(f"The horizon of {self.horizon} steps is used up; `best()` gives the model.")
        if self._pending is None:
            theta, steps = self._paced()
            self._pending = (theta.detach(), min(steps, self.horizon - self._elapsed))
        return Deployment(self._deployments, self._pending[0].clone(), self._pending[1])

    @in_plain_modes
    def tell(self, deployment: Deployment, z: Sequence[Tensor]) -> None:
        """Report the sample `z` of a `deployment`, of any size. If this raises, the learner is as it was.

        It refuses NaN, rows of another shape, labels or losses out of range, and a second tell. A data
        frame's columns are matched by name to those of the first one.
        """
        theta, steps = self._awaited(deployment)
        sample = self._accept(z, theta, "The batch")
        with self._all_or_nothing():
            self._example = self._example or first_row(sample)
            self._spend(theta, steps)
            self._pending, self._deployments = None, self._deployments + 1
            self._observe(theta, sample)

    def best(self) -> Tensor:
        """Give the (d,) model to keep, given the rows so far."""
        return self._theta.clone()

    def metrics(self) -> dict[str, float]:
        """Give figures about the last deployment that was told, by TensorBoard tag."""
        return {}

    def settings(self) -> dict[str, Any]:
        """Give the arguments that define this learner, as numbers and text."""
        return {
            "space": repr(self.space),
            "parameters": len(self._theta),
            "horizon": self.horizon,
            "samples_per_step": self.samples_per_step,
            "seed": self.seed,
            "max_deployments": self.max_deployments,
            "switch_cost": self.switch_cost,
        }

    def state_dict(self) -> dict[str, Any]:
        """Give all that has been learned, as plain values that `torch.load` reads with `weights_only`."""
        state = {name.lstrip("_"): getattr(self, name) for name in self._state_names()}
        header = {"format": migrations.STATE_FORMAT, "learner": type(self).__name__, "seed": self.seed}
        return copy.deepcopy(header | state)

    @in_plain_modes
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue exactly from the `state` of a learner that was built with the same arguments."""
        state = migrations.learner_state(state, vars(self))
        if state.get("learner") != type(self).__name__:
            raise InputError(f"This is the state of {state.get('learner')}, not of {type(self).__name__}.")
        names = ("seed", *self._state_names())
        if missing := [name.lstrip("_") for name in names if name.lstrip("_") not in state]:
            raise InputError(f"This state is incomplete: it lacks {', '.join(missing)}.")
        if state["theta"].shape != self._theta.shape:
            raise InputError(
                f"This state is for {len(state['theta'])} parameters, but the loss has {len(self._theta)}."
            )
        vars(self).update({name: _placed(state[name.lstrip("_")], self._theta) for name in names})

    @abstractmethod
    def _propose(self) -> tuple[Tensor, int]:
        """Choose the next model and the number of steps to hold it."""

    @abstractmethod
    def _observe(self, theta: Tensor, z: Sample) -> None:
        """Learn from checked rows of D(theta). `elapsed` already includes their deployment."""

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        """Estimate, optimistically, how much lower the risk is under the proposed model."""
        return math.inf

    @property
    def _pacing(self) -> Pacing:
        return Pacing(self.horizon, self.max_deployments, self.switch_cost, self._elapsed, self._deployments)

    def _paced(self) -> tuple[Tensor, int]:
        pacing = self._pacing
        theta, steps = (self.best(), 1) if pacing.is_last else self._propose()
        steps = max(steps, pacing.least_steps)
        if self.switch_cost and self._held and not torch.equal(current := self._held[0], theta):
            with torch.no_grad():
                wait = pacing.wait(self._gain(current, theta), self._held[1], steps)
            if wait:
                return current, wait
        return theta, steps

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _spend(self, theta: Tensor, steps: int) -> None:
        stayed = self._held is not None and torch.equal(self._held[0], theta)
        self._held = (theta, steps + (self._held[1] if self._held and stayed else 0))
        self._elapsed += steps

    def _stream(self, purpose: str) -> torch.Generator:
        return stream(self.seed, self._deployments, purpose)

    def _accept(self, z: Sequence[Tensor], theta: Tensor, name: str) -> Sample:
        """Validate the rows against the loss and the earlier rows, and return a private copy."""
        return admit(
            self._dpr,
            theta,
            in_order(z, self._columns, name),
            name,
            like=self._example,
            loss_range=self.loss_range,
        )

    def _awaited(self, deployment: Deployment, spent: int = 0) -> tuple[Tensor, int]:
        """Check that a deployment is the pending one, less up to `spent` steps; give its θ and steps left."""
        if not isinstance(deployment, Deployment):
            raise InputError(f"tell takes the Deployment that ask returned, not {type(deployment).__name__}.")
        if 0 <= deployment.id < self._deployments:
            raise InputError(f"Deployment {deployment.id} has already been told; `ask()` gives the next one.")
        if self._pending is None or deployment.id != self._deployments:
            raise InputError(f"Deployment {deployment.id} is unknown: this learner has not asked for it.")
        theta, steps = self._pending
        if not steps <= deployment.steps <= steps + spent or not torch.equal(
            deployment.theta.to(theta), theta
        ):
            raise InputError(
                f"Deployment {deployment.id} is unknown: its model or steps differ from those asked for."
            )
        return theta, steps

    def _state_names(self) -> tuple[str, ...]:
        return ("_theta", "_elapsed", "_deployments", "_pending", "_held", "_example", *self._state)


def _checked_start(theta: Tensor, space: Space) -> Tensor:
    if not theta.isfinite().all():
        raise InputError("The starting model has NaN or infinite parameters.")
    if not space.contains(theta):
        raise InputError(
            f"The starting model (norm {float(theta.norm()):.4g}) lies outside the space {space!r}. "
            "Leave the space out to get one that holds it, or start from `torchperf.fit(loss, space, z)`."
        )
    return theta


def _placed(value: Any, like: Tensor) -> Any:
    """Copy stored state deeply onto the device of `like`."""
    if isinstance(value, Tensor):
        fits = value.dtype != torch.float64 or like.device.type != "mps"
        return value.to(like.device if fits else "cpu", copy=True)
    if isinstance(value, Mapping):
        return {key: _placed(item, like) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_placed(item, like) for item in value)
    return value
