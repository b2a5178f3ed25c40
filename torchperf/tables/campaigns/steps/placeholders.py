"""Files that record the rejected as having turned out well, since nothing happened to them."""

import numpy as np
from torch import Tensor

from torchperf.responses.rows import sign_of
from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.features.logs import are_placeholders
from torchperf.tables.io.table import Table


def placeholders_in(
    learning: Learning, table: Table, x: Tensor, y: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """Flag such outcomes among `y`. The `owners` are the numbers of the rows' deployments, or else 0.

    Gaming can also leave only good people among the rejected, when all the others get far past the cutoff.
    The accepted then get worse away from it, and nothing is flagged.
    """
    wants, margins = learning.record.wants, np.full(len(table), np.nan)
    if learning.preprocessing.outcome.task != "binary":
        return np.zeros(len(y), bool)
    for number in np.unique(owners[(owners > 0) & ~np.isnan(y)]).tolist():
        model = learning.model(learning.theta(number))
        chances, is_judged = model.probabilities(x), (owners == number) & ~np.isnan(y)
        if model.lottery:  # whose winners have real outcomes
            is_judged &= ~model.lottery.winners(table, chances > model.cutoff)
        margins[is_judged] = (chances - model.cutoff)[is_judged] * sign_of(wants)
    if (found := are_placeholders(y, margins)).any():
        is_bad, accepted = y == (wants == "low"), margins <= 0
        found &= is_bad[found].mean() <= 0.5 and np.cov(margins[accepted], is_bad[accepted])[0, 1] > 0
    return found
