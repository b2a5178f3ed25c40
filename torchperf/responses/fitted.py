"""Fitting a response to a log, and the risk of any model under the response that was fitted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torchperf.core.devices import send
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.errors import FeedbackWarning, InputError, MisfitWarning, warn, whole_number
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.shapes import Shape, shape_of, shaped
from torchperf.losses import Intervention, threshold, unwrap
from torchperf.responses.entries import Entry, as_batches, check_response, read_entries
from torchperf.responses.fitting.belief import LEAST_ERROR, Belief
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.families.wide import is_wide
from torchperf.responses.fitting.inference import Update, enough_of, families_of, prior_belief
from torchperf.responses.fitting.log import Log
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.custom import response_of
from torchperf.responses.models.form import Response
from torchperf.responses.report import Report
from torchperf.responses.risk.people import Candidates, People, per_person
from torchperf.responses.risk.pooling import MEMBERS, Pooling
from torchperf.responses.sways.modules import Outcome, Still, parts_of
from torchperf.responses.sways.pooling import SwayedPooling

CONFIDENCE = 0.95
_FORMAT = 3  # of a `FittedResponse`'s state
_UNDOINGS = 6  # times that a history which had responded is traced back and refitted, until the fit settles
_FEW_BATCHES = 3  # before which it is not taken to have
_ENSEMBLE_SHARE = 1 / 5  # of a batch's size, the ensemble's people who join it for each unit of exploration
_IMPROVEMENT_ERROR = 0.25  # the least share of a modelled change that may be wrong, where labels change


@in_plain_modes
@torch.no_grad()
def fit_response(
    log: Sequence[tuple[Any, Any]], response: nn.Module | None = None, seed: int = 0
) -> "FittedResponse":
    """Find out how people respond to a model, from the rows that earlier models brought.

    Args:
        log: (model, rows) entries in time order. The model is None if none was out. Otherwise it is a module
            or a function from x to scores, a loss that holds one, or anything with `predict_proba`.
            Rows are (x, y), and a NaN in y is an outcome that is not known.
        response: the module whose parameters are unknown; by default `BestResponse()`, or `Outcome()` if the
            last model is an `Intervention`.

    Example:
        >>> fitted = fit_response([(None, history), (first_model, first_rows), (second_model, second_rows)])
        >>> print(fitted.report(["debt", "age", "cards"]))
    """
    response = response_for(response, (entries := read_entries(log))[-1].holder)
    pooling = explain(
        _as_log(entries, response, shape_of(log[0][1])), response, whole_number("seed", seed, 0)
    )
    fitted = FittedResponse(pooling, CONFIDENCE)
    if (report := fitted.report()).suggestion:
        warn(report.advice, MisfitWarning)
    elif not report.fits:
        warn(f"The response does not explain the log, least of all {report.unexplained}.", MisfitWarning)
    if report.missing:
        warn(
            f"The last entry ends at one score. It is taken to lack {report.missing:.0%}, the rejected.",
            FeedbackWarning,
        )
    return fitted


def _as_log(entries: Sequence[Entry], response: nn.Module, shape: Shape) -> Log:
    """The first entry is at time 0, and the first model stands in for any outcomes that it lacks.

    A time step is as long as the shortest entry.
    """
    first = entries[0]
    batches, now = as_batches(entries, min(len(entry.z[0]) for entry in entries))
    scores = [batch.score for batch, entry in zip(batches, entries, strict=True) if entry.holder is not None]
    score = None if first.holder is None else batches[0].score
    batches[0] = batches[0]._replace(score=score, parts=((0.0, len(first.z[0])),))
    return Log(
        batches,
        cutoff_of(response, entries[-1].holder),
        now,
        next(iter(scores), None),
        len(entries) - 1,
        shape,
    )


def response_for(given: nn.Module | None, loss: nn.Module | None) -> nn.Module:
    """A private copy, or the default. Under `Intervention` an outcome follows who is treated."""
    treats = loss is not None and isinstance(unwrap(loss), Intervention)
    response = (
        snapshot(check_response(given)) if given is not None else Outcome() if treats else BestResponse()
    )
    for each in parts_of(response)[1]:
        if treats and isinstance(each, Outcome) and each.cutoff is None:
            each.cutoff = 0.0
    return response


def cutoff_of(response: nn.Module, loss: nn.Module | None) -> float:
    """The score at which people are turned down, as the response states it or else as the loss does."""
    if isinstance(moving := parts_of(response)[0], BestResponse) and moving.cutoff is not None:
        return moving.cutoff
    return 0.0 if loss is None else threshold(loss)


def pooling_of(log: Log, response: nn.Module, belief: Belief | None, seed: int) -> Pooling:
    """The log as a belief explains it, by default the one from before any evidence."""
    families = families_of(*_moving(response, log))
    return _pooling(log, families, belief or prior_belief(families, log), seed, response)


def fits_families(belief: Belief, log: Log) -> bool:
    """False for one on wide rows from a release up to 0.6, which had no account of its own for those."""
    return len(belief.guesses) == 1 or not is_wide(log)


def _moving(response: nn.Module, log: Log) -> tuple[nn.Module, Log]:
    """The part that moves rows, and the log that it is fitted to. Labels that are swayed would mislead it."""
    moving, sways = parts_of(response)
    return moving, log.without_outcomes() if any(isinstance(each, Outcome) for each in sways) else log


def _pooling(log: Log, families: Sequence[Family], belief: Belief, seed: int, response: nn.Module) -> Pooling:
    parts, sways = (log, families[belief.family], belief, seed), parts_of(response)[1]
    return SwayedPooling(*parts, sways) if sways else Pooling(*parts)


def explain(log: Log, response: nn.Module, seed: int, earlier: Pooling | None = None) -> Pooling:
    """Fit the response to a log, going on from the fit to an `earlier` part of it if there is one.

    The history stands in for the population. If it had responded to a model, the people behind the rows do.
    """
    moving, fitted_log = _moving(response, log)
    if isinstance(moving, Still):
        return pooling_of(log, response, None, seed)
    families = families_of(moving, fitted_log)
    pooling = earlier or _pooling(log, families, prior_belief(families, log), seed, response)
    is_settled = earlier is not None and earlier.belief.fits and log.told >= _FEW_BATCHES
    undoings = _UNDOINGS * (not (log.has_history or is_settled))
    for method in [*[Update.ignoring_drift] * undoings, Update.result] if log.told else []:
        belief = pooling.belief
        origins = pooling.origins() if belief.is_fitted and not log.has_history else log.history
        origins = enough_of(origins, log.labels, stream(seed, "origins"))
        belief = method(Update(fitted_log, families, belief, origins, seed))
        pooling = _pooling(log, families, belief, seed, response)
    return pooling


class FittedResponse(nn.Module):
    """What `fit_response` found: the `response` module, and the people behind the log's rows.

    It is called like any response. It holds none of the logged models, and its `state_dict` is whole.
    """

    def __init__(self, pooling: Pooling, confidence: float) -> None:
        super().__init__()
        belief, (people, effective_size) = pooling.belief, pooling.people
        least_error = LEAST_ERROR if belief.prevalence.improvement is None else _IMPROVEMENT_ERROR
        self.response = pooling.module()
        self.state: dict[str, Any] = {  # plain values alone, so that it loads with `weights_only`
            "format": _FORMAT,
            "seed": pooling.seed,
            "shape": pooling.log.shape,
            "labels": pooling.log.labels,
            "people": tuple(people),
            "ensemble": tuple(pooling.ensemble()),
            "effective_size": effective_size,
            "guessed_share": pooling.guessed_share(),
            "relative_error": max(least_error, belief.error),
            "excess_error": belief.excess_error,
            "label_share_error": belief.prevalence.standard_error,
            "report": asdict(Report.of(pooling, confidence)),
            "metrics": {
                "shift/estimated_distance": float(pooling.moves.norm(dim=1).mean()),
                "response/misfit": max(belief.misfit),
                "response/relative_error": belief.error,
            },
        }

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        return self.response(x, y, score)

    @property
    def dataset(self) -> TensorDataset:
        """Rows (x, y, ..., person) for a `PerformativeLoss`: a fair sample of people before they respond."""
        x, *rest = (part.clone() for part in self.people.z)
        return TensorDataset(
            shaped(x, self.state.get("shape", ())), *rest, torch.arange(len(x), device=x.device)
        )

    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Which features are gamed, by whom, how cheaply and in what way, and which have only shifted."""
        return Report.restored(self.state["report"]).named(feature_names, self.people.z[0].shape[1])

    def metrics(self) -> dict[str, float]:
        """Figures about the response, by TensorBoard tag."""
        return self.state["metrics"] | self.report().metrics()

    @property
    def people(self) -> People:
        return People(*self.state["people"])

    @property
    def ensemble(self) -> People:
        return People(*self.state["ensemble"])

    @property
    def form(self) -> Response:
        return response_of(parts_of(self.response)[0], seed=0)

    def lower_bound(
        self, models: Candidates, people: People, person: Tensor, exploration: float, steps: int | None
    ) -> Tensor:
        """(K, n) values whose mean is PR_LB: the people's risk, less so many of its standard errors in ψ.

        That error is measured on a few of the ensemble, who are picked by the (n,) numbers of the people.
        """
        if not (exploration and people.respond):
            return per_person(people.totals(self.form, models, steps))
        size = self.ensemble.size // (1 + MEMBERS)
        picked = person[: min(size, math.ceil(_ENSEMBLE_SHARE * min(1, exploration) * len(person)))] % size
        picked = picked + send(size * torch.arange(1 + MEMBERS, device="cpu"), person)[:, None]
        both = People.joined([self.ensemble.take(picked.flatten()).to(people.z[0]), people])
        plausible, own = both.totals(self.form, models, steps).split([picked.numel(), people.size], -1)
        risks = per_person(plausible.unflatten(-1, picked.shape)).mean(2)
        variance = (risks[:, 1:] - risks[:, :1]).square().mean(1, keepdim=True)
        return per_person(own) - exploration * variance.clamp_min(1e-20).sqrt()

    def get_extra_state(self) -> dict[str, Any]:
        return self.state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if (found := state.get("format")) not in range(1, _FORMAT + 1):  # each only adds to the last
            raise InputError(
                f"This fitted response has format {found!r}; this release reads up to {_FORMAT}."
            )
        self.state = dict(state)
