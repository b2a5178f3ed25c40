"""Choosing which way people move, and between the two forms of the outcome stage.

Either people keep to the ways of their label, and curves turn some labels into others, all in one simulation.
Or the simulation pools the labels, and those are then regressed on what each person did and got.
"""

from torch import nn

from torchperf.evaluation.flat import snapshot
from torchperf.responses.fitting.design import Design
from torchperf.responses.fitting.pilot import wanted_in
from torchperf.responses.fitting.posterior import Posterior, posterior_of
from torchperf.responses.fitting.regression import with_regression
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.logs.changes import CHANGED
from torchperf.responses.logs.log import Log
from torchperf.responses.stages.chain import is_best_response, stages_of
from torchperf.responses.stages.curves import STAGE_COST
from torchperf.responses.stages.move import BestResponse


def explained(log: Log, response: nn.Module, seed: int) -> tuple[Setting, Posterior]:
    """Fit a response to a log, and give the setting in which that was done.

    If the columns' means point to a class that people want, and they are found to move, that fit is kept.
    """
    if _leaves_the_wish_open(log, response) and (wanted := wanted_in(log)) is not None:
        setting, posterior = _in_the_better_form(log, wanting(wanted, response), seed)
        if posterior.has("mobility"):
            return setting, posterior._replace(wanted=wanted)
    return _in_the_better_form(log, response, seed)


def setting_of(posterior: Posterior, log: Log, response: nn.Module) -> Setting:
    """Give the setting in which a stored posterior was fitted."""
    return Setting(log.pooled if posterior.regression else log, wanting(posterior.wanted, response))


def _leaves_the_wish_open(log: Log, response: nn.Module) -> bool:
    """Tell whether nobody has said what people want. Among several classes, "low" does not say."""
    move = stages_of(response).move
    if not isinstance(move, BestResponse) or move.wants != "low":
        return False
    return 2 < len(log.labels) <= log.width or (move.may_want_high and log.width <= 2)


def wanting(wanted: int | None, response: nn.Module) -> nn.Module:
    """Give a copy of a response in which people want that class; with None, the response itself."""
    if wanted is None:
        return response
    move = stages_of(response := snapshot(response)).move
    assert isinstance(move, BestResponse)
    move.wants = wanted
    return response


def _in_the_better_form(log: Log, response: nn.Module, seed: int) -> tuple[Setting, Posterior]:
    """Fit the simulation alone, and then the regression if the log calls for it."""
    if _expects_regression(log, response):
        pooled = Setting(log.pooled, response)
        moves = posterior_of(pooled, seed)
        return pooled, with_regression(moves, Design(pooled, moves), seed)[0]
    setting = Setting(log, response)
    simulated = posterior_of(setting, seed)
    if setting.stages.outcome and _leaves_doubt(log, simulated):
        pooled = Setting(log.pooled, response)
        moves = posterior_of(pooled, seed) if log.labels else simulated
        regressed, evidence = with_regression(moves, Design(pooled, moves), seed)
        if evidence > STAGE_COST and _is_credible(log, regressed, simulated):
            return pooled, regressed
    return setting, simulated


def _expects_regression(log: Log, response: nn.Module) -> bool:
    """Tell whether the outcome is regressed even without evidence.

    A named `Outcome` is, unless it follows a classifier. By default, one is if it may follow a price, and no
    history shows what it would be without.
    """
    outcome, has_history = stages_of(response).outcome, log.entries[0].model is None
    if is_best_response(response):
        given = log.entries[-1].given
        is_price = given is not None and bool(given.min() > 0) and bool(given.max() > 1)  # as no log-odds are
        return not has_history and (not log.classes or (is_price and not _rows_have_changed(log)))
    if outcome is None:
        return False
    return log.classes != [0, 1] or _is_random(log) or (outcome.cutoff is None and not has_history)


def _leaves_doubt(log: Log, posterior: Posterior) -> bool:
    """Tell whether a fit without the regression may have missed something that it would find."""
    if _is_random(log):
        return True
    if _rows_have_changed(log) and _has_failed(posterior):
        return log.outcome_change() > CHANGED
    if _rows_have_changed(log):
        return posterior.has("mobility") and _outcomes_have_changed(log)
    has_curves = posterior.has("outcome") or posterior.has("presence")
    return _has_failed(posterior) or log.classes != [0, 1] or (not has_curves and _outcomes_have_changed(log))


def _is_credible(log: Log, regressed: Posterior, simulated: Posterior) -> bool:
    """Tell whether the regression's evidence can be trusted.

    A model that was fitted to the noise of earlier rows seems to undo itself, and so do people who are traced
    to the wrong origin. Neither changes how many have each outcome, or makes a model seem to fulfil itself.
    """
    if _has_failed(simulated) and _rows_have_changed(log):
        return regressed.has("mobility") and bool(regressed.misfit.max() <= 1)
    if _is_random(log):
        return True
    if simulated.has("outcome") or simulated.has("improvement"):
        # Curves that fit give way only to a simpler model, in which the move is all that matters.
        return regressed.has("improvement") and not regressed.has("personal")
    slope, error = regressed.regression["slope"].tolist()
    is_fulfilling = len(log.classes) > 2 and slope > CHANGED * error
    return is_fulfilling or _outcomes_have_changed(log)


def _has_failed(posterior: Posterior) -> bool:
    """Tell whether some column is far from explained."""
    return bool(posterior.misfit.max() > 2)


def _is_random(log: Log) -> bool:
    return any(entry.is_random for entry in log.entries)


def _rows_have_changed(log: Log) -> bool:
    return bool(log.pooled.changes.max() > CHANGED)


def _outcomes_have_changed(log: Log) -> bool:
    """Test for a change in the outcomes of the fair samples, which does not rest on one of several."""
    fair = [entry for entry in log.entries[1:] if entry.selection.is_fair]
    return min(map(log.outcome_change, fair if len(fair) > 1 else [None])) > CHANGED
