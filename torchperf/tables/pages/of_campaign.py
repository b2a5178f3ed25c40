"""The evidence in a campaign's folder."""

from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import torch

from torchperf.storage.text import argument, listing
from torchperf.tables.campaigns.folder.record import Telling
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.status import Deployed, Status
from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.features.wishes import subject_of
from torchperf.tables.findings import Advice
from torchperf.tables.models.model import TableModel
from torchperf.tables.models.own_network import Builder
from torchperf.tables.pages.evidence import Evidence, Hold, People, Scored
from torchperf.tables.pages.page import risk_section

_ENOUGH = 2000  # outcomes: earlier deployments are judged too, until there are so many


def campaign_evidence(folder: Path, builder: Builder | None) -> Evidence:
    store = Store(folder)
    with store.opened(to_read=True) as record:
        learning, status = Learning(store, record, builder), Status.of(record, folder)
        before = People(
            learning.history[0], learning.history[1], learning.read(record.groups) if record.groups else {}
        )
        kept = [
            pair
            for pair in zip(record.batches(), learning.batches, strict=True)
            if not record.is_set_aside(pair[0])
        ]
        told = [
            each for each in status.deployments if any(entry.deployment == each.number for entry, _ in kept)
        ]
        models = {each.number: learning.model(learning.theta(each.number)) for each in told}
        model = models[told[-1].number] if told else learning.model(learning.recommended)
        parts = [
            (entry, People(z[0], z[1], learning.read(entry.groups) if entry.groups else {}))
            for entry, z in kept
        ]
    latest = [people for entry, people in parts if entry.deployment == told[-1].number]
    judged, judged_as = (
        _judged(told, models, parts)
        if told
        else ([(model, before)], "the history, to which the model was fitted")
    )
    rules, holds = learning.preprocessing, _holds(record.batches(), status.deployments)
    # A constant can be judged only on rows with an outcome, so where those are not typical the model is too.
    is_selective = any(
        each.risk and abs(each.risk.estimate - (each.observed_risk or 0)) > 1e-6 for each in told
    )
    waiting = sum(int(people.y.isnan().sum()) for _, people in parts)
    observed = [
        Hold(*span, each.observed_risk) if is_selective else Hold(*span, *each.risk.model_dump().values())
        for span, each in holds
        if each.risk and each.observed_risk is not None
    ]
    constant = [Hold(*span, each.constant_risk) for span, each in holds if each.constant_risk is not None]
    lines = (
        "Both lines are of people with an outcome. The table's bounds are for everyone."
        if is_selective
        else "The band allows for chance."
    )
    risks = risk_section(
        observed,
        {"a constant": constant},
        status.risk_name,
        f"{lines} A useful model stays below a constant, which gives everyone the same prediction.",
        [(row[0], *row[2:-1]) for row in status.table if told and row[1] != "abandoned"],
    )
    findings = replace(
        status.findings,
        title=f"Campaign {folder.resolve().name}",
        subject=subject_of(rules.target, rules.classes, record.wants),
        sections=[risks, *status.findings.sections[1:]],
        advice=_advice(status, waiting, folder),
        notes=status.notes,
    )
    return Evidence(
        findings,
        model,
        record.wants,
        record.settings.policy.decides,
        status.moves,
        status.shifted,
        before=before,
        after=People(torch.cat([p.x for p in latest]), torch.cat([p.y for p in latest]), {})
        if latest
        else None,
        judged=Scored.of(judged),
        judged_as=judged_as,
        limits=learning.blueprint.response(record.wants).stated(before.x),
        movable=[
            i for i in rules.features_of(record.settings.movable) or rules.numeric if i in rules.numeric
        ],
    )


def _holds(batches: list[Telling], told: list[Deployed]) -> list[tuple[tuple[int, int], Deployed]]:
    steps = [sum(entry.steps for entry in batches if entry.deployment == each.number) for each in told]
    return [((end - own, end), each) for own, end, each in zip(steps, accumulate(steps), told, strict=True)]


def _judged(
    told: list[Deployed], models: dict[int, TableModel], parts: list[tuple[Telling, People]]
) -> tuple[list[tuple[TableModel, People]], str]:
    """The latest rows, each with the model that decided on it."""
    outcomes = accumulate(each.outcomes for each in reversed(told))
    first = next(
        (each for each, count in zip(reversed(told), outcomes, strict=True) if count >= _ENOUGH), told[0]
    )
    judged = [(models[n], people) for entry, people in parts if (n := entry.deployment or 0) >= first.number]
    which = (
        f"deployment {first.number}"
        if first is told[-1]
        else f"deployments {first.number} to {told[-1].number}"
    )
    return judged, f"the rows of {which}, each scored by the model that was deployed then"


def _advice(status: Status, waiting: int, folder: Path) -> list[Advice]:
    def command(name: str, rest: str = "") -> str:
        return f"torchperf campaign {name} {argument(folder)} {rest}".strip()

    advice = []
    told = [each for each in status.deployments if each.observed_risk is not None]
    if (
        told
        and (last := told[-1]).constant_risk is not None
        and last.risk
        and last.risk.lower > last.constant_risk
    ):
        advice.append(
            Advice(f"Deployment {last.number} did worse than a constant would have. Do not keep that model.")
        )
    if names := list(dict.fromkeys(each.column for each in status.gamed)):
        advice.append(Advice(f"Consider verifying {listing(names)}, which people may be misstating."))
    elif status.shows_gaming:
        advice.append(Advice("Look into a sample of those who were just accepted, to see what they change."))
    if status.shifted:
        advice.append(
            Advice(
                f"Ask whether anything has changed in who applies, or in how {listing(status.shifted)} is "
                "recorded."
            )
        )
    if waiting:
        advice.append(Advice(f"{waiting:,} rows have no outcome. If any get one later, tell the campaign."))
    if out := next((each for each in status.deployments if each.state == "out"), None):
        text = f"Keep model {out.number} in use for about {out.rows_wanted:,} more rows, then report them."
        return [*advice, Advice(text, command("tell", "FILE"))]
    if status.done:
        return [
            *advice,
            Advice("The plan is complete. Export the recommended model and deploy it.", command("export")),
        ]
    return [*advice, Advice("Ask for the next model, and deploy it.", command("ask"))]
