"""Real rows as a sample of people whose labels and presence follow the model."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import cast, take
from torchperf.evaluation.flat import snapshot
from torchperf.responses.fitting.belief import Belief
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.prevalence import Prevalence
from torchperf.responses.models.form import Response
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import People
from torchperf.responses.risk.pooling import MEMBERS, Pooling
from torchperf.responses.sways.fitting import Rows, SwayFit
from torchperf.responses.sways.form import accuracies_of
from torchperf.responses.sways.modules import Chain, Participation, Still, Sway

_MOST_ROWS, _MOST_CELLS = 2**16, 2**23  # that are fitted: in all, and times their features or their batches


class SwayedPooling(Pooling):
    """The `belief` says how rows move. The sways are then fitted to the rows as they were before that."""

    def __init__(self, log: Log, family: Family, belief: Belief, seed: int, sways: Sequence[Sway]) -> None:
        steady = tuple(Prevalence.steady(log.history[1], log.labels))  # the sways account for any change
        super().__init__(log, family, belief._replace(label_shares=steady), seed)
        self.sways = [snapshot(each) for each in sways]
        x, y = (part.cpu().double() for part in log.history[:2])
        self._priors = [each.prepare(x, y, log.labels, log.cutoff) for each in self.sways]

    @property
    def responds(self) -> bool:
        return True

    def module(self) -> nn.Module:
        sways = [snapshot(each) for each in self.sways]
        for each, psi in zip(sways, self._fit.of_each(self._fit.posterior.mean), strict=True):
            each.fitted["psi"] = psi.clone()
        moving = self.moving()
        return sways[0] if isinstance(moving, Still) and len(sways) == 1 else Chain(moving, *sways)

    @cached_property
    def people(self) -> tuple[People, float]:
        people, rows = self._pooled
        leanings = self._fit.anchored(rows, self._fit.posterior.mean)
        size = float(leanings.scale.sum().square() / leanings.scale.square().sum())
        return self._reweighted(people._replace(leanings=cast(leanings, people.z[0])), size)

    def ensemble(self) -> People:
        posterior, members = self._fit.posterior, self._members() if self.belief.responds else [self.response]
        half = posterior.deviations(MEMBERS // 2, stream(self.seed, "sways"))
        people, rows = self._gathered(self._ensemble_rows, members, AGENT_STEPS)
        places, groups = torch.arange(people.size, device="cpu").view(len(members), -1), []
        for index, psi in enumerate(posterior.mean + torch.cat([0 * half[:1], half, -half])):
            own = places[index % len(members)]
            leanings = self._fit.anchored(Rows(*take(rows, own)), psi)
            groups.append(people.take(own)._replace(leanings=cast(leanings, people.z[0])))
        return People.joined(groups)

    @cached_property
    def _pooled(self) -> tuple[People, Rows]:
        weighs = any(isinstance(each, Participation) for each in self.sways)
        width = max(self.log.history[0].shape[1], 32 * len(self.log.batches) * weighs)
        return self._gathered(min(_MOST_ROWS, _MOST_CELLS // width), [self.response], None)

    @cached_property
    def _fit(self) -> SwayFit:
        (people, rows), batches = self._pooled, self.log.batches
        has_model = torch.tensor([each.score is not None for each in batches], device="cpu")
        return SwayFit(self.sways, self._priors, rows, has_model, self._accuracies(people, rows))

    def _accuracies(self, people: People, rows: Rows) -> Tensor:
        """(batches, groups) each model's, on its own rows and later ones, which it was not trained on."""
        if not isinstance(sway := self.sways[-1], Participation):
            return rows.x.new_zeros(len(self.log.batches), 1)
        group, found = sway.group_of(rows.x, rows.y), []
        for index, batch in enumerate(self.log.batches):
            outputs = batch.score.among(people.z).outputs(people.seen[0]) if batch.score else rows.x[:, :1]
            fresh = (rows.batch >= index).double() * bool(batch.score)
            found.append(accuracies_of(outputs.cpu().double(), rows.y, group, fresh))
        return torch.stack(found)

    def _gathered(self, most: int, members: Sequence[Response], steps: int | None) -> tuple[People, Rows]:
        """About so many people for each member in turn, with what every model makes of them."""
        parts = self._thinned(most)
        groups = [
            self._traced([(index, z)], members, steps)
            if self.belief.responds
            else self._brought_forward(People(z), index)
            for index, z in parts
        ]
        people, order = self._by_member(groups, len(members))
        batch = torch.cat(
            [torch.full((g.size,), i, device="cpu") for (i, _), g in zip(parts, groups, strict=True)]
        )
        x, y, *rest = people.z
        batch, scores = batch[order], []
        for index, each in enumerate(self.log.batches):
            moved, real = (
                each.scores((own, y, *rest)).cpu() for own in (self.rows_in(people, index), people.seen[0])
            )
            scores.append(real.where(batch == index, moved))
        label = y.reshape(len(y), -1)[:, 0]
        return people, Rows(x.cpu().double(), label.cpu().double(), batch, torch.stack(scores, 1).double())
