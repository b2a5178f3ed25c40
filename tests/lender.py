"""A lender who already has a model, and its logs."""

import numpy as np
import pandas as pd
from population import applicants
from scipy.special import expit


def scorecard(rows):
    """Near the true probability of default among `applicants`."""
    return expit((rows["debt"] - 24_000) / 2_000 - (rows["income"] - 47_500) / 9_000 - 0.4).to_numpy()


def logs(rows=3000, share=0.6, seed=0, model=scorecard):
    """A fifth are history. Of the others, a share of the rejected hide just enough debt, if 4,000 will do."""
    people, generator = applicants(rows, seed), np.random.default_rng([seed, 2])
    is_scored, claimed = np.arange(rows) >= rows // 5, people.copy()
    tries = is_scored & (generator.random(rows) < share) & (model(people) > 0.5)
    for hidden in range(4000, 0, -500):
        edit = people.assign(debt=people["debt"] - hidden)
        claimed.loc[tries & (model(edit) <= 0.5), "debt"] = edit["debt"]
    return claimed.assign(
        pd=np.where(is_scored, model(claimed), np.nan),
        day=pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(rows) * 300 // rows, "D"),
        model=np.where(is_scored, np.where(np.arange(rows) < 0.6 * rows, "spring", "autumn"), None),
    )
