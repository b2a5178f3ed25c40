"""The sections of a report that are drawn from a model and its rows, for a campaign or for a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchperf.evaluation.predictor import log_odds
from torchperf.tables.findings import Advice, Aside, Chart, Findings, Grid, Section
from torchperf.tables.io.table import Table
from torchperf.tables.pages import charts
from torchperf.tables.pages.columns import columns_section
from torchperf.tables.pages.evidence import Evidence, Hold
from torchperf.tables.pages.groups import groups_section

PAGE_FILE = "report.html"
_FEWEST_OUTCOMES = 20  # for a chart of calibration


def report_of(evidence: Evidence, groups: Sequence[str] = (), table: Table | None = None) -> Findings:
    """Complete the findings. Groups come from the `table`, if any. By default all that were kept show."""
    found, samples = evidence.findings, [each.x for each in (evidence.before, evidence.after) if each]
    compared, gaps = groups_section(evidence, groups, table)
    gamed = [each.feature for each in evidence.gamed]
    times = ("people who had not seen the model", "those who had")
    columns = columns_section(evidence.model.preprocessing, samples, gamed, evidence.shifted, times)
    review = Advice(
        "Have the differences between groups reviewed. They are beyond chance, but may be justified."
    )
    return replace(
        found,
        summary=[*found.summary, *gaps],
        advice=[review, *found.advice] if gaps else found.advice,
        sections=[*found.sections, _scores(evidence), _calibration(evidence), compared, columns],
    )


def risk_section(
    holds: Sequence[Hold],
    rivals: Mapping[str, Sequence[Hold]],
    risk_name: str,
    lines: str,
    rows: Sequence[Sequence[str]],
) -> Section:
    """Build the section on the risk over time. `lines` explains the lines of its chart."""
    meaning = Aside(
        f"Risk is the model's average error ({risk_name}) on people who have had the chance to respond to "
        f"it. Each step of the line is one deployed model. {lines}"
    )
    chart = Chart(
        "The risk of each deployed model, inside its bounds",
        partial(charts.risk_over_time, holds, rivals, risk_name),
    )
    drawn = chart if holds else "No risk has been recorded yet."
    return Section("risk", "Risk over time", [meaning, drawn, Grid(rows) if rows[1:] else None])


def _scores(evidence: Evidence) -> Section | None:
    scores = [
        log_odds(evidence.model.outputs(each.x)).numpy() for each in (evidence.before, evidence.after) if each
    ]
    if not scores:
        return None
    before, *after = (f"{evidence.is_accepted(own).mean():.1%}" for own in scores)
    accepted = f"The latest model accepts {before} of people who had not seen it"
    meaning = Aside(
        f"Those {'above' if evidence.wants == 'high' else 'below'} the dashed line count as accepted. A "
        "heap just on that side of it is the mark of people who do only as much as they must."
    )
    chart = Chart(
        "The distribution of scores before and after people respond", partial(charts.scores, evidence, scores)
    )
    finding = f"{accepted}, and {after[0]} of those who had." if after else f"{accepted}."
    return Section("scores", "Scores around the cutoff", [finding, meaning, chart])


def _calibration(evidence: Evidence) -> Section | None:
    if (judged := evidence.judged) is None:
        return None
    if np.count_nonzero(judged.weights) < _FEWEST_OUTCOMES:
        return Section("calibration", "Calibration", ["Too few outcomes are known to check the predictions."])
    meaning = Aside(
        "Do the predictions come true? Each point is a group of people with similar predictions. Above the "
        f"dashed line the model predicts too little, and below it too much. These are {evidence.judged_as}."
    )
    unchecked = "The rejected have no outcomes, so their predictions cannot be checked."
    deciding = "This model is trained to decide, so only its side of the cutoff is meant to be right."
    chart = Chart("What was predicted, against what happened", partial(charts.calibration, evidence, judged))
    caveats = [unchecked if judged.is_one_sided else None, deciding if evidence.decides else None]
    return Section("calibration", "Calibration", [meaning, *caveats, chart])
