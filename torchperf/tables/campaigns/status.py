"""Where a campaign stands, for programs and for people."""

import json
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from torchperf.storage.files import MODEL_FILE
from torchperf.storage.text import figure
from torchperf.tables.campaigns.folder.record import (
    Change,
    Conclusions,
    DeploymentRecord,
    Observed,
    Record,
    Retraining,
    Risk,
    Telling,
)
from torchperf.tables.features.policy import task_of
from torchperf.tables.findings import Findings, Gamed, Grid, Section, gaming_section, gaming_summary

_OF_THE_ROWS = ("accepted", "observed risk", "95% bounds", "risk of a constant", "AUC")
_HEADER = ("deployment", "state", "steps", "rows", "outcomes", *_OF_THE_ROWS, "from")


def set_aside(cause: str) -> str:
    return (
        f"stored but set aside, so nothing is learned from it: {cause}. If it is wrong, `undo`, and "
        "tell the right one. If it is right, `confirm`"
    )


class Step(BaseModel):
    """Describe one step of a campaign: its `kind`, its `source` and number of `rows`, and any `notes`."""

    kind: Literal["rows", "outcomes", "end", "confirm"]
    source: str
    rows: int
    notes: list[str]

    @classmethod
    def of(cls, entry: Telling) -> "Step":
        return cls(kind=entry.kind, source=entry.source, rows=entry.rows, notes=entry.notes)


class Deployed(BaseModel):
    """Describe one deployment of a campaign. Each risk has an `estimate`, and 95% bounds `lower` and `upper`.

    Attributes:
        number: counted from 1.
        state: "out" while it is deployed, then "told" or "abandoned".
        model: the file to deploy.
        steps: those that it has left while it is deployed, and then those that it took.
        rows_wanted: how many rows to collect.
        expected: its risk as it was forecast, with the `change` from the model before it.
        breach: how its rows contradicted that, if they did.
        rows: how many were told. Beside it are the number of `outcomes`, the last `source` and any `notes`.
        risk: over all its own rows, as is the share `accepted`.
        observed_risk: over those with outcomes, as are the `auc` and the best constant's `constant_risk`.
    """

    number: int
    state: Literal["out", "told", "abandoned"]
    model: Path
    steps: int
    rows_wanted: int
    rows: int = 0
    source: str | None = None
    observed_risk: float | None = None
    risk: Risk | None = None
    notes: list[str] = []
    expected: Risk | None = None
    outcomes: int = 0
    accepted: float | None = None
    auc: float | None = None
    constant_risk: float | None = None
    breach: str | None = None
    change: Change | None = None

    @classmethod
    def of(cls, entry: DeploymentRecord, record: Record, folder: Path) -> "Deployed":
        told, ended, number = record.batches(entry.number), record.has_ended(entry), entry.number
        taken = sum(each.steps for each in told)
        steps = taken if ended else entry.steps - taken
        seen = Observed(outcomes=0)
        for each in record.journal:
            seen = each.observed.get(number, seen)
        breaches = [each.breach for each in record.journal if each.breach and each.deployment == number]
        return cls(
            number=number,
            state="told" if ended else "abandoned" if entry.abandoned else "out",
            model=folder / "deployments" / str(number) / MODEL_FILE,
            steps=steps,
            rows_wanted=steps * record.settings.samples_per_step,
            rows=sum(each.rows for each in told),
            source=told[-1].source if told else None,
            observed_risk=seen.loss,
            notes=told[-1].notes if told else [],
            expected=entry.expected,
            change=entry.change,
            constant_risk=seen.constant,
            breach=breaches[-1] if breaches else None,
            **seen.model_dump(include={"risk", "outcomes", "accepted", "auc"}),
        )


class Status(Conclusions):
    """Describe a campaign, as `campaign status` does. What is learned from rows is empty before a tell.

    Attributes:
        format: the JSON's version. The settings `target`, `horizon`, `max_risk`, `max_deployments` and
            `cutoff` follow it.
        elapsed: the steps used, and `done` whether they are all.
        deployments: each of them, with `rows` told in all.
        risk: the recommended model's. `risk_name` says what it measures, and `guarantee` what it rests on.
        change: that model `against` the last deployment learned from: the `difference` in risk on the same
            people, and the share of `decisions` that would change.
        retraining: its `difference` to a plain refit, and a `verdict` on that: "as good" if under 1% of the
            risk is gained, "worse" if the bounds show more, or else "unknown".
        gamed: each `column` that is gamed, `by` which class, the typical `move` in its own units, and the
            standardised `mobility` from `low` to `high`.
        wants: the class or the direction that people are taken to want.
        share: of people, those who game. `manner` says how, and `pile_up` is as in a `Report`.
        evidence: the signs that need no response model, and `shows_gaming` whether they are enough.
        shifted: the columns that have changed, but are not shown to be gamed.
        shifts: the columns' means in the `history` and in the `latest` rows.
        label_share: the same for the share of `last_class`, if it has drifted.
        warnings: what needs attention. `notes` say how the history was read.
        last: the step that `undo` would take back.
    """

    format: Literal[1] = 1
    target: str
    horizon: int
    elapsed: int
    done: bool
    rows: int
    max_risk: float | None
    max_deployments: int | None
    deployments: list[Deployed]
    risk: Risk | None = None
    cutoff: float = 0.5
    wants: str
    last_class: str = "label 1"
    risk_name: str = "Brier loss"
    last: Step | None = None
    notes: list[str]

    @classmethod
    def of(cls, record: Record, folder: Path) -> "Status":
        settings, learned, classes = record.settings, record.findings, record.preprocessing["classes"]
        found = learned.model_dump(include={*Conclusions.model_fields}) if learned else {"warnings": []}
        found["warnings"] += [each.breach for each in record.journal[-1:] if each.breach]
        found["warnings"] += [
            f"What was told last, from {each.source}, is {set_aside(each.accident)}."
            if each is record.journal[-1]
            else f"What was told from {each.source} was set aside: {each.accident}."
            for each in record.journal
            if each.accident and record.is_set_aside(each)
        ]
        if record.logs_show_gaming and not found.get("shows_gaming"):
            found.update(
                shows_gaming=True, evidence=["The logs that this campaign started from show gaming."]
            )
        if found.get("shows_gaming") and found.get("retraining") and not found["retraining"]["difference"]:
            found["retraining"] = Retraining(verdict="unknown")
        return cls(
            target=record.preprocessing["target"],
            elapsed=record.elapsed,
            done=record.elapsed >= settings.horizon,
            rows=sum(each.rows for each in record.batches()),
            deployments=[Deployed.of(entry, record, folder) for entry in record.deployments],
            notes=record.notes,
            cutoff=settings.policy.probability,
            risk=learned.recommended if learned else None,
            wants=_wanted(classes, record.wants),
            last_class=repr(classes[-1]) if len(classes) > 2 else "label 1",
            risk_name=settings.policy.risk_name(task_of(classes)),
            last=Step.of(record.journal[-1]) if record.journal else None,
            **settings.model_dump(include={"horizon", "max_risk", "max_deployments"}),
            **found,
        )

    @property
    def table(self) -> list[tuple[str, ...]]:
        """Tabulate the deployments. Only two classes have an AUC or an accepted share."""
        columns = zip(_HEADER, *map(_line, self.deployments), strict=True)
        return [
            *zip(*(own for own in columns if any(own[1:]) or own[0] not in ("accepted", "AUC")), strict=True)
        ]

    @property
    def moves(self) -> list[Gamed]:
        return [Gamed(each.column, each.by, each.move, each.mobility) for each in self.gamed]

    @property
    def findings(self) -> Findings:
        """Give what the printed status and the campaign's page both say."""
        told = sum(each.state == "told" for each in self.deployments)
        budget = f" of at most {self.max_deployments}" if self.max_deployments else ""
        noun = "deployment" if (self.max_deployments or told) == 1 else "deployments"
        summary = [
            f"Step {self.elapsed} of {self.horizon}. So far: {told}{budget} {noun}, {self.rows:,} rows."
        ]
        sections = [Section("risk", "Deployments", [Grid(self.table) if self.deployments else None])]
        if risk := self.risk:
            limit = f" The limit is {self.max_risk:g}." if self.max_risk else ""
            summary += [
                *self._trend(),
                "Once people respond to it, the recommended model should have a risk of "
                f"{risk.describe()}.{limit}",
                *(each.describe() for each in (self.change, self.retraining) if each),
            ]
        if self.risk or self.shows_gaming:
            summary += gaming_summary([each.column for each in self.gamed], self.shows_gaming, self.shifted)
            conduct = (self.manner or "").partition(" Pile-up")[0]
            sections.append(gaming_section(self.moves, self.target, *self._shifts(), *self.evidence, conduct))
        return Findings("Campaign", "", summary, sections, warnings=self.warnings)

    def as_json(self) -> str:
        """Give the status as the text that `--json` prints."""
        return json.dumps({"format": self.format} | self.model_dump(mode="json"), indent=2)

    def __str__(self) -> str:
        return str(self.findings)

    def _trend(self) -> list[str]:
        measured = [(each.number, each.risk) for each in self.deployments if each.risk]
        if len(measured) < 2:
            return []
        (_, first), (number, last) = measured[0], measured[-1]
        is_clear = last.upper < first.lower or last.lower > first.upper
        return [
            f"The risk ({self.risk_name}) has gone from {first.estimate:.4f} under the first model to "
            f"{last.estimate:.4f} under deployment {number}{'' if is_clear else ', which could be chance'}."
        ]

    def _shifts(self) -> list[Grid | str]:
        """Tabulate the changed columns' means. One has none if the last rows have no amount in it."""
        kinds = {each.column: "gamed" for each in self.gamed} | dict.fromkeys(self.shifted, "shifted")
        rows = [("column", "finding", "mean in the history", "in the last rows")]
        for name, kind in kinds.items():
            if means := self.shifts.get(name):
                rows.append((name, kind, figure(means.history), figure(means.latest)))
        blocks: list[Grid | str] = [Grid(rows)] if len(rows) > 1 else []
        if share := self.label_share:
            blocks.append(
                f"The share of {self.last_class} has gone from {share.history:.1%} to {share.latest:.1%}."
            )
        return blocks


def _wanted(classes: list[str], wants: str) -> str:
    if len(classes) > 2:
        return classes[-1] if wants == "high" else f"not {classes[-1]}"
    return classes[wants == "high"] if classes else wants


def _line(each: Deployed) -> tuple[str, ...]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    is_out = each.state == "out"
    return (
        str(each.number),
        each.state,
        f"{each.steps} left" if is_out else str(each.steps),
        f"{each.rows:,}" if each.rows else f"{each.rows_wanted:,} wanted" if is_out else "",
        f"{each.outcomes:,}" if each.rows else "",
        shown(each.accepted, ".0%"),
        shown(each.observed_risk, ".4f"),
        each.risk.bounds if each.risk else "",
        shown(each.constant_risk, ".4f"),
        shown(each.auc, ".3f"),
        each.source or "",
    )
