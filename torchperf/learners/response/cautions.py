"""What a learner warns of after a fit."""

from collections.abc import Iterator
from typing import NamedTuple

from torchperf.errors import FeedbackWarning, MisfitWarning, TorchperfWarning
from torchperf.responses.report import Report


class Caution(NamedTuple):
    topic: str  # on which a learner warns only once
    message: str
    category: type[TorchperfWarning]


def cautions(report: Report, deployment: int) -> Iterator[Caution]:
    """Those that a report calls for, once this deployment has been told."""
    if report.suggestion:
        yield Caution(report.suggestion, report.advice, MisfitWarning)
    if report.unexplained:
        message = (
            f"The response model does not explain the rows up to deployment {deployment}, least of all "
            f"{report.unexplained}. The learner now leans on recent real rows and its bounds are wider. "
            "Check `features` and `wants`, or pass a response of your own."
        )
        yield Caution("misfit", message, MisfitWarning)
    if report.missing > 0:
        message = (
            f"The rows of deployment {deployment} end at one score, and about {report.missing:.0%} of "
            "applicants would lie beyond it. They are taken to be the accepted only. Tell the rejected too, "
            "with NaN labels under `partial_labels=True`."
        )
        yield Caution("truncated", message, FeedbackWarning)
