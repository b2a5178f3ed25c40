"""A first estimate of the mobility in closed form, in a time that grows only in proportion to the features.

People who climb the score end at x = x₀ − b ⊙ ∇f(x). So over the entries, each column's mean is a line in its
own mean gradient. This is the regression of the paper's Algorithm 2, with the gradient in place of θ.
"""

import numpy as np
import torch

from torchperf.responses.logs.log import SAMPLE_ROWS, Log
from torchperf.responses.logs.selection import is_known
from torchperf.responses.rows import Preference, group_of, minimised
from torchperf.responses.stages.curves import STAGE_COST

_LADDER = np.append(0, np.geomspace(1 / 16, 150, 36))  # a column's possible mobilities, in its variances
_TREND = 0.3  # in standard deviations, how far a column typically drifts over a whole log


def wanted_in(log: Log) -> int | None:
    """Give the class that people clearly move towards; None if a low score explains their rows as well.

    A classifier with one output has the classes 0 and 1, so to want a high score is to want class 1.
    """
    classes = range(log.width) if log.width > 2 else [1]
    evidence = {wanted: Pilot(log, wanted).evidence() for wanted in classes}
    best = max(evidence, key=evidence.__getitem__)
    return best if evidence[best] > Pilot(log, "low").evidence() + STAGE_COST else None


class Pilot:
    """Arrays are (features,), in the units of x.

    The regression is made for all rows together, and for each label alone.
    """

    def __init__(self, log: Log, wants: Preference | int) -> None:
        kept = [index for index, entry in enumerate(log.entries) if not entry.selection.truncated]
        values, pulls, sizes = [], [], []
        for entry in (log.entries[index].some(SAMPLE_ROWS) for index in kept):
            x, y = entry.z[:2]
            slopes = 0 * x
            if entry.model:
                slopes = minimised(entry.model(), wants).among(entry.z).with_gradient(x)[1].nan_to_num()
            group = group_of(y.nan_to_num(), log.labels).cpu()
            is_fair = is_known(y).cpu() & (not entry.selection.follows_score)
            members = torch.stack(
                [group >= 0, *(is_fair & (group == k) for k in range(len(log.labels)))]
            ).double()
            sizes.append(members.sum(1, keepdim=True).clamp_min(1e-9))
            values.append(members @ x.cpu().double() / log.spread / sizes[-1].sqrt())
            pulls.append(-members @ slopes.cpu().double() * log.spread / sizes[-1].sqrt())
        # Each is (groups, entries, ...), and weighted by the root of its rows.
        self._values, self._pulls, sizes_ = (torch.stack(each, 1).numpy() for each in (values, pulls, sizes))
        self._roots, self._variances = np.sqrt(sizes_), log.spread.double().numpy() ** 2
        self._times = np.array(log.times)[kept] / max(log.ends[-1], 1e-9)

    def mobility(self) -> np.ndarray:
        """Give posterior means, under the prior that makes all columns likeliest (empirical Bayes)."""
        precision, pull = self._regression(0, np.full((len(self._times), 1), 100.0))
        logs = pull[:, None] * _LADDER - precision[:, None] * _LADDER**2 / 2
        likelihoods, prior = np.exp(logs - logs.max(1, keepdims=True)) + 1e-300, 1 / (1 + _LADDER) ** 2
        shares = prior = prior / prior.sum()
        for _ in range(60):  # of expectation maximisation, with the prior counting as five more columns
            shares = (shares * (likelihoods.T @ (1 / (likelihoods @ shares))) + 5 * prior) / (len(pull) + 5)
        return likelihoods @ (shares * _LADDER) / (likelihoods @ shares) * self._variances

    def despite_drift(self) -> tuple[np.ndarray, np.ndarray]:
        """Allow for a trend in time, and for a history of other people.

        Returns:
            The standard error of each mobility, and its largest z-score in any group.
        """
        controls = np.stack([100 + 0 * self._times, 100 * (self._times > 0), _TREND * self._times], 1)
        found = np.array([self._regression(group, controls) for group in range(len(self._roots))])
        roots = np.sqrt(found[:, 0].clip(0) + 1 / _LADDER[-1])
        return self._variances / roots[0], (found[:, 1] / roots).max(0)

    def evidence(self) -> float:
        """Give, in nats, how much likelier the columns' means are if people move this way than if none does.

        A move shows both in all rows together and within the labels. A change in the labels' shares shows
        only in the first, and labels that follow the score only in the second. So the lesser counts.
        """
        controls = np.full((len(self._times), 1), 100.0)
        regressions = (self._regression(group, controls) for group in range(len(self._roots)))
        together, *within = ((pull.clip(0) ** 2 / (own.clip(0) + 1)).sum() / 2 for own, pull in regressions)
        is_unlabelled = not (self._roots[1:, 1:] > 1).any()
        return float(together if is_unlabelled else min(together, sum(within)))

    def _regression(self, group: int, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each slope's precision, and that times its estimate. Controls have standard normal weights."""
        controls, pulls = self._roots[group] * controls, self._pulls[group]
        left = pulls - controls @ np.linalg.solve(
            controls.T @ controls + np.eye(controls.shape[1]), controls.T @ pulls
        )
        return (left * pulls).sum(0), (left * self._values[group]).sum(0)
