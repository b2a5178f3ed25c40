"""The responses that change labels or who comes, and their combination with one that moves rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.errors import InputError, optional, real_number
from torchperf.evaluation import Score
from torchperf.responses.models.custom import with_options
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.rows import MOST_LABELS, feature_mask, spread_of
from torchperf.responses.sways.form import LEVEL, STEP, TERMS, TREND, Leanings, swayed, terms_of

# The spreads of the prior on each kind of term, before the rows have had their say.
_FLIP = (0.1, 0.4, 0.1, 0.03)  # in the chance that a label turns
_TREATMENT = (0.0, 0.0, 0.0, 0.4)  # the same, where only one side of a cutoff is treated
_PERSONAL = 0.06  # the same, of what a person's row adds to the effect
_PRESENCE = (0.3, 1.5, 0.3, 0.1)  # in the log of a weight
_PICKINESS = 2.0  # the same, for each unit of accuracy
_FAR_OUT = 3.0  # standard deviations, beyond which a feature adds no more to an effect
_CHECKED = tuple(range(-4, 5))  # the scores at which a chance is kept from being negative
_FORMAT = 1


class Prior(NamedTuple):
    spreads: Tensor  # (P,) of a normal around 0
    blocks: Tensor  # (P,) unknowns with the same number are likely to be large or small together
    chances: Tensor | None = None  # (R, P) sums of the unknowns that cannot be negative


class Sway(nn.Module, ABC):
    """Until it is fitted, it has no effect. Its `state_dict` holds all that was fitted."""

    def __init__(self) -> None:
        super().__init__()
        self.fitted: dict[str, Tensor] = {}  # on the CPU; its unknowns are under "psi"

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        return Chain(self)(x, y, score)

    @abstractmethod
    def prepare(self, x: Tensor, y: Tensor, labels: Sequence[float], cutoff: float) -> Prior:
        """Note what a fit needs of the rows, and give the prior on the unknowns ψ."""

    @abstractmethod
    def lean(self, people: Leanings, psi: Tensor, x: Tensor, y: Tensor) -> Leanings:
        """With its own part filled in, from each person's own (n, P) value of ψ."""

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": _FORMAT, **self.fitted}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if (found := state.get("format")) != _FORMAT:
            raise InputError(f"This response has format {found!r}; this release reads {_FORMAT}.")
        self.fitted = {name: value.cpu() for name, value in state.items() if name != "format"}


class Outcome(Sway):
    """The score sways a label of 0 or 1, and x stays: help may avert an event, or a forecast bring it about.

    Each label turns into the other with a chance that is a smooth curve in the score.

    Args:
        cutoff: if given, only those with a higher score are affected, as by a treatment. Under
            `Intervention` it is 0.
        personal: whether the effect may also differ by person, in proportion to their features.
    """

    def __init__(self, cutoff: float | None = None, *, personal: bool = True) -> None:
        super().__init__()
        self.cutoff, self.personal = optional(real_number, "cutoff", cutoff), bool(personal)

    def prepare(self, x: Tensor, y: Tensor, labels: Sequence[float], cutoff: float) -> Prior:
        if list(labels) != [0, 1]:
            raise InputError("Outcome needs labels of 0 and 1. For others, write a response of your own.")
        cutoff = cutoff if self.cutoff is None else self.cutoff
        self.fitted = {"centre": x.mean(0), "spread": spread_of(x), "cutoff": x.new_tensor(cutoff)}
        kinds = torch.tensor([*TERMS, *[STEP + 1] * x.shape[1]], device="cpu")
        sizes = [
            *(_FLIP if self.cutoff is None else _TREATMENT),
            self.personal * _PERSONAL / x.shape[1] ** 0.5,
        ]
        curve = pad(terms_of(x.new_tensor(_CHECKED)), (0, x.shape[1]))
        chances = torch.block_diag(curve, curve) if self.cutoff is None else None
        return Prior(x.new_tensor(sizes)[kinds].repeat(2), torch.cat([kinds, kinds + len(sizes)]), chances)

    def lean(self, people: Leanings, psi: Tensor, x: Tensor, y: Tensor) -> Leanings:
        centre, spread, cutoff = (send(self.fitted[name], x) for name in ("centre", "spread", "cutoff"))
        curves, slopes = psi.unflatten(1, (2, -1)).tensor_split([len(TERMS)], 2)
        personal = (slopes * ((x - centre) / spread).clamp(-_FAR_OUT, _FAR_OUT)[:, None]).sum(2, keepdim=True)
        gate = send(torch.tensor(TERMS, device="cpu"), x) == (TREND if self.cutoff is None else STEP)
        caused, averted = (curves + personal * gate).unbind(1)
        base = people.base[:, None]
        return people._replace(cutoff=cutoff.expand(len(x)), outcome=(1 - base) * caused - base * averted)

    def extra_repr(self) -> str:
        return f"cutoff={self.cutoff}, personal={self.personal}"


class Participation(Sway):
    """The model sways who comes. In each group, the log of a person's weight is a smooth curve in their
    score, plus a multiple of how accurately the model serves that group.

    Args:
        by: what the groups are: each "label"; "score" for one group of all; or the number of a column of x
            that takes a few values.
    """

    def __init__(self, by: Literal["label", "score"] | int = "label") -> None:
        super().__init__()
        if by not in ("label", "score") and (type(by) is not int or by < 0):
            raise InputError(f"by must be 'label', 'score' or the number of a column of x, not {by!r}.")
        self.by = by

    def prepare(self, x: Tensor, y: Tensor, labels: Sequence[float], cutoff: float) -> Prior:
        if isinstance(self.by, int):
            feature_mask([self.by], x)
            if len(groups := x[:, self.by].unique()) > MOST_LABELS:
                raise InputError(f"Column {self.by} has {len(groups):,} values, too many to be groups.")
        else:
            groups = x.new_tensor((self.by == "label" and [*labels]) or [0])
        self.fitted = {"groups": groups, "cutoff": x.new_tensor(cutoff)}
        kinds = torch.tensor(TERMS, device="cpu")
        curve = x.new_tensor(_PRESENCE)[kinds] * ((kinds == LEVEL) | (len(labels) <= 2))  # else no one score
        blocks = kinds + (len(_PRESENCE) * torch.arange(len(groups), device="cpu")[:, None]) * (
            kinds != LEVEL
        )
        pickiness = x.new_tensor([_PICKINESS * bool(labels) * (len(groups) > 1)])
        return Prior(
            torch.cat([curve.repeat(len(groups)), pickiness]), torch.cat([blocks.flatten(), -kinds[1:2]])
        )

    def lean(self, people: Leanings, psi: Tensor, x: Tensor, y: Tensor) -> Leanings:
        group, curves = self.group_of(x, y), psi[:, :-1].unflatten(1, (-1, len(TERMS)))
        if people.outcome.shape[1]:  # whose label is not settled, so it is no group to be served well or ill
            own = curves if self.by == "label" else curves.take_along_dim(group[:, None, None], 1)
            return people._replace(presence=own)
        return people._replace(
            cutoff=send(self.fitted["cutoff"], x).expand(len(x)),
            presence=curves.take_along_dim(group[:, None, None], 1),
            group=group,
            pickiness=psi[:, -1],
        )

    def group_of(self, x: Tensor, y: Tensor) -> Tensor:
        """(n,) the index of each row's nearest group."""
        values = x[:, self.by] if isinstance(self.by, int) else y.reshape(len(y), -1)[:, 0]
        return (values[:, None] - send(self.fitted["groups"], x)).abs().argmin(1)

    def extra_repr(self) -> str:
        return f"by={self.by!r}"


class Still(nn.Module):
    """The response of people who keep their rows as they are."""

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        return x


class Chain(nn.Module):
    """Several responses at once. Rows move first, and the score that they then get sways the rest.

    It takes at most one each of `Outcome`, `Participation`, and any other response.

    Example:
        >>> fit_response(log, Chain(BestResponse(), Outcome()))
    """

    def __init__(self, *responses: nn.Module) -> None:
        super().__init__()
        kinds = [2 * isinstance(each, Participation) + isinstance(each, Outcome) for each in responses]
        is_plain = all(isinstance(each, nn.Module) and not isinstance(each, Chain) for each in responses)
        if len(set(kinds)) < len(kinds) or not (is_plain and any(kinds)):
            raise InputError(
                "A Chain takes an Outcome, a Participation or both, and at most one other response."
            )
        ordered = dict(sorted(zip(kinds, responses, strict=True)))
        self.moving, self._sways = ordered.pop(0, Still()), nn.ModuleList(ordered.values())

    @property
    def sways(self) -> list[Sway]:
        return [each for each in self._sways if isinstance(each, Sway)]

    def forward(
        self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Weighted rows (x, y, weights), with options along the first axis."""
        people = Leanings.none(y.reshape(len(y), -1)[:, 0].to(x))
        for each in (each for each in self.sways if "psi" in each.fitted):
            people = each.lean(people, send(each.fitted["psi"], x).expand(len(x), -1), x, y)
        moved, labels, *weights = with_options(self.moving(x, y, score), x, y)
        rows = WeightedRows(moved[None], labels, *(each[None] for each in weights))
        rows = swayed(rows, Score.of_function(score), people)
        return rows.x[0], rows.y, rows.masses[0]


def parts_of(response: nn.Module) -> tuple[nn.Module, list[Sway]]:
    """The part of any response that moves rows, and those that sway."""
    chain = Chain(response) if isinstance(response, Sway) else response
    return (chain.moving, chain.sways) if isinstance(chain, Chain) else (response, [])
