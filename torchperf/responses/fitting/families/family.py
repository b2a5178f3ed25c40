"""A parametric family of responses: a module whose trainable parameters ψ are unknown."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score, get_theta, with_theta
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.responses.fitting.moments import Moments
from torchperf.responses.fitting.posterior import Posterior, Prior
from torchperf.responses.fitting.simulation import PARTICLES, Simulation
from torchperf.responses.models.custom import response_of
from torchperf.responses.models.form import Response, WeightedRows
from torchperf.responses.models.solver import AGENT_STEPS

_SPREAD = 2.0  # of the prior, in units of a parameter's first guess, or of 1 if that is more
_STEP = 0.05  # of a finite difference, in those units: long enough to cross a module's rounding

ANY_SCORE = Score.of_function(lambda x: x.mean(-1))  # on which a response is tried


class Family:
    """Of any module, with a normal prior around its parameters. ψ and the prior are float64 on the CPU."""

    log_odds = 0.0  # of this family against its rivals, before any evidence
    is_repeatable = True  # whether the same people always move alike under the same model
    may_improve = False  # whether its module takes rates of `improvement`, which are fitted apart from ψ
    indicators: Sequence[int] = ()  # the features that mark a gap or a code, which it never moves
    prior: Prior
    first_guess: Tensor  # (P,)
    reach: Tensor  # (P,) how far ψ may be from the prior's centre, for bounds that must hold if that is wrong

    def __init__(self, response: nn.Module, history: Sample) -> None:
        z = take(history, slice(PARTICLES))
        self._module = snapshot(response).to(z[0])
        self.first_guess = centre = (
            (get_theta(self._module) if trainable(response) else z[0][:0, 0]).cpu().double()
        )
        self.reach = spread = _SPREAD * centre.abs().clamp_min(1)
        self.prior = Prior(centre, spread, spread < 0, torch.diag(1 + 0 * spread)[None], spread.new_zeros(1))

        def moved(psi: Tensor, seed: int) -> Tensor:
            own = response_of(self.module(psi), seed)
            return own.respond(ANY_SCORE, z, own.traits(z[1], z[0]), None).x

        with trying("The response failed when called as forward(x, y, score)"):
            if not moved(centre, 0).isfinite().all():
                raise InputError("The response must give finite rows.")
            self.is_repeatable = torch.equal(*(moved(centre + 1, seed).nan_to_num() for seed in (1, 2)))

    def module(self, psi: Tensor, improvement: Tensor | None = None) -> nn.Module:
        """A copy of the user's response with these parameters."""
        return with_theta(self._module, psi)

    def response(self, psi: Tensor) -> Response:
        return response_of(self.module(psi), seed=0)

    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        """For each index of ψ that is reported, its feature or parameter name, and its label if any."""
        names = [
            name if parameter.ndim == 0 else f"{name}[{index}]"
            for name, parameter in self._module.named_parameters()
            if parameter.requires_grad
            for index in range(parameter.numel())
        ]
        return {index: (name, None) for index, name in enumerate(names)}

    def simulate(self, simulation: Simulation, psi: Tensor) -> WeightedRows:
        """The simulation's particles, under each of its models."""
        response, z = self.response(psi), simulation.particles
        return response.respond(simulation.score, z, response.traits(z[1], simulation.draws), AGENT_STEPS)

    def slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, P) how the summaries that were simulated at ψ change with it."""
        steps = (_STEP * psi.abs().clamp_min(1)).tolist()
        columns = [self._secant(simulation, psi, summaries, index, step) for index, step in enumerate(steps)]
        return torch.stack(columns, 3) if columns else summaries[..., None][..., :0]

    def start(self, own: Tensor, best: Tensor, family: object) -> Tensor:
        """Where a fit begins, given its `own` last estimate, and the `best` one so far, of some `family`."""
        return own

    def lag(self, psi: Tensor) -> float:
        """The chance that someone does not hear of the model that is out, in any one time step."""
        return 0.0

    def unresponsive(self, psi: Tensor) -> Tensor:
        """What to report for ψ where there is no evidence of any response."""
        return psi

    def confined(self, psi: Tensor, changed: Sequence[bool]) -> Tensor:
        """ψ, if the features that have not `changed` are to be trusted to stay put."""
        return psi

    def leaps(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[tuple[Tensor, bool]]:
        """Values of ψ that no slope would lead to, each with whether it keeps the labels as far apart."""
        return []

    def allowed(self, psi: Tensor) -> Tensor:
        """The nearest ψ that can be simulated."""
        return psi

    def sparse(self, posterior: Posterior) -> Posterior:
        """The posterior, with the parameters that it gives no evidence of held at zero."""
        return posterior

    def pruned(self, posterior: Posterior, moments: Moments, shifts: Tensor) -> Posterior:
        """The posterior, without the parameters that leave no trace in the summaries' `shifts`."""
        return posterior

    def _secant(
        self, simulation: Simulation, psi: Tensor, summaries: Tensor, index: int, step: float
    ) -> Tensor:
        nudged = psi + step * (torch.arange(len(psi), device="cpu") == index)
        return (simulation.summarise(self.simulate(simulation, nudged)) - summaries) / step
