"""From a fit to its report."""

from statistics import NormalDist

import torch
from torch import Tensor

from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.logs.changes import CHANGED
from torchperf.responses.logs.log import SAMPLE_ROWS, Log
from torchperf.responses.report import Change, Finding, Report, Scores, name_of
from torchperf.responses.risk.pooling import Pooling
from torchperf.responses.signs.in_log import signs_in
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.move import BestResponse

_NOTICEABLE = 0.02  # the shortest move that counts as gaming, in standard deviations
_BAND, _BANDS = 0.25, 8  # the width in the score of each band, and their number on each side of the cutoff


def report_of(pooling: Pooling, confidence: float) -> Report:
    """Describe a fit, with its features named by their numbers."""
    log = pooling.log
    posterior = pooling.posterior
    move = pooling.setting.stages.move
    wants = pooling.setting.wants or "low"  # to want class 0 is to want low log-odds of the last class
    signs, last, tracer = signs_in(log, wants), log.entries[-1], pooling.tracer
    findings: list[Finding] = []
    if isinstance(move, BestResponse):
        findings = _mobilities(pooling, move, confidence, signs.show_gaming)
    elif isinstance(move, Custom):
        findings = _parameters(pooling, move, confidence)
    has_moved = (tracer.moves[-1].cpu() / log.spread).norm(dim=1) > _NOTICEABLE
    share, effects = float(tracer.particles.shares.cpu() @ has_moved.to(log.spread)), _effects(pooling)
    gamed, misfit = {each.feature for each in findings if each.gamed}, posterior.misfit[:-1]
    changed = (posterior.drift[0].any(0) | (not effects)) & (log.changes > CHANGED)
    shifted = tuple(name_of(j) for j in changed.nonzero()[:, 0].tolist() if j not in gamed)
    shares, missing = (pooling.factors * pooling.first_shares)[[0, -1]], 1 - pooling.shown[-1]
    return Report(
        findings=tuple(findings),
        confidence=confidence,
        fits=bool(misfit.max() <= 1),
        unexplained=name_of(int(misfit.argmax())) if misfit.max() > 1 else None,
        share=share,
        habits=move.habits if isinstance(move, BestResponse) and posterior.has("mobility") else None,
        scores=_scores(log, wants) if last.model else None,
        shifted=shifted,
        label_shares=tuple(map(tuple, shares.tolist())) if posterior.shares[0].any() else (),
        improves=posterior.has("improvement"),
        missing=missing if missing > max(0.03, 15 / len(last.z[0])) else 0.0,
        unidentified=last.selection.excludes_some,
        signs=signs,
        change=_change(pooling, bool(share), bool(shifted)),
        effects=effects,
        slope=_slope(posterior, confidence),
    )


def _slope(posterior: Posterior, confidence: float) -> Finding | None:
    if not posterior.regression or (posterior.has("mobility") and not posterior.regression["slope"][0]):
        return None
    slope, error = posterior.regression["slope"].tolist()
    margin = _quantile(confidence, 1) * error
    name = "treatment" if len(posterior.regression["cutoff"]) else "slope"
    return Finding(name, None, slope, slope - margin, slope + margin)


def _change(pooling: Pooling, moves: bool, has_shifted: bool) -> Change | None:
    values, misfit = pooling.posterior.values, pooling.posterior.misfit
    found: dict[Change, object] = {
        "features": moves,
        "labels": ("outcome" in values and values["outcome"][0].any())
        or (misfit[-1] > 1 and not has_shifted),
        "mix": ("presence" in values and values["presence"][0].any()) or pooling.posterior.shares[0].any(),
    }
    return next((name for name, is_so in found.items() if is_so), "features" if has_shifted else None)


def _scores(log: Log, wants: str | int) -> Scores:
    last, edges = log.entries[-1], log.cutoff + _BAND * torch.arange(-_BANDS, _BANDS + 1, device="cpu")

    def shares(scores: Tensor) -> tuple[float, ...]:
        return tuple((scores.cpu()[:, None] <= edges).double().mean(0).diff().tolist())

    return Scores(
        tuple(edges.tolist()),
        shares(last.scores(log.base)),
        shares(last.some(SAMPLE_ROWS).scores()),
        _BANDS - (wants == "low"),
    )


def _effects(pooling: Pooling) -> tuple[tuple[str, float, float], ...]:
    """Give the shares of each label but the first of two, and of any groups of a `Participation`."""
    stages, labels, particles = pooling.setting.stages, pooling.log.labels, pooling.tracer.particles
    if not stages.reweights({name: own[:1] for name, own in pooling.posterior.values.items()}):
        return ()
    names = [f"label {label:g}" for label in labels]
    before, after = (pooling.factors[-1] * pooling.first_shares).tolist(), pooling.label_shares[-1].tolist()
    effects = list(zip(names, before, after, strict=False))[len(labels) == 2 :]
    if (presence := stages.presence) and isinstance(presence.by, int):
        group, weights = presence.group_of(*particles.z[:2]), pooling.tracer.rows.weights[-1].sum(0)
        for index, value in enumerate(presence.fitted["groups"].tolist()):
            then, now = (
                float((own * (group == index)).sum() / own.sum()) for own in (particles.shares, weights)
            )
            effects.append((f"group {value:.3g}", then, now))
    return tuple(effects)


def _quantile(confidence: float, findings: int) -> float:
    """So that all intervals hold at once, by Bonferroni's inequality."""
    return NormalDist().inv_cdf(1 - (1 - confidence) / (2 * max(1, findings)))


def _parameters(pooling: Pooling, move: Custom, confidence: float) -> list[Finding]:
    named = [(name, own) for name, own in move.module.named_parameters() if own.requires_grad]
    names = [name if own.numel() == 1 else f"{name}[{i}]" for name, own in named for i in range(own.numel())]
    margins = _quantile(confidence, len(names)) * pooling.posterior.move[1]
    rows = zip(names, move.values().tolist(), margins.tolist(), strict=True)
    return [
        Finding(name, None, estimate, estimate - margin, estimate + margin) for name, estimate, margin in rows
    ]


def _mobilities(pooling: Pooling, move: BestResponse, confidence: float, is_evident: bool) -> list[Finding]:
    """Give each mobility's interval. It excludes zero only if the column follows the model as no trend would.

    Where gaming `is_evident`, from its signs or from another column, it is enough not to have drifted. If
    only a move can have changed a column, someone moves it, however unsure the fit is of how far. The lower
    end for the clearest label is then taken on a log scale.
    """
    log, posterior, setting = pooling.log, pooling.posterior, pooling.setting
    estimates = move.unpacked(posterior.values["move"])[0][0]
    centres, deviations = move.unpacked(posterior.move)[0]
    columns = move.movable(estimates).nonzero()[:, 0].tolist()
    labels: list[float | None] = [*log.labels] or [None]
    quantile, errors = _quantile(confidence, len(labels) * len(columns)), setting.errors.clone()
    errors[setting.columns] = 0  # the others have only the pilot's estimates
    margins = quantile * deviations.hypot(errors)
    is_separate, has_changed = setting.separation > quantile, log.changes > CHANGED
    is_evident = is_evident or bool((is_separate & has_changed & estimates.any(0)).any())
    is_moved = has_changed & ~posterior.drift[0].any(0) & is_evident
    ratios = (margins / estimates).where(estimates > 0, torch.inf)
    is_clearest = is_moved & (ratios == ratios.amin(0)) & (not _effects(pooling))
    ends = (centres - margins).minimum(estimates).relu() * (is_moved | (has_changed & is_separate))
    lows = ends.where((ends > 0) | ~is_clearest, estimates * (-ratios).exp()).tolist()
    highs = (centres.relu() + margins).maximum(estimates).tolist()
    return [
        Finding(name_of(j), label, estimate[j], low[j], high[j], j)
        for label, estimate, low, high in zip(labels, estimates.tolist(), lows, highs, strict=True)
        for j in columns
    ]
