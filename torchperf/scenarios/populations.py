"""A table whose people game as real ones do, and not as the learner's own model says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample
from torchperf.environments import Choosers, Gradual, Menu, Population
from torchperf.environments.applicants import Applicants, who_games
from torchperf.environments.units import OwnUnits
from torchperf.errors import InputError, positive
from torchperf.scenarios.habits import Habits
from torchperf.scenarios.strategic import Gaming, mobility_of

_IMPROVING_COLUMNS = 2
_MENU_PRICE = 2.0  # at a strength of 1
_RAISED, _CUT = (1.2, 1.6), (0.5, 0.1)  # the factors of a trick, at the least effort and the most


@dataclass(frozen=True)
class Columns:
    """What a simulation has to know of a table's features."""

    movable: Sequence[int]
    units: OwnUnits
    category: Sequence[int] = ()  # the features of one categorical column
    present: Tensor | None = None  # (people, features) false at the gaps and codes, which nobody moves


def population_of(
    loss: nn.Module,
    history: Sample,
    people: Sample,
    columns: Columns,
    gaming: Gaming,
    habits: Habits,
    cutoff: float,
    seed: int,
) -> Applicants:
    """Build a table's population. Any who improve do so in the movable columns most tied to the label."""
    if habits.category and not columns.category:
        raise InputError("The population 'category' needs a table with a categorical column.")
    (x, y), movable = people, list(columns.movable)
    is_high = y == y.max() if (y == y.round()).all() else y > y.mean()  # label 1, of two classes
    ease = x.new_tensor(habits.ease)[is_high.long(), None]
    if habits.edits:
        menu = _menu(
            people, columns, gaming, habits, ease[:, 0] * who_games(gaming.gamers, y), stream(seed, "menu")
        )
        return Choosers(loss, people, menu, cutoff=cutoff if habits.cutoff else None, wants=gaming.wants)
    ease = ease * (1 if columns.present is None else columns.present)
    telling = ((y - y.mean()) @ x[:, movable]).abs().argsort(descending=True)[:_IMPROVING_COLUMNS]
    return Population(
        loss,
        people,
        ease * mobility_of(x, movable, gaming.strength),
        gamers=gaming.gamers,
        wants=gaming.wants,
        idle=habits.idle,
        dispersion=habits.dispersion,
        cutoff=cutoff if habits.cutoff else None,
        rumour=history[0] if habits.rumour else None,
        legal=columns.units if habits.whole else None,
        category=columns.category if habits.category else (),
        improving=[movable[index] for index in telling.tolist()] if habits.improving else (),
        seed=seed,
    )


def slowed(world: Any, unmoved: Sample, habits: Habits, samples_per_step: int) -> Any:
    """Wrap an environment in `Gradual`, if its people take more than a step to hear of a model."""
    if habits.catching_up == 1:
        return world
    return Gradual(world, unmoved, rate=habits.catching_up, samples_per_step=samples_per_step)


def _menu(
    people: Sample, columns: Columns, gaming: Gaming, habits: Habits, ease: Tensor, generator: torch.Generator
) -> Menu:
    """Build a menu of edits in the table's own units, as features. Tricks go the wanted label's way."""
    (x, y), movable = people, list(columns.movable)
    values, strength = columns.units.values(x), positive("The strength", gaming.strength, or_zero=True)
    if habits.edits == "tricks":
        helps = ((y - y.mean()) @ x * (1 if gaming.wants == "high" else -1) > 0).tolist()
        willing = send(torch.rand(len(x), generator=generator, device="cpu"), x) < ease * bool(strength)
        menu = Menu.of_tricks(
            values, [{j: _RAISED if helps[j] else _CUT} for j in movable], willing, generator
        )
    else:
        prices = _MENU_PRICE / (strength * ease) * (habits.dispersion * normal((len(x),), x, generator)).exp()
        menu = Menu.of_quantiles(values, movable, prices, generator)
    options = []
    for option in range(menu.costs.shape[1]):  # one at a time, as a table may be wide
        edited = values.index_copy(
            1, send(torch.tensor(menu.columns, device="cpu"), x), menu.values[:, option]
        )
        changes = (edited != values) & (True if columns.present is None else columns.present)
        options.append(columns.units(x, columns.units.features(edited).where(changes, x))[:, menu.columns])
    return menu._replace(values=torch.stack(options, 1))
