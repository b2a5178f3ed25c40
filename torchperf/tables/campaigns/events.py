"""What TensorBoard shows of one moment of a campaign."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchperf.responses.report import Scores
from torchperf.responses.rows import MOST_LABELS
from torchperf.running.monitor import Dashboard, Recording
from torchperf.running.pictures import draw_scores, pixels
from torchperf.tables.campaigns.folder.record import Record, Telling
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.status import Status
from torchperf.tables.features.preprocessing import Preprocessing


def events(record: Record, count: int, folder: Path) -> bytes:
    """Give the event file of the moment when the journal had `count` entries."""
    rules = Preprocessing.from_json(record.preprocessing)
    if count == 0:
        recording = Recording(0, record.time, rules.features)
        recording.describe(record.settings.model_dump())
        recording.arrange(_layout(rules, record.settings, recording.named))
        return recording.content
    asked = [each for each in record.deployments if each.after < count]
    then = record.model_copy(update={"deployments": asked, "journal": record.journal[:count]})
    recording = Recording(then.elapsed, then.journal[-1].time, rules.features)
    # This file replaces whatever was logged at its step, so it repeats the entries since time last passed.
    since = max(index for index, each in enumerate(then.journal) if each.steps)
    recording.plot(
        then.elapsed, {tag: v for each in then.journal[since:] for tag, v in _metrics(each).items()}
    )
    if (found := then.findings) and found.scores and any(each.findings for each in then.journal[since:]):
        picture = draw_scores(Scores(**found.scores.model_dump()))
        recording.show("scores_at_the_cutoff", then.elapsed, pixels(picture))
    recording.say("status", str(Status.of(then, folder)), then.elapsed)
    return recording.content


def _metrics(entry: Telling) -> dict[str, float]:
    """Collect an entry's scalars. The risk is that of the latest deployment that it adds to."""
    metrics = entry.findings.metrics if entry.findings else {}
    for _, seen in sorted(entry.observed.items()):
        own = {"deployed/accepted": seen.accepted, "deployed/auc": seen.auc}
        own["risk/constant_model"] = seen.constant
        if risk := seen.risk:
            own |= {"risk/observed": seen.loss, "risk/estimated": risk.estimate}
            own |= {"risk/lower_bound": risk.lower, "risk/upper_bound": risk.upper}
        metrics = metrics | {tag: value for tag, value in own.items() if value is not None}
    return metrics


def _layout(rules: Preprocessing, settings: Settings, named: Callable[[str], str]) -> Dashboard:
    """Give each column a chart with its name, since TensorBoard draws all of a run's lines in one colour."""

    def chart(tag: str) -> list[object]:
        return ["Multiline", [re.escape(named(tag)) + "$"]]

    def by_column(tag: str, features: Iterable[int], title: str) -> dict[str, list[object]]:
        return {f"{names[index]}: {title}": chart(f"{tag}/feature_{index}") for index in features}

    risks = {
        "each deployed model": ["risk/estimated", "risk/lower_bound", "risk/upper_bound"],
        "the recommended model": ["recommended/estimate", "recommended/lower", "recommended/upper"],
    }
    names = rules.features
    movable = rules.features_of(settings.movable or [own.name for own in rules.columns])
    layout: dict[str, Any] = {
        f"risk ({settings.policy.risk_name(rules.outcome.task)} after people respond)": {
            f"{title}, inside its bounds": ["Margin", tags] for title, tags in risks.items()
        },
        "gaming": {
            "share of people who game": chart("gaming/share"),
            "excess of rows just past the cutoff": chart("gaming/pile_up"),
        },
        "shift of each column's mean, in its own units": by_column(
            "shift_in_own_units", rules.numeric, "shift"
        ),
    }
    labels = {
        f"_label_{n}": f" for {rules.target} = {name}" for n, name in reversed([*enumerate(rules.classes)])
    }
    for label, who in (labels if 0 < len(labels) <= MOST_LABELS else {"": ""}).items():
        layout[f"ease of gaming{who}"] = by_column(f"inverse_cost{label}", movable, f"ease{who}")
    return layout
