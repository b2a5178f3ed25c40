"""The performative loss, for a training loop of your own and for the learner's search."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Constants
from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import take
from torchperf.errors import InputError, optional, positive, probability, whole_number
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import find_model, has_own_score
from torchperf.evaluation.shapes import shape_of, shaped
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.risk.batches import Batch, BatchReader
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.estimates import Estimator
from torchperf.responses.risk.objective import Objective, Terms
from torchperf.responses.risk.people import Candidates, People, Response
from torchperf.responses.risk.ranking import ScoredRows
from torchperf.responses.risk.responders import chances_of, drawn
from torchperf.responses.stages.chain import stages_of
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.moving.solver import AGENT_STEPS
from torchperf.spaces import Space


class PerformativeLoss(nn.Module):
    """Compute each row's loss after it has responded, so that `backward` gives the performative gradient.

    Call it on whole batches of `fitted.dataset`, or on rows (x, y, ...) that have yet to respond. It gives
    (n,) values. They include a penalty that grows with the shift which a fitted response leaves unexplained,
    so that the model cannot rest on the response's errors.

    People respond to a replica of the model in eval mode, at the precision of its weights. The model itself
    is called once for each batch, in its own mode and under any autocast. Beyond the limits of `DPR`:

    - The score needs a second derivative in x. A `Hardsigmoid`, a reentrant checkpoint or a `detach` between
      x and the score is refused by name. Attention and recurrent layers run unfused.
    - Dropout acts in the loss, but people do not see it. BatchNorm updates its statistics once a batch, but
      the value is the deployed model's, so add any term that exists only in training yourself.
    - Hooks run in the model's own pass. People also see forward hooks that return a result or set a weight.
      Per-row gradients that a hook takes lack the part that passes through the response.
    - `torch.compile` works on the model, and on this loss without `fullgraph`. Lightning works.
    - Under `DistributedDataParallel`, ranks with equal batches end as one process would, unless a rank's rows
      enter a mean: under `exploration`, rumour or `Participation`. FSDP is refused.

    Args:
        loss: the per-row loss. It is not copied, so any optimiser of the model's parameters trains it.
        response: what `fit_response` returns, a `BestResponse` with a mobility, or any module with
            `forward(x, y, score)`. It is copied, and never trained. The estimates need a fitted one.
        exploration: the standard errors of optimism about a fitted response. Above 0, the mean value is the
            lower confidence bound PR_LB, but for its Rademacher term. Use 0 for a model to keep.
        agent_steps: for a `BestResponse`, stop after this many steps, and round off the kinks of ReLUs. A
            ReLU network needs that for a useful gradient. A fitted response takes 12.
        subsample: whether only a sample responds, in training on `fitted.dataset`, of those whose score will
            change little. The mean is then unbiased, but one row's value is not that person's loss. Everyone
            responds in eval mode, and without autograd.
        space: the models over which the Rademacher complexity is taken; by default a ball.

    Examples:
        >>> fitted = tp.fit_response([(None, history), (model, rows)])
        >>> gamed = tp.PerformativeLoss(loss, fitted)
        >>> optimizer = torch.optim.Adam(loss.parameters(), 5e-4)
        >>> for batch in torch.utils.data.DataLoader(fitted.dataset, batch_size=256, shuffle=True):
        ...     optimizer.zero_grad()
        ...     gamed(*batch).mean().backward()
        ...     optimizer.step()
        >>> estimate, lower, upper = gamed.estimate()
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
        self._turn = 0  # the batches that have been subsampled
        self._placed = Constants()

    def forward(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Give (n,) values, one for each row, like any loss here."""
        if torch.compiler.is_compiling():  # how long people search depends on their rows
            return torch.compiler.disable(self._forward)((x, y, *rest))
        return self._forward((x, y, *rest))

    def respond(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Move the rows (`x`, `y`, `rest`) under the model as it is now. Gives x, differentiable in θ."""
        people, _, model, _ = self._reader(self.loss, (x, y, *rest))
        return shaped(self.response.rows(model.score, people, self.agent_steps).likeliest[0], shape_of([x]))

    @in_plain_modes
    @torch.no_grad()
    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate the performative risk on `fitted.validation`: the estimate, a lower and an upper bound.

        The bounds allow for sampling error, for the posterior of the response and for its misfit, and are not
        guaranteed. With under 30 held-out rows, all rows are used and a Rademacher term is added. A model
        that was trained on the held-out rows looks better than it is, here and in `compare`.
        """
        estimate, lower, upper = self.estimator.interval(self._assessed())
        return estimate, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def compare(self, other: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate this model's risk less that of an `other` loss, on the same people, with its bounds."""
        other = other.loss if isinstance(other, PerformativeLoss) else other
        difference, lower, upper = self.estimator.difference(
            self._assessed(), PerformativeLoss(other, self.fitted)._assessed()
        )
        return difference, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def scored(self) -> ScoredRows:
        """Give the (m,) scores, labels and weights of `fitted.validation`, once it has responded.

        A person whose label may change has a row for each label, so pass the weights to any metric.
        """
        model, like = self._deployed()
        return self.response.scored(model.score, self.estimator.held_out(like))

    @in_plain_modes
    @torch.no_grad()
    def metrics(self, review_rate: float = 0.05) -> dict[str, float]:
        """Give `estimate`, PR_LB, the Rademacher complexity and the response's figures, by TensorBoard tag.

        For labels 0 and 1, also give the AUC after the response, and the recall of label 1 among the share
        `review_rate` of rows that score highest. It runs a short search, so call it once an epoch.
        """
        rate = probability("review_rate", review_rate)
        assessed, rows = self._assessed(), self.scored()
        tags = ("risk/estimated", "risk/lower_bound", "risk/upper_bound", "risk/on_logged_rows")
        values = map(float, (*self.estimator.interval(assessed), assessed.risk - assessed.change.mean()))
        figures = dict(zip(tags, values, strict=True)) | self.estimator.metrics(assessed, self.exploration)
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

    @cached_property
    def response(self) -> Response:
        """The stages, with the estimate of their parameters and then any draws from the posterior."""
        if not isinstance(given := self._given[0], FittedResponse):
            stages = stages_of(given)
            return Response(stages, {name: own.detach() for name, own in stages.values().items()})
        stages, deviations = stages_of(given.response, seed=0), given.state["deviations"]
        values = stages.values().items()
        return Response(stages, {name: own.detach() + deviations[name].cpu() for name, own in values})

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.fitted, self.response, self.loss, self._reader, self.space)

    def values(self, models: Candidates, people: People, person: Tensor, steps: int | None) -> Tensor:
        """Give (K, n) values whose means are the objective: the risk, plus the penalty, less the optimism."""
        terms = self._terms(models, people, person, steps)
        return terms.values / people.importance.mean() + terms.doubt

    def _terms(self, models: Candidates, people: People, person: Tensor | None, steps: int | None) -> Terms:
        if person is None:
            return Terms.unpenalised(self.response, models, people, steps)
        objective = Objective(self.fitted, self.response, self.exploration, self._placed)
        return objective(models, people, person, steps)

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
        values, real, moved, doubt = self._terms(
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

    @cached_property
    def _reader(self) -> BatchReader:
        given, move, climbed = self._given[0], self.response.stages.move, None
        if isinstance(move, BestResponse) and move.follows_gradient:
            climbed = move.unpacked(self.response.values["move"])[0][0].sum(0)
        if isinstance(given, FittedResponse):
            return BatchReader(given.people, given.state["shape"], climbed)
        return BatchReader(None, (), climbed)

    def _assessed(self) -> Assessment:
        return self.estimator.assessed(*self._deployed())

    def _deployed(self) -> tuple[Candidates, Tensor]:
        """Give the model as it is now, and a tensor in its dtype and on its device."""
        x, *rest = take(self.fitted.people.z, slice(FEW_ROWS))
        batch = self._reader(self.loss, (shaped(x, self.fitted.state["shape"]), *rest))
        return batch.model, batch.people.z[0]
