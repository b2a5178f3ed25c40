"""The performative loss, for a training loop of your own and for the learner's search."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import cast, subsample, take
from torchperf.errors import InputError, optional, positive, probability, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import find_model, has_own_score
from torchperf.evaluation.shapes import shape_of, shaped
from torchperf.losses import has_row_weights
from torchperf.optim.search import Search
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.risk.batches import Batch, BatchReader, with_weights_to_train
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.people import Candidates, People, Response, posterior_error, real_losses
from torchperf.responses.risk.ranking import ScoredRows
from torchperf.responses.risk.responders import chances_of, drawn
from torchperf.responses.stages.chain import stages_of
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.moving.solver import AGENT_STEPS
from torchperf.spaces import Space, around

_PRICE = 0.3  # of a modelled change in a row's loss, for each unit of the response's error
_NOVELTY = 0.5  # which keeps a first step to about the size of the price itself
_UNTRIED = 0.3  # the error that a fit to one model may hide
_DISTRUST = 1.6  # the share of a move's change that is not counted, for each unit of the squared error


class Objective(NamedTuple):
    """What K models cost on n people."""

    values: Tensor  # (K, n) whose mean is the risk, plus the penalty
    real: Tensor  # (K, n) the same, if nobody responded any further
    x: Tensor  # (K, n, features) the rows that people most likely give
    doubt: Tensor | float  # (K, 1) what the posterior's spread adds


class PerformativeLoss(nn.Module):
    """Give each row's loss once it has responded, so that `backward` gives the performative gradient.

    It holds `loss` itself, not a copy, so any optimiser of the model's parameters trains it. People respond
    to a replica of the model as it would be deployed. The model itself is called once for each batch, in the
    mode that it is in. Pass batches of `fitted.dataset`, or rows yet to respond.

    The more of a log's shift a fitted response leaves unexplained, the more its moves are perturbed, and the
    higher a penalty on what it changes in each row's loss. That keeps the model from resting on its errors.

    Args:
        response: what `fit_response` returns, a `BestResponse` with a mobility, or any module with
            `forward(x, y, score)`. It is copied, and never trained.
        exploration: the standard errors of optimism about a fitted response. Above 0, the mean of the values
            is the lower confidence bound PR_LB, but for its Rademacher term, which all models share.
        agent_steps: for a `BestResponse`, stop after this many steps, and round off the kinks of ReLUs. That
            is the only way to a useful gradient where agents stop on a kink. A fitted one takes 12.
        subsample: whether only a sample responds, in training on `fitted.dataset`, of those whose score will
            change little. They stand for the others, so one row's value is then not that person's loss.
            Everyone responds in eval mode, and without autograd.
        space: the models over which the Rademacher complexity is taken; by default a ball.

    Example:
        >>> gamed = PerformativeLoss(loss, fitted)
        >>> for batch in DataLoader(fitted.dataset, batch_size=256, shuffle=True):
        ...     gamed(*batch).mean().backward()
    """

    def __init__(
        self,
        loss: nn.Module,
        response: nn.Module,
        *,
        exploration: float = 0.0,
        agent_steps: int | None = None,
        subsample: bool = True,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        is_fitted = isinstance(response, FittedResponse)
        move = stages_of(response.response if is_fitted else response).move
        if not has_own_score(loss):
            find_model(loss)
        self.loss, self.space, self.subsample = loss, space, subsample
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.agent_steps = optional(whole_number, "agent_steps", agent_steps) or (
            AGENT_STEPS if is_fitted else None
        )
        if exploration and not is_fitted:
            raise InputError("exploration needs the result of fit_response, which knows its own errors.")
        if agent_steps is not None and not isinstance(move, BestResponse):
            raise InputError("agent_steps applies to a BestResponse alone.")
        # Not a submodule: no optimiser, and no `requires_grad_()` or `train()`, may reach it.
        self._given = [snapshot(response)]
        self._complexities: dict[Space, RademacherEstimate] = {}
        self._turn = 0  # the batches that have been subsampled

    def forward(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Give (n,) values, one for each row, like any loss here."""
        if torch.compiler.is_compiling():  # how long people search depends on their rows
            return torch.compiler.disable(self._forward)((x, y, *rest))
        return self._forward((x, y, *rest))

    def respond(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Give where the rows move under the model as it is now, differentiable in its parameters."""
        people, _, model, _ = self._reader(self.loss, (x, y, *rest))
        return shaped(self.response.rows(model.score, people, self.agent_steps).likeliest[0], shape_of([x]))

    @in_plain_modes
    @torch.no_grad()
    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate the performative risk of the model on `fitted.validation`, with its bounds."""
        estimate, lower, upper = self.interval(self._assessed())
        return estimate, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def compare(self, other: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate this model's risk less that of an `other` loss, on the same people, with its bounds."""
        other = other.loss if isinstance(other, PerformativeLoss) else other
        difference, lower, upper = self.difference(
            self._assessed(), PerformativeLoss(other, self.fitted)._assessed()
        )
        return difference, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def scored(self) -> ScoredRows:
        """Give the (m,) scores, labels and weights of `fitted.validation`, once it has responded.

        Example:
            >>> scores, labels, weights = gamed.scored()
            >>> average_precision_score(labels, scores, sample_weight=weights)
        """
        model, like = self._deployed()
        return self.response.scored(model.score, self._held_out(like))

    @in_plain_modes
    @torch.no_grad()
    def metrics(self, review_rate: float = 0.05) -> dict[str, float]:
        """Give `estimate`, PR_LB, the Rademacher complexity and the response's figures, by tag.

        For labels 0 and 1, also give the AUC of the `scored` rows, and the recall of label 1 if a share
        `review_rate` of them is reviewed, from the highest score down.
        """
        assessed, rows, rate = self._assessed(), self.scored(), probability("review_rate", review_rate)
        tags = ("risk/estimated", "risk/lower_bound", "risk/upper_bound", "risk/on_logged_rows")
        values = map(float, (*self.interval(assessed), assessed.risk - assessed.change.mean()))
        figures = dict(zip(tags, values, strict=True)) | self.bound_metrics(assessed)
        if rows.labels.numel() == len(rows.scores) and rows.labels.unique().tolist() == [0, 1]:
            figures |= {"validation/auc": rows.auc(), "validation/recall": rows.recall(rate)}
        return figures

    # The rest takes any models with this loss's architecture. It is what the learner calls.

    @property
    def fitted(self) -> FittedResponse:
        if not isinstance(fitted := self._given[0], FittedResponse):
            raise InputError(
                "The risk can be estimated only under the result of fit_response, which has rows."
            )
        return fitted

    @property
    def is_regressed(self) -> bool:
        """Whether the outcome is a regression on the prediction or price."""
        return self.response.stages.basis(self.response.values) is not None

    @cached_property
    def response(self) -> Response:
        """The stages, with the estimate of their parameters and then any draws from the posterior."""
        if not isinstance(given := self._given[0], FittedResponse):
            stages = stages_of(given)
            return Response(stages, {name: own.detach() for name, own in stages.values().items()})
        stages, deviations = stages_of(given.response, seed=0), given.state["deviations"]
        values = stages.values().items()
        return Response(stages, {name: own.detach() + deviations[name].cpu() for name, own in values})

    def values(self, models: Candidates, people: People, person: Tensor, steps: int | None) -> Tensor:
        """Give (K, n) values whose means are the objective: the risk, plus the penalty, less the optimism."""
        objective = self._objective(models, people, person, steps)
        return objective.values / people.importance.mean() + objective.doubt

    def assessed(self, model: Candidates, like: Tensor) -> Assessment:
        """Assess one model on the held-out people, in the dtype and on the device of `like`."""
        ensemble, members = self._ensemble
        draws = posterior_error(self.response.totals(model, ensemble.to(like), AGENT_STEPS), members)[0]
        return Assessment.of(self.response, model, self._held_out(like))._replace(draws=draws)

    def interval(self, assessed: Assessment, loss_range: tuple[float, float] | None = None) -> Tensor:
        """Give the (3,) estimate of a risk, and its lower and upper bound."""
        low, high = loss_range or getattr(self.loss, "loss_range", (-math.inf, math.inf))
        high = math.inf if not loss_range and has_row_weights(self.loss, self.fitted.people.z) else high
        width = high - low if math.isfinite(high - low) else 0.0
        guessed = self.fitted.state["guessed_share"] * (width or 1.0)
        margin = (
            self._margin(assessed, width)
            + guessed
            + (0.0 if self._holds_out else self._radius(self._complexity()))
        )
        return (assessed.risk + margin * margin.new_tensor([0, -1, 1])).clamp(low, high)

    def difference(self, own: Assessment, other: Assessment) -> Tensor:
        """Give the (3,) estimate of one risk less another, and its lower and upper bound."""
        margin = self._margin(difference := own.less(other), 0.0)
        if not self._holds_out:  # two close models have fitted much the same noise
            margin = (
                margin + self._radius(self._complexity()) * difference.sampling_error / own.sampling_error
            )
        return difference.risk + margin * margin.new_tensor([0, -1, 1])

    def bound_metrics(self, assessed: Assessment) -> dict[str, float]:
        """Give PR_LB, its Rademacher complexity, and the response's figures."""
        complexity = self._complexity()
        bound = float(assessed.risk - self.exploration * assessed.posterior_error) - self._radius(complexity)
        rademacher = {
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
        }
        return {"risk/pr_lb": bound} | rademacher | self.fitted.metrics()

    def _forward(self, given: Sequence[Any]) -> Tensor:
        """Add what the response changes, which replicas give, to one ordinary pass of the live loss."""
        batch = self._reader(self.loss, given)
        x, added = self._responded(batch)
        z, replicator = (x, *batch.people.z[1:]), batch.replicator
        stand_in = None if replicator.noisy is None else replicator.with_noise(self.loss)
        values = self.loss(shaped(x.clone(), replicator.shape), *z[1:])
        if stand_in is not None:  # that pass still updates statistics, and runs hooks
            values = 0 * values + stand_in(*z)
        return batch.people.importance * values + added

    @in_plain_modes
    def _responded(self, batch: Batch) -> tuple[Tensor, Tensor | float]:
        """Give everyone's x, and what has to be added to their weighted loss there to give the objective."""
        (everyone, person, model, _), x = batch, batch.people.real[0]
        if not everyone.traits:
            return x, 0.0
        places, chances = self._sampled(batch)
        if not len(places):
            return x, 0.0
        people = everyone.take(places)
        values, real, moved, doubt = self._objective(
            model, people.weighted(people.importance / chances), person, self.agent_steps
        )
        counted = people.importance * model.losses((moved, *people.z[1:]))
        added = x.new_zeros(1, len(x)).index_add(1, places, values - (1 - chances) * real - counted) + doubt
        return x.index_copy(0, places, moved[0]), added[0]

    def _sampled(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Give the places of those in a batch whose response is worked out, and the chance that each had."""
        people, person, model, _ = batch
        if person is None or not (self.subsample and self.training and torch.is_grad_enabled()):
            return torch.arange(people.size, device=people.entry.device), torch.ones_like(people.importance)
        self._turn += 1
        places = drawn(chances := chances_of(self.response, model.score, people), person, self._turn)
        return places, chances[places]

    def _objective(
        self, models: Candidates, people: People, person: Tensor | None, steps: int | None
    ) -> Objective:
        """The posterior's spread is measured on a few of the ensemble, picked by the numbers in `person`."""
        is_anchored = person is not None and bool(people.traits)
        response = self.response._replace(error=self._error if is_anchored else 0.0)
        doubt: Tensor | float = 0.0
        if person is not None and is_anchored and (self.exploration or self.is_regressed):
            share = 1 if self.is_regressed else min(1, self.exploration)
            few = self._of_ensemble(person[: math.ceil(share * len(person) / 5)]).to(people.z[0])
            both, x = response.responded(models, People.joined([people, few]), steps)
            (totals, plausible), x = both.tensor_split([people.size], -1), x[:, : people.size]
            doubt = self._doubt(models, plausible, person, people.z[0])
        else:
            estimate = {name: own[:1] for name, own in response.values.items()}
            totals, x = response._replace(values=estimate).responded(models, people, steps)
        values = totals[0] * people.importance.sum() / totals[1].sum(-1, keepdim=True).clamp_min(1e-12)
        real = real_losses(models, people) if people.traits else values
        return Objective(values + self._penalty(values - real) if is_anchored else values, real, x, doubt)

    def _penalty(self, change: Tensor) -> Tensor:
        """Discount what the response changes in each row's loss, and put a price on the rest."""
        state = self.fitted.state
        distrust = min(1.0, _DISTRUST * state["error"] ** 2) if state["report"]["share"] else 0.0
        return (1 - distrust) * _PRICE * self._error * change.abs() - distrust * change

    @cached_property
    def _reader(self) -> BatchReader:
        given, move, climbed = self._given[0], self.response.stages.move, None
        if isinstance(move, BestResponse):
            climbed = move.unpacked(self.response.values["move"])[0][0].sum(0)
        if isinstance(given, FittedResponse):
            return BatchReader(given.people, given.state["shape"], climbed)
        return BatchReader(None, (), climbed)

    def _held_out(self, like: Tensor) -> People:
        return self.fitted.people.take(slice(self.fitted.state["trained"] * self._holds_out, None)).to(like)

    @property
    def _holds_out(self) -> bool:
        """If too few people are held out, all are used, and the bounds must hold for every model."""
        return self.fitted.people.size - self.fitted.state["trained"] >= FEWEST_ROWS

    @property
    def _ensemble(self) -> tuple[People, int]:
        return People(*self.fitted.state["ensemble"]), len(next(iter(self.response.values.values())))

    def _doubt(self, models: Candidates, plausible: Tensor, person: Tensor, like: Tensor) -> Tensor:
        """Give (K, 1) what the posterior's spread adds to the objective, from some of the ensemble's totals.

        That is minus the optimism. A regression also pays for novelty, and without optimism for two standard
        errors: where an effect is unknown, its estimate of 0 may be the most tempting one.
        """
        ensemble, members = self._ensemble
        errors, weight = posterior_error(plausible, members), -self.exploration
        price: Tensor | float = 0.0
        if self.is_regressed:
            many = self._of_ensemble(person[: ensemble.size // members]).to(like)
            mean = errors.mean(1, keepdim=True)
            errors, weight = errors - mean, weight or 2.0
            price = mean + _NOVELTY * self.response.novelty(models, many, members)[:, None]
        return price + weight * errors.square().mean(1, keepdim=True).clamp_min(1e-20).sqrt()

    def _of_ensemble(self, person: Tensor) -> People:
        """Give as many of the ensemble as there are numbers in `person`, each once for every member."""
        ensemble, members = self._ensemble
        first = members * (person[:, None] % (ensemble.size // members))
        return ensemble.take((first + torch.arange(members, device=person.device)).flatten())

    @property
    def _error(self) -> float:
        """The response's error for a new model. A fit to few models can be more wrong than its log shows."""
        return math.hypot(self.fitted.state["error"], _UNTRIED / max(1, self.fitted.state["models"]))

    def _margin(self, assessed: Assessment, width: float) -> Tensor:
        return assessed.margin(self.fitted.state["report"]["confidence"], self._error, width)

    @torch.no_grad()
    def _complexity(self) -> RademacherEstimate:
        """It is measured on few rows and then scaled, since it only has to be right to within a tenth."""
        if self.space and self.space in self._complexities:
            return self._complexities[self.space]
        theta = get_theta(loss := with_weights_to_train(self._reader.replicator.as_it_is(self.loss)))
        rows = subsample(
            self.fitted.people.real, 512, generator := stream(self.fitted.state["seed"], "rademacher")
        )
        search = Search(steps=25, restarts=1, candidates=16, rate=0.5)
        found = ascend(
            DPR(loss), self.space or around(theta), theta, cast(rows, theta), 8, True, search, generator
        )
        return self._complexities.setdefault(self.space, found) if self.space else found

    def _radius(self, complexity: RademacherEstimate) -> float:
        """How far the mean loss of any model in the space may stray on all the people."""
        weights = self.fitted.people.importance
        size = float(weights.sum().square() / weights.square().sum())
        return (
            complexity.upper_quantile(self.fitted.state["report"]["confidence"])
            * (complexity.rows / size) ** 0.5
        )

    def _assessed(self) -> Assessment:
        return self.assessed(*self._deployed())

    def _deployed(self) -> tuple[Candidates, Tensor]:
        """Give the model as it is now, and a tensor in its dtype and on its device."""
        x, *rest = take(self.fitted.people.z, slice(FEW_ROWS))
        batch = self._reader(self.loss, (shaped(x, self.fitted.state["shape"]), *rest))
        return batch.model, batch.people.z[0]
