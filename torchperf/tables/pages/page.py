"""From the evidence to one HTML file that needs nothing else."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import torch

from torchperf.errors import InputError
from torchperf.evaluation.predictor import log_odds
from torchperf.storage.files import write_whole, writing
from torchperf.storage.release import release
from torchperf.storage.text import figure, listing
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.wishes import wish
from torchperf.tables.io.table import Table, find_column
from torchperf.tables.pages import charts
from torchperf.tables.pages.columns import cards
from torchperf.tables.pages.evidence import Evidence, People, Scored
from torchperf.tables.pages.fairness import Comparison, compare

PAGE_FILE = "report.html"
_FEWEST_OUTCOMES = 20  # for a chart of calibration


def write_page(
    evidence: Evidence, path: Path, groups: Sequence[str] = (), table: Table | None = None
) -> None:
    """The groups are those of the `table`, if there is one. By default they are all that were kept."""
    model, judged = evidence.model, evidence.judged
    rules, samples = model.preprocessing, [each.x for each in (evidence.before, evidence.after) if each]
    scores = [log_odds(model.outputs(x)).numpy() for x in samples]
    calibrated = judged and np.count_nonzero(judged.weights) >= _FEWEST_OUTCOMES
    compared, grouped_as, one_sided = _comparisons(evidence, groups, table)
    render(
        path,
        "page.html",
        title=evidence.title,
        summary=evidence.summary,
        advice=evidence.advice,
        notes=evidence.notes,
        e=evidence,
        rules=rules,
        task=rules.outcome.task,
        wish=wish(rules.target, rules.classes, evidence.wants),
        risk_chart=evidence.holds
        and charts.risk_over_time(evidence.holds, evidence.rivals, evidence.risk_name),
        score_chart=scores and charts.scores(evidence, scores),
        accepted=[evidence.is_accepted(own).mean() for own in scores],
        calibration_chart=judged and calibrated and charts.calibration(evidence, judged),
        cards=cards(rules, samples, [each.feature for each in evidence.gamed], evidence.shifted),
        compared=compared,
        grouped_as=grouped_as,
        one_sided=one_sided,
        features=[column.name for column in rules.columns],
    )


def render(path: Path, template: str, **shown: Any) -> None:
    """Write a page that extends base.html, which needs a `title`, a `summary`, `advice` and `notes`."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"figure": figure, "listing": listing}
    page = pages.get_template(template).render(
        made=f"{date.today():%d %B %Y}, by torchperf {release()}", **shown
    )
    with writing(path, "Choose another --out."):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, page.encode(errors="replace"))


def _comparisons(
    evidence: Evidence, names: Sequence[str], table: Table | None
) -> tuple[list[Comparison], str, bool]:
    """With the rows that they are of, and whether the rejected among those lack outcomes."""
    judged, unmoved, source = evidence.judged, evidence.before, evidence.judged_as
    if table is not None:
        unmoved, source = (
            _people(evidence, table, names := [*map(table.find, names)]),
            f"the rows of {Path(table.source).name}",
        )
        judged = Scored.of([(evidence.model, unmoved)])
    else:
        names = [_kept(unmoved.groups if unmoved else {}, name) for name in names] or [
            *(unmoved.groups if unmoved else ())
        ]
    if judged is None or unmoved is None:
        return [], source, False
    return [compare(evidence, name, judged, unmoved) for name in names], source, judged.is_one_sided


def _kept(groups: Mapping[str, object], name: str) -> str:
    try:
        return find_column(groups, name)
    except InputError:
        kept = f" The groups that were kept are {listing([*groups])}." if groups else ""
        raise InputError(
            f"The column {name!r} was not kept for the report, as `train` and `campaign init` do for "
            "those in "
            f"their own --group.{kept} Name a table that has it with --data FILE."
        ) from None


def _people(evidence: Evidence, table: Table, names: Sequence[str]) -> People:
    if not names:
        raise InputError("--data supplies the rows for --group, so name a column there too.")
    rules, places = evidence.model.preprocessing, torch.arange(len(table))
    y = rules.labels(table) if table.has(rules.target) else torch.full((len(table),), torch.nan)
    return People(rules.encode(table), y, groups_of(table, names, places, rules.na))
