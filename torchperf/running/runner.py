"""The simulation loop."""

import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.errors import InputError, positive
from torchperf.learners.base import Deployment, Learner
from torchperf.learners.response.learner import ResponseLearner
from torchperf.running.monitor import Monitor
from torchperf.running.pictures import BoundsPlotter, draw_scores, pixels
from torchperf.running.result import Result


class Environment(Protocol):
    """Draw rows. It may also have `risk(theta)`, `optimal_risk(space)`, `metrics(theta)` and `settings()`."""

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sequence[Tensor]: ...


def run(
    learner: Learner,
    environment: Environment,
    *,
    logdir: str | os.PathLike[str] | None = None,
    optimal_risk: float | None = None,
    progress: bool = True,
    feature_names: Sequence[str] = (),
    hparams: Mapping[str, Any] | None = None,
    pictures: bool = True,
    switch_cost: float | None = None,
) -> Result:
    """Simulate the ask-and-tell loop of a `learner` in an `environment`, until its horizon.

    Args:
        logdir: where TensorBoard events go, flushed after every deployment.
        optimal_risk: min PR. By default it is asked of the environment. Regret is measured against this or
            the lowest risk of the run, whichever is lower. To compare learners, give them all one value.
        progress: show a bar on standard error, if that is a terminal.
        feature_names: what to call the columns of x in TensorBoard.
        hparams: the columns of the HParams tab, by default every setting. NaN leaves a cell empty.
        pictures: draw the scores at the cutoff, and the bounds of a learner with one or two parameters, which
            can take longer than the run.
        switch_cost: the regret that each change of model adds, by default the learner's own `switch_cost`.

    Examples:
        >>> world = tp.environments.Strategic(loss, history, mobility=[3, 1, 0])
        >>> learner = tp.baselines.RGD(loss, horizon=5, samples_per_step=256)
        >>> regret = tp.run(learner, world).regret
    """
    if learner.done:
        raise InputError("This learner has used up its horizon; build a new one to run again.")
    if not callable(getattr(environment, "sample", None)):
        raise InputError(f"An environment needs `sample(theta, n, generator)`; {environment!r} has none.")
    cost = getattr(learner, "switch_cost", 0.0) if switch_cost is None else switch_cost
    cost = positive("switch_cost", cost, or_zero=True)
    name, seconds = type(learner).__name__, 0.0
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(progress))
        task = bar.add_task(name, total=learner.horizon, completed=learner.elapsed)
        tracker = _RegretTracker(environment, learner, optimal_risk, cost)
        monitor = None
        plotter = BoundsPlotter(learner, getattr(environment, "risk", None))
        if logdir is not None:
            monitor = stack.enter_context(Monitor(Path(logdir), learner.elapsed, feature_names))
            monitor.begin(_config(learner, environment), hparams, getattr(learner, "guarantee", None))
        for deployment, spent in deployments(learner, environment):
            seconds += spent
            metrics = tracker.charge(deployment.theta, deployment.steps)
            if monitor:
                if "regret/cumulative" in metrics:
                    metrics["regret/cumulative"] += monitor.regret
                metrics |= learner.metrics() | _optional(environment, "metrics", {}, deployment.theta)
                if pictures and (figure := plotter.add(deployment.theta)):
                    monitor.show("bounds", learner.elapsed, pixels(figure))
                if pictures and isinstance(learner, ResponseLearner) and (scores := learner.report().scores):
                    monitor.show("scores_at_the_cutoff", learner.elapsed, pixels(draw_scores(scores)))
                monitor.record(learner.elapsed, metrics, deployment.theta)
            bar.update(task, completed=learner.elapsed)
        result = tracker.close(learner.best(), seconds, monitor.logdir if monitor else None)
        if monitor:
            monitor.conclude(learner.elapsed, result)
    return result


def deployments(learner: Learner, environment: Environment) -> Iterator[tuple[Deployment, float]]:
    """Run the ask-and-tell loop, and yield each deployment once told, with the learner's seconds on it."""
    while not learner.done:
        started = time.perf_counter()
        deployment = learner.ask()
        asking, rows = time.perf_counter() - started, deployment.steps * learner.samples_per_step
        generator = stream(learner.seed, deployment.id, "environment")
        z = environment.sample(deployment.theta.clone(), rows, generator)
        started = time.perf_counter()
        learner.tell(deployment, z)
        yield deployment, asking + time.perf_counter() - started


class _RegretTracker:
    """Track a run's true risks and regret. It is the one place that asks the simulator for them."""

    def __init__(
        self, environment: Environment, learner: Learner, optimal_risk: float | None, switch_cost: float
    ) -> None:
        self._risk = getattr(environment, "risk", None)
        if optimal_risk is None:
            optimal_risk = _optional(environment, "optimal_risk", math.inf, learner.space)
        self._lowest = float(optimal_risk)
        self._steps: list[int] = []
        self._risks: list[float] = []
        self._path: list[tuple[int, Tensor]] = []
        self._switched: list[int] = []
        self._total, self._time, self._switch_cost = 0.0, 0, switch_cost

    def charge(self, theta: Tensor, steps: int) -> dict[str, float]:
        if self._path and not torch.equal(self._path[-1][1], theta):
            self._switched.append(len(self._steps))
            self._total += self._switch_cost
        self._steps.append(steps)
        self._time += steps
        # The first and the latest model stay, and between them one for each growth of the time by a third.
        if len(self._path) > 1 and 3 * self._path[-1][0] < 4 * self._path[-2][0]:
            self._path.pop()
        self._path.append((self._time, theta))
        if self._risk is None:
            return {}
        risk = float(self._risk(theta.clone()))
        self._risks.append(risk)
        self._lowest = min(self._lowest, risk)
        self._total += steps * risk
        return {
            "risk/true": risk,
            "regret/per_step": risk - self._lowest,
            "regret/cumulative": self._total - self._time * self._lowest,
        }

    def close(self, theta: Tensor, seconds: float, logdir: Path | None) -> Result:
        steps = tuple(self._steps)
        rest = (seconds, logdir, tuple(self._path), tuple(self._switched), self._switch_cost)
        if self._risk is None:
            return Result(theta, steps, None, None, None, *rest)
        final = float(self._risk(theta.clone()))
        return Result(theta, steps, tuple(self._risks), final, self._lowest, *rest)


def _optional(environment: Environment, method: str, default: Any, *arguments: Any) -> Any:
    member = getattr(environment, method, None)
    return member(*arguments) if callable(member) else default


def _config(learner: Learner, environment: Environment) -> dict[str, Any]:
    described = {f"environment.{key}": value for key, value in _optional(environment, "settings", {}).items()}
    names = {"learner": type(learner).__name__, "environment": type(environment).__name__}
    return names | learner.settings() | described


def progress_bar(wanted: bool) -> Progress:
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (wanted and console.is_terminal),
    )
