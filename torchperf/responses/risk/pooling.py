"""Pooling real rows from many times and models into one fair sample of the people who apply now."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.responses.fitting.posterior import DRAWS, Posterior
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.fitting.tracing import Tracer
from torchperf.responses.logs.selection import is_known, labelled
from torchperf.responses.risk.people import People, Response
from torchperf.responses.rows import group_of, rows_at_once
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.moving.solver import AGENT_STEPS

_ENSEMBLE = 512  # the people on whom the posterior's draws are compared


class Pooling:
    """Trace each row with an outcome to a person, move them along the drift since, and weight them by the
    inverse of all the chances that such a person had of giving such a row (multiple importance sampling).
    """

    def __init__(self, setting: Setting, posterior: Posterior) -> None:
        self.setting, self.posterior, self.log = setting, posterior, setting.log
        log, stages, values = setting.log, setting.stages, posterior.values
        self.response = Response(stages, values)
        self._offsets = posterior.offsets([*log.times, log.ends[-1]])
        drift, shares = (own[0] for own in self._offsets)
        self.tracer = Tracer(log, stages, values, drift[:-1], shares[:-1])
        self._since = send(drift[-1] - drift, log.base[0])
        particles = self.tracer.particles
        self.first_shares = self._by_label(particles.z[1][None], particles.shares[None, None])[0]
        factors = send(shares.exp(), self._since)
        # Factors on the `first_shares`, for each entry and then for the present.
        self.factors = factors / (factors @ self.first_shares)[:, None]

    @property
    def responds(self) -> bool:
        """Whether rows are taken to depend on the model. A treatment may have an unseen effect."""
        move, outcome, _ = self.setting.stages
        treats = outcome is not None and outcome.cutoff is not None
        estimate = {name: own[:1] for name, own in self.posterior.values.items()}
        return (
            treats
            or isinstance(move, Custom)
            or self.posterior.has("mobility")
            or self.setting.stages.reweights(estimate)
        )

    @cached_property
    def shown(self) -> list[float]:
        """The modelled share of its applicants that each entry holds: 1, unless it is truncated."""
        pairs = zip(self.log.entries, self.tracer.scores, self.tracer.rows.weights, strict=True)
        shares = (
            (entry.selection.presence(scores[0]) * own).sum() / own.sum() for entry, scores, own in pairs
        )
        return [max(0.05, float(share)) for share in shares]

    @cached_property
    def label_shares(self) -> Tensor:
        """(entries, labels) as they are modelled."""
        return self._by_label(self.tracer.rows.y, self.tracer.rows.weights)

    def people(self, validation: float) -> tuple[People, Tensor]:
        """Give the people behind all the rows that have an outcome, in the order of the log, and (n,)
        who is held out. Those who are, and those who are not, are each weighted to be a fair sample.
        """
        people, marks = self._pooled(1, 1), self.log.held_out(validation)
        is_held = torch.cat(
            [own[is_known(entry.z[1]).cpu()] for own, entry in zip(marks, self.log.entries, strict=True)]
        )
        shares, held = [validation * bool(own.any()) for own in marks], send(is_held, people.importance)
        weights = self._importance(people, [torch.where(held, share, 1 - share) for share in shares])
        means = (weights @ held.to(weights) / held.sum()).where(
            held, weights @ (~held).to(weights) / (~held).sum()
        )
        return people.weighted(weights / means), is_held

    def ensemble(self) -> People:
        """Give a few of those, each as the estimate and then as every draw from the posterior traces them."""
        rows, members = sum(int(is_known(entry.z[1]).sum()) for entry in self.log.entries), 1 + DRAWS
        stride = math.ceil(rows / min(_ENSEMBLE, 1 + rows_at_once(self.log.base[0]) // members))
        people = self._pooled(stride, members)
        (x, y, *rest), member = people.z, Traits(*people.traits).member
        drift, shares = (send(own - own[0], x) for own in self._offsets)  # as each draw has them otherwise
        drift, shares = (own[member, -1] - own[member, people.entry] for own in (drift, shares))
        weights = self._importance(people, [1.0] * len(self.log.entries))
        weights = weights * shares.gather(1, group_of(y, self.log.labels)[:, None])[:, 0].exp()
        return people._replace(z=(x + drift, y, *rest)).weighted(weights / weights.mean())

    def _pooled(self, stride: int, members: int) -> People:
        groups, passed = [], 0
        for index, entry in enumerate(self.log.entries):
            z = (entry := entry.labelled()).z
            rows = torch.arange(len(z[0]), device="cpu")[-passed % stride :: stride]
            passed += len(z[0])
            if len(rows):
                x, *rest = (entry := entry.take(rows.repeat_interleave(members))).z
                origin, traits = (
                    self.tracer.traced(index, entry, members) if self.responds or members > 1 else (x, ())
                )
                if isinstance(traits, Traits) and (regression := self.posterior.regression):
                    traits = traits._replace(effect=traits.effect + send(regression["drift"][index], x))
                observed = (
                    x + self._since[index],
                    x.new_ones(len(x)),
                    x.new_full((len(x),), index, dtype=torch.long),
                )
                groups.append(People((origin + self._since[index], *rest), observed, tuple(traits)))
        people = People.joined(groups)
        if people.traits:  # whoever has not stopped yet would stop where most did
            traits = Traits(*people.traits)
            people = people._replace(
                traits=tuple(
                    traits._replace(stop=traits.stop.where(~traits.stop.isnan(), traits.stop.nanmedian()))
                )
            )
        latest, model = people.real[0], self.log.entries[-1].model
        if model and people.traits and self.posterior.has("mobility"):
            latest = torch.cat(
                [self.response.rows(model(), own, AGENT_STEPS).likeliest[0] for own in people.pieces()]
            )
        return people._replace(observed=(*people.observed, latest))

    def _importance(self, people: People, shares: Sequence[Tensor | float]) -> Tensor:
        """Give (n,) weights, for a sample that holds these `shares` of the entries.

        Where outcomes are still to come, those of one label may come sooner.
        """
        group, chances = group_of(people.z[1], self.log.labels), torch.zeros_like(people.importance)
        for index, entry in enumerate(self.log.entries):
            selection, applicants = entry.selection, len(entry.z[0]) / self.shown[index]
            if selection.follows_score and entry.model:
                then = people._replace(z=(people.z[0] - self._since[index], *people.z[1:]))
                rows = applicants * selection.chance(self.response.scores(entry.model(), then))
            elif selection.awaits_outcomes:
                known = group_of(labelled(entry.z)[1], self.log.labels)
                counts = send(known.cpu().bincount(minlength=len(self.first_shares)), chances)
                rows = (counts / self.label_shares[index].clamp_min(1e-6))[group]
            else:
                rows = chances.new_tensor(applicants * selection.below)
            chances = chances + shares[index] * rows * self.factors[index, group]
        return self.factors[-1, group] / chances

    def _by_label(self, y: Tensor, weights: Tensor) -> Tensor:
        """Give the (K, labels) shares of (options, n) labels with (K, options, n) weights."""
        group, labels = group_of(y.flatten(0, 1), self.log.labels), max(1, len(self.log.labels))
        totals = weights.flatten(1) @ (group[:, None] == torch.arange(labels, device=y.device)).to(weights)
        return totals / totals.sum(1, keepdim=True)
