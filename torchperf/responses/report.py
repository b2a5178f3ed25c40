"""What a learner has found out about the response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from torchperf.errors import InputError
from torchperf.responses.family import Estimate, Family


@dataclass(frozen=True)
class Finding:
    """One unknown with its interval: under `BestResponse`, the mobility of one feature for one label."""

    name: str
    label: float | None  # whose mobility this is; None if labels are not told apart
    estimate: float
    low: float
    high: float

    @property
    def gamed(self) -> bool:
        """Whether the interval excludes zero."""
        return self.low > 0 or self.high < 0

    @property
    def cost(self) -> float:
        """1 / mobility: moving the feature by δ costs cost · δ² / 2, in units of the score."""
        return 1 / self.estimate if self.estimate > 0 else math.inf


@dataclass(frozen=True)
class Report:
    """The intervals are estimated, hold for all findings at once, and mean little unless the model `fits`."""

    findings: tuple[Finding, ...]
    confidence: float
    fits: bool
    unexplained: str | None = None  # the feature that fits least, if the model does not fit

    @classmethod
    def of(
        cls,
        family: Family,
        estimate: Estimate,
        unexplained: int | None,
        confidence: float,
        names: Sequence[str] | None,
    ) -> "Report":
        if names is not None and len(names) != len(family.moments.spread):
            raise InputError(f"There are {len(family.moments.spread)} features, but {len(names)} names.")
        names = [f"feature {i}" for i in range(len(family.moments.spread))] if names is None else names
        unknowns = family.unknowns()
        quantile = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * max(1, len(unknowns))))
        means, margins = estimate.mean.tolist(), (quantile * estimate.standard_error).tolist()
        findings = []
        for index, (key, label) in unknowns.items():
            mean, low, high = (means[index] + side * margins[index] for side in (0, -1, 1))
            if isinstance(key, int):
                key = names[key]
                mean, low, high = max(0.0, mean), max(0.0, low), max(margins[index], high)
            findings.append(Finding(key, label, mean, low, high))
        return cls(
            tuple(findings),
            confidence,
            unexplained is None,
            None if unexplained is None else names[unexplained],
        )

    @property
    def gamed(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if finding.gamed)

    def __str__(self) -> str:
        lines = [
            f"{f.name}{'' if f.label is None else f', label {f.label:g}'}: "
            f"{f.estimate:.2f} ({self.confidence:.0%} interval {f.low:.2f} to {f.high:.2f})"
            for f in self.gamed
        ] or ["No gaming has been detected."]
        if not self.fits:
            lines.append(
                f"The response model does not fit, least of all {self.unexplained}, so this is rough."
            )
        return "\n".join(lines)
