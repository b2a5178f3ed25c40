"""What is settled before a fit: which stages it tries, which columns it matches, and the priors."""

import numpy as np
from torch import nn

from torchperf.core.samples import take
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.losses import Intervention, Revenue, threshold, unwrap
from torchperf.responses.fitting.pilot import Pilot
from torchperf.responses.fitting.simulation import as_tensor
from torchperf.responses.logs.log import SAMPLE_ROWS, Log
from torchperf.responses.rows import is_flag
from torchperf.responses.stages.chain import is_best_response, stages_of
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.form import Survey
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation

_MOST_COLUMNS = 16  # that are matched and fitted one by one
_WIDE = 80  # columns, beyond which none is. Flags count for a fifth


class Setting:
    """Prepare a private copy of a response for a log.

    A `BestResponse` says only what may move, so the outcome and presence are tried beside it.
    """

    def __init__(self, log: Log, response: nn.Module) -> None:
        self.response = snapshot(response)
        if is_best_response(self.response):
            self.response.outcome, self.response.participation = Outcome(personal=False), Participation()
        self.stages = stages = stages_of(self.response, seed=0)
        if isinstance(stages.move, Custom):
            stages.move.watch_labels(take(log.base, slice(FEW_ROWS)))
            log = log.pooled if stages.move.shifts_labels else log
        self.log, self.wants = log, stages.wants
        self.columns = (
            []
            if _is_wide(log)
            else sorted(log.changes.argsort(descending=True, stable=True)[:_MOST_COLUMNS].tolist())
        )
        mobility = errors = separation = np.zeros(len(log.spread))
        if isinstance(stages.move, BestResponse):
            pilot = Pilot(log, self.wants)
            mobility, (errors, separation) = pilot.mobility(), pilot.despite_drift()
        self.errors, self.separation = as_tensor(errors), as_tensor(separation)  # of the pilot
        x, later = log.base[0].cpu(), [entry.some(SAMPLE_ROWS).z[0].cpu() for entry in log.entries[1:]]
        deviation = float(log.entries[-1].scores(log.base).std(correction=0)) or 1.0
        survey = Survey(
            x, later, log.labels, log.cutoff, log.spread, self.columns, deviation, as_tensor(mobility).to(x)
        )
        is_named = not is_best_response(self.response)
        self.priors = {
            name: stage.prepare(survey) if name == "move" else stage.prepare(survey, is_named)
            for name, stage in stages.named.items()
            if name != "outcome" or log.labels == [0, 1]  # any other is regressed afterwards
        }


def response_for(given: nn.Module | None, loss: object) -> tuple[nn.Module, float]:
    """Give a private copy of a response, or the default, and the score at which people are turned down.

    Under an `Intervention`, an outcome follows who is treated, and under `Revenue` it follows the price.
    """
    inner = unwrap(loss) if isinstance(loss, nn.Module) else None
    if (response := given) is None and isinstance(inner, Intervention | Revenue):
        response = Outcome()
    elif response is None:
        (response := BestResponse()).may_want_high = True
    stages_of(response)
    move, outcome, _ = stages_of(response := snapshot(response))
    if isinstance(inner, Intervention) and outcome and outcome.cutoff is None:
        outcome.cutoff = 0.0
    if isinstance(move, BestResponse) and move.cutoff is not None:
        return response, move.cutoff
    return response, threshold(loss) if isinstance(loss, nn.Module) else 0.0


def _is_wide(log: Log) -> bool:
    return bool(log.shape) or float((1 - 0.8 * is_flag(log.base[0].cpu())).sum()) > _WIDE
