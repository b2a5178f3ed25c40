"""From a log to a belief: the families compete with each other, with drift, and with no change at all."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample
from torchperf.evaluation.predictor import Scores
from torchperf.responses.diagnosis import diagnose
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.belief import Belief
from torchperf.responses.fitting.changes import CHANGED
from torchperf.responses.fitting.drift import Drift, DriftModel
from torchperf.responses.fitting.estimation import Fit, fit_family, overdispersion
from torchperf.responses.fitting.families.choices import ChoiceFamily
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.families.gradients import GradientFamily
from torchperf.responses.fitting.families.mobility import MobilityFamily
from torchperf.responses.fitting.families.wide import WideFamily, is_wide
from torchperf.responses.fitting.log import CHECKED_ROWS, Log, times_of
from torchperf.responses.fitting.prevalence import Prevalence, prevalence
from torchperf.responses.fitting.residuals import Residuals
from torchperf.responses.fitting.simulation import PARTICLES, Simulation, by_label, label_weights, particles
from torchperf.responses.models.best import is_best_response
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.habits import quasi_random
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.rows import group_of, is_flag

_EVIDENCE = 6.0  # the log Bayes factor that a response needs over none: about 400 to 1
_PER_UNKNOWN = 3.5  # and over drift, for each parameter that it relies on
_OPEN_CONTEST = 3  # the batches after which only one family in turn challenges the best
_FEW = 4  # batches, in which any change can look like a trend
_HOPELESS = 40.0  # in χ², how far behind the best a family's fit is given up


def families_of(response: nn.Module, log: Log) -> list[Family]:
    """The accounts that compete: one for each aim of a `BestResponse`, and otherwise the module's own.

    Where a logged model has no gradient, people can only have chosen among edits. Wide rows have an account
    of their own.
    """
    if not is_best_response(response):
        return [Family(response, log.history)]
    x, legal = log.history[0], response.stated(log.history[0])
    seen = [subsample(log.batches[index].z, CHECKED_ROWS, stream(0, "legal"))[0] for index in log.matched[1:]]
    legal = legal.narrowed(x, seen, response.movable(x)) if seen else legal
    gradients = [aim for aim in response.aims if aim != "choice" and log.has_gradients]
    if "climb" in gradients and is_wide(log):
        return [WideFamily(response, "climb", log, legal)]
    return [
        *(GradientFamily(response, aim, log, legal) for aim in gradients),
        ChoiceFamily(response, log, legal),
    ]


def prior_belief(families: Sequence[Family], log: Log) -> Belief:
    """That nobody responds and nothing changes, with all the doubt that the first family's prior allows."""
    first, shares = families[0], tuple(Prevalence.steady(log.history[1], log.labels))
    guesses, gaussian = tuple(each.first_guess for each in families), (first.first_guess, first.reach)
    origins = enough_of(log.history, log.labels, stream(0, "origins"))
    return Belief(False, 0, guesses, gaussian, origins, shares, (1.0,) * len(log.batches))


def enough_of(origins: Sample, labels: Sequence[float], generator: torch.Generator) -> Sample:
    """A random choice of rows, with as many of each label as there are particles."""
    return concatenate(by_label(shuffled(origins, generator), labels, PARTICLES, generator))


class _Contest(NamedTuple):
    """The families that were fitted in one simulation, by their index."""

    simulation: Simulation
    drifts: DriftModel
    fits: dict[int, Fit]
    winner: int
    beats_nothing: bool  # whether the winner has enough evidence over no response

    @property
    def fit(self) -> Fit:
        return self.fits[self.winner]


@dataclass(frozen=True)
class Update:
    """Fits a log, starting from a `belief` and simulating on `origins`, rows before any response."""

    log: Log
    families: Sequence[Family]
    belief: Belief
    origins: Sample
    seed: int

    def ignoring_drift(self) -> Belief:
        """The belief if all change is put down to the best family so far."""
        if isinstance(first := self.families[0], WideFamily):
            return first.belief(self.belief, self.origins)
        contest = self._contest(None, ())
        residuals = contest.fit.residuals
        return self._belief(contest, contest.drifts.fit(0 * residuals), residuals, contest.beats_nothing)

    def result(self) -> Belief:
        """A steady population is tried first. If that leaves a drift, the families compete again given it.

        The winner is believed if it beats both no change and drift alone, and if a change in the labels or in
        who comes does not account for what it explains.
        """
        is_swayed = isinstance(self.families[0], MobilityFamily) and diagnose(self.log).follows_score
        if isinstance(self.families[0], WideFamily):
            belief = self.ignoring_drift()
            return belief._replace(responds=belief.responds and not is_swayed)
        steady = self._contest(None, () if is_swayed else self._challengers())
        contest = steady = steady._replace(beats_nothing=steady.beats_nothing and not is_swayed)
        rival = alone = steady.drifts.fit(shifts := steady.simulation.moments.shifts)
        residuals = steady.fit.residuals
        if steady.beats_nothing and (drift := steady.drifts.fit(residuals, steady.fit.shifts)).moved.any():
            contest = self._contest(drift, self._challengers())
            effect = contest.drifts.effect(drift.at(self._times))
            residuals = contest.fit.residuals + effect
            rival = contest.drifts.fit(contest.simulation.moments.shifts + effect)
        drift, fit = contest.drifts.fit(residuals), contest.fit
        needed = _EVIDENCE + _PER_UNKNOWN * int((fit.estimate.abs() > 2 * fit.posterior.deviation).sum())
        if contest.beats_nothing and not (rival.changed.any() and rival.evidence > drift.evidence - needed):
            flags = is_flag(self.log.history[0].cpu())
            separation = contest.drifts.separation(residuals, fit.shifts, drift, flags)
            belief = self._belief(contest, drift, residuals, True)
        else:
            drift, separation = alone, torch.zeros_like(alone.accounts)[None]
            belief = self._belief(
                steady._replace(winner=0) if 0 in steady.fits else steady, alone, shifts, False
            )
        belief = self._confined(belief, alone.changed | (self.log.changes > CHANGED))
        return belief._replace(
            label_shares=tuple(self._prevalence(belief, drift)),
            changed=tuple(alone.changed.tolist()),
            separation=tuple(separation[0].tolist()),
            label_separation=tuple(map(tuple, separation[1:].tolist())),
        )

    @cached_property
    def _matched(self) -> list[Batch]:
        return [self.log.batches[index] for index in self.log.matched]

    @cached_property
    def _times(self) -> Tensor:
        return times_of(self._matched)

    @cached_property
    def _labels_have_changed(self) -> bool:
        return self._prevalence(None, None).has_changed

    def _contest(self, drift: Drift | None, challengers: Sequence[int]) -> _Contest:
        """Fit the best family so far and its challengers, to a steady population or one with this drift."""
        belief, families, offsets = self.belief, self.families, drift.at(self._times) if drift else None
        shares = torch.stack([belief.prevalence.at(batch) for batch in self._matched])
        simulation = Simulation(self.log, self.origins, shares, offsets, stream(self.seed, "rows"))
        drifts, moments = DriftModel(simulation, self._times, self._labels_have_changed), simulation.moments
        if drift:
            drifts.allow_for(drift)
        fits: dict[int, Fit] = {}
        for index in (belief.family, *challengers):
            start = families[index].first_guess
            if belief.responds:
                best = fits.get(belief.family, belief).estimate
                start = families[index].start(belief.guesses[index].cpu(), best, families[belief.family])
            to_beat = min((fit.misfit + _HOPELESS for fit in fits.values()), default=math.inf)
            fits[index] = fit_family(families[index], simulation, start, to_beat)
        noise = overdispersion(min(fit.misfit for fit in fits.values()), moments.freedom)
        evidence = {
            i: families[i].log_odds - fit.misfit / noise / 2 - fit.posterior.penalty
            for i, fit in fits.items()
        }
        winner = max(evidence, key=evidence.__getitem__)
        nothing = -float(moments.whitened(moments.shifts[..., None]).square().sum()) / noise / 2
        return _Contest(simulation, drifts, fits, winner, evidence[winner] > _EVIDENCE + nothing)

    def _confined(self, belief: Belief, changed: Tensor) -> Belief:
        """A search would stake everything on a move that the log never shows."""
        guesses = list(belief.guesses)
        guesses[belief.family] = self.families[belief.family].confined(belief.estimate, changed.tolist())
        return belief._replace(guesses=tuple(guesses))

    def _challengers(self) -> list[int]:
        others = [i for i, each in enumerate(self.families) if i != self.belief.family and each.unknowns()]
        is_open = self.log.told <= _OPEN_CONTEST or not self.belief.is_fitted
        return others if is_open or not others else [others[self.log.told % len(others)]]

    def _belief(self, contest: _Contest, drift: Drift, residuals: Tensor, responds: bool) -> Belief:
        """Rows are brought forward along any drift, but only a steady trend counts as explained."""
        log = self.log
        moments = contest.simulation.moments
        effect = contest.drifts.effect
        offsets = drift.at(self._times)
        unexplained = residuals - effect(offsets * drift.is_trend * (len(offsets) > _FEW))
        misfit = Residuals(moments, unexplained).misfit()
        # People who blank a value are warned of. Real rows show what that does, so it costs no trust.
        weighed = partial(Residuals, moments, ignored=self.families[0].indicators)
        # A drift that is only chance must not make a batch count for less than it would without it.
        rows = [len(batch.z[0]) for batch in self._matched]
        shares = [
            *map(max, *(weighed(each).shares(rows) for each in (residuals, residuals - effect(offsets))))
        ]
        path = drift.at(times_of(log.batches, log.now)) * log.spread.cpu()
        guesses = dict(enumerate(self.belief.guesses)) | {i: fit.estimate for i, fit in contest.fits.items()}
        return Belief(
            responds,
            contest.winner,
            tuple(guesses.values()),
            tuple(contest.fit.gaussian),
            self.origins,
            self.belief.label_shares,
            tuple(shares[bisect_left(log.matched, index)] for index in range(len(log.batches))),
            tuple(misfit.amax(0).tolist()),
            *weighed(unexplained).sizes(),
            path[-1] - path[:-1] if drift.moved.any() else None,
            latest_misfit=float(weighed(unexplained).misfit()[-1].max()),
        )

    def _prevalence(self, belief: Belief | None, drift: Drift | None) -> Prevalence:
        """The labels' shares, given how the particles would have responded and drifted, and who was seen."""
        log, batches, spread = self.log, self.log.batches[1:], self.log.spread.cpu().double()
        (x, y, *rest), _ = particles(self.origins, log.labels)
        score = Scores([batch.score for batch in batches if batch.score]).given(rest, x)
        start = x.expand(len(batches), -1, -1)
        if drift:
            start = x + send(drift.at(times_of(batches)) * spread, x)[:, group_of(y, log.labels)]
        rows = WeightedRows.certain(start, y)
        family = self.families[(belief or self.belief).family]
        if belief and belief.responds:
            response = family.response(belief.estimate)
            rows = response.respond(
                score, (start, y), response.traits(y, quasi_random(len(x), x)), AGENT_STEPS
            )
        shares = torch.stack([self.belief.prevalence.at(batch) for batch in batches])
        weights, moved = label_weights(rows, log.labels, shares), rows.x.flatten(1, 2)
        for index, (batch, one) in enumerate(zip(batches, score.each(), strict=True)):
            if batch.selection.follows_score:
                scores = one.at(torch.arange(moved.shape[1], device=x.device))(moved[index])
                weights[:, index] *= batch.selection.presence(scores).cpu()
        seen = pad(weights.sum(2).T / (PARTICLES * shares), (0, 0, 1, 0), value=1.0)
        moves = (rows.likeliest - start).unflatten(1, (-1, PARTICLES)).mean(2).cpu().double() / spread
        moves *= family.may_improve
        return prevalence(log.batches, log.labels, seen, pad(moves, (0, 0, 0, 0, 1, 0)), spread, log.now)
