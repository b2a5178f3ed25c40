"""The one fitter: from a log and the priors of a response's stages to a posterior."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchperf.core.randomness import stream
from torchperf.responses.fitting.descent import Descent
from torchperf.responses.fitting.evidence import LinearModel
from torchperf.responses.fitting.problem import TEMPERATURE, Problem
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.fitting.simulation import as_tensor
from torchperf.responses.stages.curves import STAGE_COST
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.form import Switch
from torchperf.responses.stages.pipeline import Values

DRAWS = 8  # from the posterior, by which the error of a risk is measured
_MOVE_COST = 2.5  # in nats, of finding that anyone moves
_STEPS = 8  # the most that a descent takes
_CUSTOM_STARTS = 16
_TOLERATED = 0.02  # a squared distance between real and simulated rows, in their standard deviations


class Posterior(NamedTuple):
    """What a fit has found. It holds plain values and tensors on the CPU, so that it can be stored."""

    values: Values  # the estimate, and then the `DRAWS`
    on: tuple[str, ...]  # the names of the switches
    times: tuple[float, ...]  # of the entries that were matched, and then of the present
    drift: Tensor  # (members, times, features) offsets
    shares: Tensor  # (members, times, labels) logs of factors on each label's share
    move: Tensor  # (2, parameters) the mean and standard deviation of the move's parameters
    misfit: Tensor  # (features + 1,) above 1, a column or a number to predict is not explained
    error: float  # the share of the whole shift that is unexplained
    regression: dict[str, Tensor]  # of the outcome, if it has one: its `Basis`, "drift" and "slope"
    wanted: int | None = None  # the class that people were found to want, where the response did not say

    @classmethod
    def restored(cls, parts: Any) -> "Posterior":
        """Rebuild a posterior from its stored tuple, wherever the tensors have been moved since."""
        return cls(*tree_map_only(Tensor, Tensor.cpu, tuple(parts)))

    def with_outcome(self, values: Tensor, regression: dict[str, Tensor]) -> "Posterior":
        """Add a regression of the outcome. It explains the rows, so no unseen move is allowed for."""
        stages, error = self.values | {"outcome": values}, self.error
        if not self.has("mobility"):
            error = 0.0
            if "move" in stages and not stages["move"][0, :1].any():
                stages["move"] = stages["move"][:1].repeat(len(values), 1)
        return self._replace(values=stages, error=error, regression=regression)

    def offsets(self, times: list[float]) -> tuple[Tensor, Tensor]:
        """Interpolate the `drift` and the `shares`."""
        weights = as_tensor(
            np.stack([np.interp(times, self.times, own) for own in np.eye(len(self.times))], 1)
        )
        return weights @ self.drift, weights @ self.shares

    def has(self, name: str) -> bool:
        """Tell whether a switch is on whose name starts with `name`."""
        return any(each.startswith(name) for each in self.on)


def posterior_of(setting: Setting, seed: int) -> Posterior:
    """Fit every stage at once, from two starts that then compete.

    At one, nobody moves. At the other, the move has first been fitted alone, since presence or drift would
    soak up its early errors. If the winner is refuted, only drift is left.
    """
    problem, move = Problem(setting), setting.priors.get("move")
    generator = np.random.default_rng(stream(seed, "posterior").initial_seed())
    switches = [switch for switch in problem.priors.members if switch.cost < math.inf]
    if isinstance(setting.stages.move, Custom):  # which always moves
        alone = _best_draw(problem, generator).advanced([], _STEPS)
        return _summarised(alone.allow_for_misfit().advanced(switches, _STEPS), generator)
    moving = [switch for switch in switches if move and any(each.switch == switch for each in move.unknowns)]
    still = Descent(problem, *problem.priors.start({}))
    descents = [still.advanced([switch for switch in switches if switch not in moving], _STEPS)]
    if move and any(entry.model for entry in setting.log.entries):
        descents += _with_a_move(
            [Descent(problem, *problem.priors.start(own)) for own in move.starts], moving, switches
        )
    best = min(descents, key=lambda each: each.energy + _MOVE_COST * _moves(each) + _suspicion(each))
    if _is_refuted(best):
        best = Descent(problem, *problem.priors.start({})).advanced(_drifting(switches), _STEPS)
    return _summarised(_without_doubtful_ease(best), generator)


def _best_draw(problem: Problem, generator: np.random.Generator) -> Descent:
    """Start at the best of a few draws from the prior on the move's unknowns, or at its centre."""
    centre, on = problem.priors.start({})
    spread = problem.priors.spread * (np.arange(len(centre)) < problem.moves)
    draws = [centre, *(centre + spread * generator.normal(size=(_CUSTOM_STARTS, len(centre))))]
    return min((Descent(problem, draw, on) for draw in draws), key=lambda each: each.energy)


def _with_a_move(starts: list[Descent], moving: list[Switch], switches: list[Switch]) -> list[Descent]:
    """Take the best start to its end, first with the `moving` switches alone and then with all.

    If that leaves a later stage under suspicion, also give the end that drift alone would have. A real stage
    changes how many have each outcome, so where that has not happened, give only this second end.
    """
    heats = [each.advanced(moving, 2) if _moves(each.advanced(moving, 1)) else each for each in starts]
    if not _moves(best := min(heats, key=lambda each: each.energy)):
        return []
    on, coordinates, _, _ = best.advanced(moving, _STEPS).allow_for_misfit().solution
    if not _suspicion(best.advanced(switches, _STEPS)):
        return [best]
    plain = Descent(best.problem, coordinates, on).advanced(moving + _drifting(switches), _STEPS)
    return [plain] if best.problem.log.keeps_outcomes else [best, plain]


def _suspicion(descent: Descent) -> float:
    """Count the misfit again, if there is an outcome or presence stage that the user has not named.

    Their curves can fit any real effect of that kind, and can also half mimic a move. So they have to fit.
    """
    return descent.excess if any(map(_is_unnamed_stage, descent.solution.on)) else 0.0


def _is_refuted(descent: Descent) -> bool:
    """Tell whether a fit predicts differences between the deployed models' rows that are not there.

    A response can mimic a shift that is the same under every model. It then errs on those differences by
    over twice as much, in χ², as to suppose that there are none.
    """
    summaries, columns = descent.problem.summaries, len(descent.problem.columns)
    used = summaries.used[..., None]

    def between_models(differences: np.ndarray) -> float:
        common = (differences * used).sum(2, keepdims=True) / used.sum(2, keepdims=True).clip(1)
        return descent.squares((differences - common) * used)[:columns].sum() / (2 * TEMPERATURE)

    return between_models(descent.differences) > 2 * between_models(summaries.change) + STAGE_COST


def _drifting(switches: list[Switch]) -> list[Switch]:
    return [switch for switch in switches if switch.name.startswith(("drift", "jumps"))]


def _is_unnamed_stage(switch: Switch) -> bool:
    return bool(switch.cost) and switch.name.startswith(("outcome", "presence"))


def _without_doubtful_ease(descent: Descent) -> Descent:
    """Let all labels move alike, if the wanted one is ahead by less than twice the fit's relative error.

    Such a lead can stand in for a habit that the family lacks. A model would then sort people by how far they
    move, and fail. No further stage may take its place.
    """
    (on, coordinates, _, _), members = descent.solution, descent.problem.priors.members
    if (ease := next((switch for switch in on if switch.name == "ease"), None)) is None:
        return descent
    leads, wants = coordinates[members[ease]], descent.problem.setting.stages.wants
    wanted = wants if isinstance(wants, int) else {"low": 0, "high": -1}[wants]
    if not 0 < [-leads.sum(), *leads][min(wanted, len(leads))] < 2 * _unexplained(descent)[1]:
        return descent
    alike = Descent(descent.problem, coordinates * ~members[ease], on - {ease})
    allowed = [own for own in descent.allowed if own != ease and (own in on or not _is_unnamed_stage(own))]
    return alike.advanced(allowed, _STEPS)


def _moves(descent: Descent) -> bool:
    return any(switch.name.startswith("mobility") for switch in descent.solution.on)


def _summarised(descent: Descent, generator: np.random.Generator) -> Posterior:
    """Take the Laplace approximation, with every switch on that the rows would only need to hint at.

    So it allows for moves that nobody has been seen to make, unless another stage explains the rows.
    """
    problem, (on, mode, _, _) = descent.problem, descent.solution
    priors = problem.priors
    may_move = _moves(descent) or not problem.setting.stages.reweights(problem.values(mode[None]))
    plausible = on | {own for own in priors.members if own.cost <= (1 if may_move else 0)}
    model = descent.model
    if model is None or not plausible <= {*descent.allowed}:
        model = descent.linearised([*plausible])
    centre, covariance = model.solve(plausible).coordinates, model.covariance(plausible)
    deviations = generator.multivariate_normal(0 * mode, covariance, 256, "ignore", method="eigh")
    deviations *= priors.free(plausible)  # or rounding errors would switch on every stage and habit
    draws = centre + np.stack([deviations, -deviations], 1).reshape(2 * len(deviations), len(mode))
    move = problem.values(draws).get("move", torch.zeros(2, 0, device="cpu")).double()
    draws = draws[:DRAWS] * _widening(model, descent, covariance)
    draws = descent.tempered(draws, priors.free(plausible).sum())
    return Posterior(
        problem.values(np.vstack([mode, draws])),
        tuple(sorted(switch.name for switch in on)),
        problem.times,
        *problem.in_own_units(
            np.stack([problem.offsets(own, to_the_present=True) for own in (mode, *draws)])
        ),
        torch.stack([move.mean(0), (move - move.mean(0)).square().mean(0).sqrt()]),
        *_unexplained(descent),
        {},
    )


def _widening(model: LinearModel, descent: Descent, covariance: np.ndarray) -> np.ndarray:
    """Give a factor on the draws of each mobility that is off, for the chance that it is not zero.

    Until people are seen to move, that is the Bayes factor for all columns together. Nothing then says
    how far they can go, so an untried mobility may be eight times what the prior supposes.
    """
    priors, on = descent.problem.priors, descent.solution.on
    off = [switch for switch in priors.members if switch.name.startswith("mobility") and switch not in on]
    energy, factors = model.solve(on).energy, np.ones_like(priors.centre)
    together = math.exp(min(0, energy + sum(switch.cost for switch in off) - model.solve(on | {*off}).energy))
    for switch in off:
        own = priors.members[switch]
        if _moves(descent):
            factors[own] = expit(energy - model.solve(on | {switch}).energy) ** 0.5
        else:
            factors[own] = together**0.5 * (1 + 7 * (np.diag(covariance) / priors.spread**2)[own] ** 2)
    return factors


def _unexplained(descent: Descent) -> tuple[Tensor, float]:
    """Give the misfit and the error, from each block's χ² beyond what chance gives."""
    summaries, columns = descent.problem.summaries, descent.problem.columns
    left, whole = (
        descent.squares(each) - summaries.freedom for each in (descent.differences, summaries.change)
    )
    rows = (summaries.used / summaries.noise[:, None]).sum((0, 2))
    ratios = as_tensor(left.clip(0) / (10 * np.sqrt(summaries.freedom + 1) + _TOLERATED * rows))
    misfit = ratios.new_zeros(len(descent.problem.log.spread) + 1)
    misfit[columns], misfit[-1] = ratios[: len(columns)], ratios[len(columns)] * summaries.has_outcome
    whole = max(0, whole.sum()) + np.sqrt(summaries.freedom.sum() + 1)
    return misfit, min(1.0, math.sqrt(max(0, left.sum()) / whole))
