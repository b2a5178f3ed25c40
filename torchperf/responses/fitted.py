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
from torchperf.losses import threshold
from torchperf.responses.entries import Entry, as_batches, check_response, read_entries
from torchperf.responses.fitting.belief import LEAST_ERROR
from torchperf.responses.fitting.inference import Update, enough_of, families_of, prior_belief
from torchperf.responses.fitting.log import Log
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.custom import response_of
from torchperf.responses.models.form import Response
from torchperf.responses.report import Report
from torchperf.responses.risk.people import Candidates, People, per_person
from torchperf.responses.risk.pooling import MEMBERS, Pooling

CONFIDENCE = 0.95
_FORMAT = 2  # of a `FittedResponse`'s state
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
        response: the module whose parameters are unknown; by default `BestResponse()`.

    Example:
        >>> fitted = fit_response([(None, history), (first_model, first_rows), (second_model, second_rows)])
        >>> print(fitted.report(["debt", "age", "cards"]))
    """
    response = check_response(BestResponse() if response is None else response)
    pooling = explain(_as_log(read_entries(log), response), response, whole_number("seed", seed, 0))
    fitted = FittedResponse(pooling, CONFIDENCE)
    if not (report := fitted.report()).fits:
        warn(f"The response does not explain the log, least of all {report.unexplained}.", MisfitWarning)
    if report.missing:
        warn(
            f"The last entry ends at one score. It is taken to lack {report.missing:.0%}, the rejected.",
            FeedbackWarning,
        )
    return fitted


def _as_log(entries: Sequence[Entry], response: nn.Module) -> Log:
    """The first entry is at time 0, and the first model stands in for any outcomes that it lacks.

    A time step is as long as the shortest entry.
    """
    first = entries[0]
    batches, now = as_batches(entries, min(len(entry.z[0]) for entry in entries))
    scores = [batch.score for batch, entry in zip(batches, entries, strict=True) if entry.holder is not None]
    score = None if first.holder is None else batches[0].score
    batches[0] = batches[0]._replace(score=score, parts=((0.0, len(first.z[0])),))
    return Log(
        batches, cutoff_of(response, entries[-1].holder), now, next(iter(scores), None), len(entries) - 1
    )


def cutoff_of(response: nn.Module, loss: nn.Module | None) -> float:
    """The score at which people are turned down, as the response states it or else as the loss does."""
    if isinstance(response, BestResponse) and response.cutoff is not None:
        return response.cutoff
    return 0.0 if loss is None else threshold(loss)


def explain(log: Log, response: nn.Module, seed: int, earlier: Pooling | None = None) -> Pooling:
    """Fit the response to a log, going on from the fit to an `earlier` part of it if there is one.

    The history stands in for the population. If it had responded to a model, the people behind the rows do.
    """
    families = families_of(response, log)
    pooling = earlier or Pooling(log, families[0], prior_belief(families, log), seed)
    is_settled = earlier is not None and earlier.belief.fits and log.told >= _FEW_BATCHES
    undoings = _UNDOINGS * (not (log.has_history or is_settled))
    for method in [*[Update.ignoring_drift] * undoings, Update.result] if log.told else []:
        belief = pooling.belief
        origins = pooling.origins() if belief.is_fitted and not log.has_history else log.history
        origins = enough_of(origins, log.labels, stream(seed, "origins"))
        belief = method(Update(log, families, belief, origins, seed))
        pooling = Pooling(log, families[belief.family], belief, seed)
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
        z = self.people.z
        return TensorDataset(*(part.clone() for part in z), torch.arange(len(z[0]), device=z[0].device))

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
        return response_of(self.response, seed=0)

    def lower_bound(
        self, models: Candidates, people: People, person: Tensor, exploration: float, steps: int | None
    ) -> Tensor:
        """(K, n) values whose mean is PR_LB: the people's risk, less so many of its standard errors in ψ.

        That error is measured on a few of the ensemble, who are picked by the (n,) numbers of the people.
        """
        if not (exploration and people.anchors):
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
        if (found := state.get("format")) not in (1, _FORMAT):  # which differ only in a report's habits
            raise InputError(
                f"This fitted response has format {found!r}; this release reads up to {_FORMAT}."
            )
        self.state = dict(state)
