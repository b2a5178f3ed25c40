"""The scenarios that a config can name. A builder's arguments are that scenario's keys."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch

from torchperf.core.devices import resolve_device
from torchperf.core.networks import linear
from torchperf.environments import Gradual, HeldOut, ResampleIfRejected, Strategic, Swayed
from torchperf.errors import InputError, positive
from torchperf.evaluation import DPR, get_theta, with_theta
from torchperf.losses import Brier, Logistic, threshold
from torchperf.optim.search import Search
from torchperf.responses import Outcome, Participation
from torchperf.scenarios import closed_form, datasets, examples
from torchperf.scenarios.factory import Factory
from torchperf.scenarios.habits import POPULATIONS, PopulationName
from torchperf.scenarios.paper import PROBLEMS, example
from torchperf.scenarios.populations import Columns, population_of, slowed
from torchperf.scenarios.scenario import Scenario
from torchperf.scenarios.strategic import GAMING, Gaming, Network, split, starting_loss, strategic_problem
from torchperf.spaces import Ball, Space

_Table = Literal["loans", "credit"]
_Gaming = Literal["everyone-2", "label1-1", "label1-3", "misspecified"]
_ROWS = 256


def paper(
    problem: Literal[
        "figure-1", "figure-3", "rough", "ackley-2", "rastrigin-2", "ackley-5", "rastrigin-5"
    ] = "figure-1",
    c: list[float] | None = None,
    alpha: float | None = None,
) -> Scenario:
    """Build the paper's example or a harder relative. `c` and `alpha` change the example; ε is then |α|."""
    chosen = PROBLEMS[problem]()
    if c is None and alpha is None:
        return chosen
    if not hasattr(world := chosen.environment, "alpha"):
        raise InputError(f"c and alpha belong to the paper's example, not to {problem}.")
    sensitivity = chosen.known["sensitivity"] if alpha is None else abs(alpha)
    return example(tuple(c or world.c), world.alpha if alpha is None else alpha, sensitivity)


def strategic(
    seed: int,
    device: str,
    table: _Table = "loans",
    data: Path | None = None,
    gaming: _Gaming = "label1-3",
    strength: float | None = None,
    hidden: tuple[int, ...] = (16,),
    activation: str = "tanh",
    radius: float = 4.0,
    model: Factory | None = None,
    loss: Factory | None = None,
) -> Scenario:
    """Fit a network to 30% of a real table, and let the other rows best-respond to it."""
    dataset, chosen = _dataset(table, data), GAMING[gaming]
    chosen = chosen if strength is None else replace(chosen, strength=strength)
    own = model(features=len(dataset.features)) if model else None
    return _gamed(
        dataset, device, chosen, Network(hidden, activation, radius), seed, model=own, make_loss=loss
    )


def population(
    seed: int,
    device: str,
    people: PopulationName = "varied",
    table: _Table = "loans",
    data: Path | None = None,
    strength: float = 2.0,
    hidden: tuple[int, ...] = (16,),
    activation: str = "tanh",
    radius: float = 4.0,
    loss: Factory | None = None,
    samples_per_step: int = 500,
) -> Scenario:
    """Build the problem of `strategic` for 52 weeks, with people who game as real ones do."""
    habits = POPULATIONS[people]
    dataset = _dataset(table, data, married=habits.category)
    history, others = split(tuple(part.to(resolve_device(device)) for part in dataset.tensors()), seed)
    start = starting_loss(history, Network(hidden, activation, radius), seed, make_loss=loss or Brier)
    columns = Columns(dataset.movable_columns, dataset.units(), [*map(dataset.features.index, dataset.flags)])
    world = population_of(start, history, others, columns, Gaming(strength), habits, threshold(start), seed)
    return Scenario(
        start, Ball(radius), slowed(world, others, habits, samples_per_step), 52, 500, {"base": history}
    )


def swayed(
    seed: int,
    device: str,
    kind: Literal["treated", "fulfilling", "leaving", "label shift"] = "treated",
    effect: float = 0.7,
    table: _Table = "loans",
    data: Path | None = None,
    hidden: tuple[int, ...] = (16,),
) -> Scenario:
    """Build the problem of `strategic` for 20 weeks, with an outcome shift or selection by the score.

    `effect` is the chance at the highest scores. Under label shift, the temperature is 1 − effect.
    """
    history, others = split(
        tuple(part.to(resolve_device(device)) for part in _dataset(table, data).tensors()), seed
    )
    start = starting_loss(history, network := Network(hidden), seed)
    effects: dict[str, Any] = {"temperature": 1 - effect} if kind == "label shift" else {kind: effect}
    world = HeldOut(Swayed(start, others, **effects), len(others[0]) // 3)
    known = {"base": history, "response": Outcome() if kind in ("treated", "fulfilling") else Participation()}
    return Scenario(start, Ball(network.radius), world, 20, 400, known)


def resample_if_rejected(
    seed: int,
    device: str,
    table: _Table = "loans",
    data: Path | None = None,
    delta: float = 0.1,
    hidden: tuple[int, ...] = (16,),
) -> Scenario:
    """Build the problem of `strategic`, with rejected applicants redrawing their movable features."""
    dataset = _dataset(table, data)
    start = _gamed(dataset, device, GAMING["label1-3"], Network(hidden), seed)
    rows, features = start.environment.population, dataset.movable_columns
    environment = ResampleIfRejected(start.loss, rows, features, delta=delta, seed=seed)
    return replace(start, environment=environment, horizon=200)


def gradual(
    seed: int,
    device: str,
    samples_per_step: int = _ROWS,
    table: _Table = "loans",
    data: Path | None = None,
    gaming: _Gaming = "label1-3",
    rate: float = 0.3,
    hidden: tuple[int, ...] = (16,),
) -> Scenario:
    """Build a `strategic` problem in which a share `rate` of the agents adapt at each step."""
    start = strategic(seed, device, table, data, gaming, hidden=hidden)
    environment = Gradual(
        start.environment, start.environment.population, rate=rate, samples_per_step=samples_per_step
    )
    return replace(start, environment=environment, horizon=200)


def perdomo_credit(device: str, data: Path | None = None, sensitivity: float = 100.0) -> Scenario:
    """Build Perdomo et al.'s (2020) logistic regression on credit, where columns 0, 5 and 7 move by −ε·w.

    It starts at the exact fit to the rows before they move. That fit's risk is also min PR, since
    the bias can undo a shift that is the same for everyone.
    """
    rows = tuple(part.to(resolve_device(device)) for part in datasets.perdomo_rows(data))
    model = linear(rows[0].new_zeros(1, 10), rows[0].new_zeros(1))
    loss, space = Logistic(model, l2=1 / len(rows[0])), Ball(10.0)
    dpr, theta = DPR(loss), torch.zeros_like(get_theta(loss))
    for rate in (0.1, 1e-3):  # the features are badly conditioned
        search = Search(steps=300, rate=rate, rotate=True)
        theta = search.descend(lambda thetas: dpr(thetas, [rows])[0], space, theta[None]).theta
    mobility = [positive("sensitivity", sensitivity) * (column in (0, 5, 7)) for column in range(10)]
    loss, known = with_theta(loss, theta), {"base": rows, "max_shift": sensitivity}
    return Scenario(
        loss, space, Strategic(loss, rows, mobility), 200, _ROWS, known, float(dpr(theta[None], [rows]))
    )


def custom(
    seed: int,
    device: str,
    loss: Factory,
    environment: Factory,
    space: Factory,
    model: Factory | None = None,
    known: dict[str, Any] | None = None,
) -> Scenario:
    """Assemble your own parts. Each gets those of `seed`, `device`, `loss` and `space` that it takes.

    The environment's `base`, if it has one, is known to the learners.
    """
    offers: dict[str, Any] = {"seed": seed, "device": resolve_device(device)}
    offers["loss"], offers["space"] = loss(*[model(**offers)] if model else [], **offers), space()
    world = environment(**offers)
    if not isinstance(offers["space"], Space) or not callable(getattr(world, "sample", None)):
        raise InputError(
            "space must be a ball or a box, and the environment needs `sample(theta, n, generator)`."
        )
    base = {"base": world.base} if getattr(world, "base", None) is not None else {}
    return Scenario(offers["loss"], offers["space"], world, 200, 100, base | (known or {}))


def _gamed(
    dataset: datasets.Dataset, device: str, gaming: Gaming, network: Network, seed: int, **own_parts: Any
) -> Scenario:
    rows = tuple(part.to(resolve_device(device)) for part in dataset.tensors())
    return strategic_problem(rows, dataset.movable_columns, gaming, network, seed, **own_parts)


def _dataset(table: _Table, data: Path | None, married: bool = False) -> datasets.Dataset:
    if table == "loans" and data is not None:
        raise InputError('data is the path of the credit table, so it needs table = "credit".')
    return datasets.loans(married) if table == "loans" else datasets.credit(data)


_BUILDERS: tuple[Callable[..., Scenario], ...] = (
    paper,
    closed_form.linear_mean,
    closed_form.sqrt_mean,
    closed_form.mixture,
    closed_form.cosine,
    closed_form.pricing,
    closed_form.regression,
    perdomo_credit,
    strategic,
    population,
    swayed,
    resample_if_rejected,
    gradual,
    examples.prices,
    examples.travel_times,
    examples.echo,
    examples.policy,
    examples.causal,
    custom,
)
SCENARIOS = {builder.__name__: builder for builder in _BUILDERS}
