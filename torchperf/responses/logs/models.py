"""Turning whatever was logged as a model into a score that simulated people can climb."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, as_sample, concatenate, subsample, take
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, Score, get_theta, with_theta
from torchperf.evaluation.flat import unwrapped
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring, has_own_score
from torchperf.losses import Brier, PredictionLoss, unwrap
from torchperf.optim.imitation import imitate
from torchperf.responses.logs.log import SAMPLE_ROWS, Entry
from torchperf.responses.rows import spread_of

_FAILURES = (RuntimeError, TypeError, IndexError, ValueError, AttributeError)
_IMITATED = 0.02  # the share of the scores' variance that an imitation may miss
_ALIKE = 0.15  # the correlation that neighbours' errors may have by chance
_SLOPED_ROWS = 256  # on which a model is tried for a gradient


def entry_under(model: Any, z: Sample, name: str, earlier: Sample, frame: Any = None) -> Entry:
    """Pair a private copy of a model with its rows.

    One that autograd cannot see through, such as a tree ensemble, is imitated by a small network, on its own
    rows and on some `earlier` ones. So are bare scores, on their rows alone. `frame` is x as it was logged.
    """
    if hasattr(model, "__array__"):
        (scores,) = as_sample([model], name)
        if scores.numel() != len(z[0]) or not scores.isfinite().all():
            raise InputError(f"{name} needs one finite score for each of its {len(z[0])} rows.")
        entry = _imitated(z, scores := send(scores.detach().flatten() * 1.0, z[0]), name, (scores, *z))
        return entry._replace(is_random=_is_random(entry.some(SAMPLE_ROWS // 2)))
    with suppress(*_FAILURES):
        entry, few = _scoring(model, z, name), take(z, slice(_SLOPED_ROWS))
        assert entry.model is not None
        values, slopes = entry.model().among(few).with_gradient(few[0])
        if slopes.any() or (values == values[0]).all():
            return entry
    try:
        entry = _scoring(model if isinstance(model, nn.Module) else partial(_asked, model, frame), z, name)
        both = concatenate([subsample(each, len(earlier[0]), stream(0, "imitated")) for each in (z, earlier)])
        return _imitated(z, entry.scores(), name, (entry.scores(both), *both))
    except _FAILURES as error:
        raise InputError(f"{name} has a model that cannot score its rows: {error}") from error


def is_model(model: Any) -> bool:
    return model is None or callable(model) or hasattr(model, "predict_proba") or hasattr(model, "__array__")


class _Holder(nn.Module):
    """Hold a model as a loss would. It is passed x, and the first `inputs` of the parts that follow y."""

    def __init__(self, model: Callable[..., Any], inputs: int) -> None:
        super().__init__()
        self.model, self._inputs = model, inputs
        if inputs or not isinstance(model, nn.Module):
            self.deployed_score = self._score

    def _score(self, x: Tensor, *rest: Tensor) -> Any:
        return self.model(x, *rest[: self._inputs])


def _scoring(model: Callable[..., Any], z: Sample, name: str) -> Entry:
    few = take(z, slice(FEW_ROWS))
    few = (few[0], few[1].nan_to_num(), *few[2:])
    model = unwrapped(model).to(z[0]) if isinstance(model, nn.Module) else model
    inputs = next((count for count in range(len(z) - 1)[::-1] if _takes(model, 1 + count)), None)
    is_loss = isinstance(model, nn.Module) and (
        isinstance(unwrap(model), PredictionLoss) or has_own_score(model)
    )
    if isinstance(model, nn.Module) and (inputs is None or is_loss):
        holder, wiring = model, Wiring.of(model, few)
    else:
        holder = _Holder(model, inputs or 0).eval()
        wiring = Wiring.of(holder, few) if has_own_score(holder) else Wiring()
    entry = Entry(partial(Score.of, holder, wiring), z, name=name)
    if (scores := entry.scores()).shape != z[0].shape[:1] or not scores.isfinite().all():
        raise InputError(f"it must give one finite score for each of the {len(z[0])} rows.")
    return entry


def _asked(model: Any, frame: Any, x: Tensor) -> Tensor:
    """Score rows by anything with `predict_proba`, or by a function that may give an array."""
    if not hasattr(model, "predict_proba"):
        return send(as_sample([model(x.detach())], "Its scores")[0].double(), x)
    rows = x.numpy(force=True)
    rows = type(frame)(rows, columns=frame.columns) if hasattr(frame, "columns") else rows
    (chances,) = as_sample([model.predict_proba(rows)], "Its probabilities")
    return send(chances.double().reshape(len(x), -1)[:, -1].logit(1e-6), x)


def _imitated(z: Sample, given: Tensor, name: str, examples: Sample) -> Entry:
    """Imitate a logged model by a network. `examples` are scores, and then the rows that got them."""
    loss = Brier(perceptron(z[0].shape[1], (16,), "tanh", stream(0, "imitator")))
    (scores, x, y, *_), predictor = examples, Predictor(loss.to(examples[1]))
    spread, unit = spread_of(x), scores.std(correction=0)
    standard = ((x - x.mean(0)) / spread, y), (scores - scores.mean()) / unit.clamp_min(1e-12)
    loss = with_theta(loss, imitate(predictor, get_theta(loss), *standard))
    weight, bias, last, level = (each.data for each in loss.parameters())  # which now take in the units
    bias -= weight.div_(spread) @ x.mean(0)
    last.mul_(unit), level.mul_(unit).add_(scores.mean())
    return Entry(partial(predictor.score, get_theta(loss)), z, given=given, name=name)


def _is_random(entry: Entry) -> bool:
    """Tell whether the given scores depart from their imitation, and not as the nearest rows' do."""
    x, errors = entry.z[0] / spread_of(entry.z[0]), entry.scores() - entry.scores(entry.z)
    nearest = torch.cdist(x - x.mean(0), x - x.mean(0)).fill_diagonal_(torch.inf).argmin(1)
    alike = (errors * errors[nearest]).mean() / errors.square().mean()
    return bool(errors.var() > _IMITATED * entry.scores().var() and alike < _ALIKE)


def _takes(model: Callable[..., Any], arguments: int) -> bool:
    """Tell whether a model takes so many arguments. With no signature, or `*args`, it takes x alone."""
    try:
        bound = inspect.signature(getattr(model, "forward", model)).bind(*range(arguments))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError) and arguments == 1
    return len(bound.arguments) == arguments
