"""Files that record the rejected as having turned out well, since nothing happened to them."""

import numpy as np
from torch import Tensor

from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.features.logs import without_placeholders
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.table import Table


def with_real_outcomes(
    learning: Learning, rules: Preprocessing, table: Table, x: Tensor, owners: np.ndarray
) -> Table:
    """Blank such outcomes. Each row of the table has its x, and the number of its deployment, or else 0.

    Gaming can also leave only good people among the rejected, when all the others get far past the cutoff.
    The accepted then get worse away from it, and nothing is blanked.
    """
    wants = learning.record.wants
    if rules.outcome.task != "binary" or not table.has(rules.target):
        return table
    margins, y = np.full(len(table), np.nan), rules.labels(table).numpy()
    for number in np.unique(owners[owners > 0]).tolist():
        model = learning.model(learning.theta(number))
        chances = model.probabilities(x)
        is_judged = owners == number
        if model.lottery:  # whose winners have real outcomes
            is_judged &= ~model.lottery.winners(table, chances > model.cutoff)
        margins[is_judged] = (chances - model.cutoff)[is_judged] * (1 if wants == "low" else -1)
    is_bad, known = y == (wants == "low"), ~np.isnan(y)
    accepted, rejected = known & (margins <= 0), known & (margins > 0)
    if min(accepted.sum(), rejected.sum()) < 2 or is_bad[rejected].mean() > 0.5:
        return table
    worsens = np.cov(margins[accepted], is_bad[accepted])[0, 1] > 0
    return without_placeholders(table, rules.target, y, margins) if worsens else table
