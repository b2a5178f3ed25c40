"""States of earlier formats. Those of 1 and 2 hold the batches but no belief."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchperf.learners.response.feedback import Times

_LATER_HABITS = 3  # the step, the curvature and the lag


def upgraded(state: Mapping[str, Any]) -> Mapping[str, Any]:
    state = {"aside": (), "suspect": None, **state}  # up to format 5, nothing was set aside
    if state.get("format") in (3, 4) and state.get("belief") is not None and state.get("batches"):
        belief = _belief_of(state) if state["format"] == 3 else state["belief"]
        return {**state, "belief": belief and _with_later_habits(belief)}
    if state.get("format") not in (1, 2):
        return state
    added = {"promise": None, "breach": None, "warned": ("misfit",) * bool(state.get("misfits"))}
    return {**state, **added, "times": _times_of(state), "belief": None}


def _belief_of(state: Mapping[str, Any]) -> tuple[Any, ...] | None:
    """Format 3 took any parts after y for further features, and let only label 1 improve."""
    if len(state["batches"][0][1]) > 2:
        return None
    responds, family, guesses, _, gaussian, origins, (*shares, rates, improves), *rest = state["belief"]
    rates = None if rates is None else torch.stack([0 * rates, rates])
    return responds, family, guesses, gaussian, origins, (*shares, rates, improves), *rest


def _with_later_habits(belief: tuple[Any, ...]) -> tuple[Any, ...]:
    """Up to format 4, there was no family of choosers, and ψ had no habits between variance and threshold."""
    responds, family, guesses, (mean, root), *rest = belief
    if len(guesses) == 1:
        return belief

    def widened(values: Tensor) -> Tensor:
        return torch.cat([values[:-1], 0 * values[:_LATER_HABITS], values[-1:]])

    guesses = (*map(widened, guesses), 0 * widened(guesses[0]))
    return responds, family, guesses, (widened(mean), widened(widened(root).T).T), *rest


def _times_of(state: Mapping[str, Any]) -> Times:
    """They do not say how long each batch took, so the time is shared out by their rows."""
    rows = np.cumsum([0, *(len(z[0]) for _, z in state.get("batches", ())[1:])])
    spare = state.get("elapsed", 0) - len(rows) + 1
    ends = [index + round(spare * int(count) / max(1, int(rows[-1]))) for index, count in enumerate(rows)]
    return tuple((index, start, end) for index, (start, end) in enumerate(pairwise(ends)))
