"""The evidence in a campaign's folder."""

from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import torch

from torchperf.core.samples import Sample
from torchperf.storage.text import argument, listing
from torchperf.tables.campaigns.folder.record import Telling
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.status import Deployed, Status
from torchperf.tables.campaigns.steps.learning import Learning
from torchperf.tables.features.wishes import subject_of
from torchperf.tables.findings import Advice
from torchperf.tables.models.own_network import Builder
from torchperf.tables.pages.evidence import Evidence, Hold, People, Scored
from torchperf.tables.pages.page import risk_section

_ENOUGH = 2000  # outcomes: earlier deployments are judged too, until there are so many


def campaign_evidence(folder: Path, builder: Builder | None) -> Evidence:
    store = Store(folder)
    with store.opened(to_read=True) as record:
        learning, status = Learning(store, record, builder), Status.of(record, folder)

        def people(z: Sample, groups: str | None) -> People:
            return People(z[0], z[1], learning.read(groups) if groups else {})

        before = people(learning.history, record.groups)
        parts = [
            (own.deployment or 0, people(z, own.groups))
            for own, z in zip(record.batches(), learning.batches, strict=True)
            if not record.is_set_aside(own)
        ]
        told = [each for each in status.deployments if any(number == each.number for number, _ in parts)]
        models = {each.number: learning.model(learning.theta(each.number)) for each in told}
        model = models[told[-1].number] if told else learning.model(learning.recommended)
    after, judged, judged_as = None, [(model, before)], "the history, to which the model was fitted"
    if told:
        latest = [own for number, own in parts if number == told[-1].number]
        after = People(torch.cat([own.x for own in latest]), torch.cat([own.y for own in latest]), {})
        first, last = _first_judged(told), told[-1].number
        judged = [(models[number], own) for number, own in parts if number >= first]
        which = f"deployment {first}" if first == last else f"deployments {first} to {last}"
        judged_as = f"the rows of {which}, each scored by the model that was deployed then"
    rules, holds = learning.preprocessing, _holds(record.batches(), status.deployments)
    # A constant can be judged only on rows with an outcome, so where those are not typical the model is too.
    is_selective = any(
        each.risk and abs(each.risk.estimate - (each.observed_risk or 0)) > 1e-6 for each in told
    )
    waiting = sum(int(own.y.isnan().sum()) for _, own in parts)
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
        after=after,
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


def _first_judged(told: list[Deployed]) -> int:
    """Find the latest deployment from which on there are enough outcomes, or else the first."""
    counts = zip(reversed(told), accumulate(each.outcomes for each in reversed(told)), strict=True)
    return next((each for each, count in counts if count >= _ENOUGH), told[0]).number


def _advice(status: Status, waiting: int, folder: Path) -> list[Advice]:
    def command(name: str, rest: str = "") -> str:
        return f"torchperf campaign {name} {argument(folder)} {rest}".strip()

    lines, told = [], [each for each in status.deployments if each.observed_risk is not None]
    last = told[-1] if told else None
    if last and last.risk and last.constant_risk is not None and last.risk.lower > last.constant_risk:
        lines.append(
            f"Deployment {last.number} did worse than a constant would have. Do not keep that model."
        )
    if names := list(dict.fromkeys(each.column for each in status.gamed)):
        lines.append(f"Consider verifying {listing(names)}, which people may be misstating.")
    elif status.shows_gaming:
        lines.append("Look into a sample of those who were just accepted, to see what they change.")
    if shifted := listing(status.shifted):
        lines.append(f"Ask whether anything has changed in who applies, or in how {shifted} is recorded.")
    if waiting:
        lines.append(f"{waiting:,} rows have no outcome. If any get one later, tell the campaign.")
    step = Advice("Ask for the next model, and deploy it.", command("ask"))
    if out := next((each for each in status.deployments if each.state == "out"), None):
        text = f"Keep model {out.number} in use for about {out.rows_wanted:,} more rows, then report them."
        step = Advice(text, command("tell", "FILE"))
    elif status.done:
        step = Advice("The plan is complete. Export the recommended model and deploy it.", command("export"))
    return [*map(Advice, lines), step]
