"""Fitting a response to a log, and the module that holds the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torchperf import migrations
from torchperf.core.modes import in_plain_modes
from torchperf.errors import InputError, positive, probability, warn, whole_number
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.shapes import shape_of, shaped
from torchperf.responses.describing import report_of
from torchperf.responses.fitting.explaining import explained
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.fitting.setting import Setting, response_for
from torchperf.responses.logs.accidents import without_accidents
from torchperf.responses.logs.log import Log
from torchperf.responses.logs.reading import read_entries, timed, without_private_information
from torchperf.responses.report import Report
from torchperf.responses.risk.people import People
from torchperf.responses.risk.pooling import Pooling
from torchperf.responses.stages.basis import Basis
from torchperf.responses.stages.chain import is_best_response
from torchperf.responses.stages.habits import nearest_kinds

VALIDATION = 0.2  # the share of rows that are held out
_UNTRIED = 0.3  # the error that a fit to one model may hide


@in_plain_modes
@torch.no_grad()
def fit_response(
    log: Sequence[tuple[Any, Any]] | Log,
    response: nn.Module | None = None,
    seed: int = 0,
    *,
    validation: float = VALIDATION,
    confidence: float = 0.95,
    trusted: bool = False,
) -> "FittedResponse":
    """Fit a response model: how the data change with the deployed predictor.

    The logged models need not share an architecture. Log a copy of a module that you go on training. Bare
    scores, and models with no gradient in x, are imitated by a small network. A log with no history can be
    fitted if its models differ enough. An entry with under 30 rows or only one class is refused.

    Args:
        log: (model, rows) entries in time order. Rows are (x, y), taken to have come at a steady rate, and a
            NaN in y is an unknown outcome. The model is None if none was deployed. Otherwise it is a module
            or a function from x to scores, a loss that holds one, anything with `predict_proba`, or the (n,)
            scores or prices themselves.
        response: what is known of the response, from `torchperf.responses` or your own. By default the
            evidence decides whether rows move and which way, outcomes follow the score, or people stay away.
            If the last model is an `Intervention` or a `Revenue`, the default is `Outcome()`.
        seed: fixes the simulated people.
        validation: the share of the rows, by default 0.2, that are held out in `fitted.validation`.
        confidence: the nominal coverage of the report's intervals, and of the bounds on a risk.
        trusted: whether to use even the entries that look like a broken export. Otherwise they are set aside
            with an `AccidentWarning`, or refused if there are only two entries.

    Examples:
        >>> fitted = tp.fit_response([(None, history), (model, rows)])
        >>> print(fitted.report(["debt", "age", "cards"]))
    """
    if positive("validation", validation, or_zero=True) >= 1:
        raise InputError(f"validation is a share of the rows, below 1, not {validation!r}.")
    seed, is_read = whole_number("seed", seed, 0), isinstance(log, Log)
    if not isinstance(log, Log):
        entries, shape = read_entries(log), shape_of(log[0][1])
        response, cutoff = response_for(response, log[-1][0])
        entries = timed(entries, min(len(entry.z[0]) for entry in entries))
        entries = without_private_information(entries, response)
        log = Log(entries if trusted else without_accidents(entries, response), cutoff, shape)
    confidence = probability("confidence", confidence)
    fitted = FittedResponse(
        *explained(log, response_for(response, None)[0], seed), seed, validation, confidence
    )
    if not is_read:  # a learner gives each warning only once
        for _, message, category in fitted.report().cautions("the last entry"):
            warn(message, category)
    return fitted


class FittedResponse(nn.Module):
    """Hold the response model that `fit_response` found, and the people behind the logged rows.

    It is a module that is called like any response. It pickles, and its `state_dict` loads into any other fit
    of the same kind of response. Both hold the people's rows, but none of the logged models.

    Attributes:
        response: the response module alone, with the fitted parameters.
    """

    def __init__(
        self, setting: Setting, posterior: Posterior, seed: int, validation: float, confidence: float
    ) -> None:
        super().__init__()
        if posterior.regression and setting.stages.outcome:
            setting.stages.outcome.fitted = Basis.of(posterior.regression)._asdict()
        for name, values in posterior.values.items():
            setting.stages.named[name].adopt(values[0])
        self.response, pooling = snapshot(setting.response), Pooling(setting, posterior)
        for name, child in {"outcome": "outcome", "presence": "participation"}.items():
            if is_best_response(self.response) and not (
                name in posterior.values and posterior.values[name].any()
            ):
                setattr(self.response, child, None)
        log, (people, is_held) = setting.log, pooling.people(validation)
        self.state: dict[str, Any] = {  # plain values alone, so that it loads with `weights_only`
            "format": migrations.FITTED_FORMAT,
            "seed": seed,
            "shape": log.shape,
            "people": tuple(people.take(is_held.byte().argsort(stable=True))),
            "trained": int((~is_held).sum()),  # the people of the dataset, who come first
            "ensemble": tuple(pooling.ensemble()),
            "deviations": {name: own - own[:1] for name, own in posterior.values.items()},
            "posterior": tuple(posterior),
            "error": posterior.error,
            "models": sum(entry.model is not None for entry in log.entries),
            "guessed_share": float(people.importance[: len(log.guessed)] @ log.guessed.to(people.importance))
            / people.size,
            "report": asdict(report_of(pooling, confidence)),
            "metrics": {
                "shift/estimated_distance": float(
                    pooling.tracer.moves[-1].norm(dim=1) @ pooling.tracer.particles.shares
                ),
                "response/misfit": float(posterior.misfit[:-1].max()),
                "response/relative_error": posterior.error * pooling.responds,
            },
        }

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        return self.response(x, y, score)

    @property
    def dataset(self) -> TensorDataset:
        """Rows (x, y, ..., person) on which to train a `PerformativeLoss`: people before they respond."""
        return self._rows(slice(self.state["trained"]))

    @property
    def validation(self) -> TensorDataset:
        """The held-out people, on whom risks are estimated. The `dataset` has all other labelled rows."""
        return self._rows(slice(self.state["trained"], None))

    @property
    def people(self) -> People:
        return People(*self.state["people"])

    @property
    def ensemble(self) -> tuple[People, int]:
        """A few people, who each come once for every member of the posterior, and the number of those."""
        return People(*self.state["ensemble"]), len(next(iter(self.state["deviations"].values())))

    @property
    def error(self) -> float:
        """The relative error for a new model. A fit to few models can be more wrong than its log shows."""
        return math.hypot(self.state["error"], _UNTRIED / max(1, self.state["models"]))

    @property
    def can_move(self) -> bool:
        """Whether people may change their features under some model, though none may under the last."""
        return bool(self.state["report"]["habits"] or self.state["report"]["share"])

    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Report which features are gamed, by whom and how cheaply, under any `feature_names` for x."""
        return Report.restored(self.state["report"]).named(feature_names, self.people.z[0].shape[1])

    def metrics(self) -> dict[str, float]:
        """Give figures about the response, by TensorBoard tag."""
        return self.state["metrics"] | self.report().metrics()

    def get_extra_state(self) -> dict[str, Any]:
        return self.state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.state = migrations.fitted_state(state, nearest_kinds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"state": migrations.fitted_state(state["state"], nearest_kinds)})

    def _rows(self, people: slice) -> TensorDataset:
        z = self.people.z
        x, *rest = (part[people].clone() for part in (*z, torch.arange(len(z[0]), device=z[0].device)))
        return TensorDataset(shaped(x, self.state["shape"]), *rest)
