"""Where a campaign stands, for programs and for people."""

import json
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from torchperf.campaigns.record import DeploymentRecord, GamedColumn, Record, Risk, Shift
from torchperf.storage.text import aligned, printable
from torchperf.tables.model import MODEL_FILE

_LEARNED = {"guarantee", "gamed", "shifts", "warnings", "share", "pile_up", "manner"}


class Deployed(BaseModel):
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

    @classmethod
    def of(cls, entry: DeploymentRecord, record: Record, folder: Path) -> "Deployed":
        deployed = cls(
            number=entry.number,
            state="told" if entry.told else "abandoned" if entry.abandoned else "out",
            model=folder / "deployments" / str(entry.number) / MODEL_FILE,
            steps=entry.steps,
            rows_wanted=entry.steps * record.settings.samples_per_step,
        )
        if told := entry.told:
            deployed.rows, deployed.source, deployed.notes = told.rows, told.source, told.notes
            deployed.observed_risk, deployed.risk = told.findings.observed, told.findings.deployed
        return deployed


class Status(BaseModel):
    """`risk` is that of the recommended model. What is learned from rows is empty before the first tell."""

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
    guarantee: str | None = None
    gamed: list[GamedColumn] = []
    shifts: dict[str, Shift] = {}
    share: float | None = None  # of people, those who game
    pile_up: float | None = None
    manner: str | None = None
    cutoff: float = 0.5
    warnings: list[str] = []
    notes: list[str]  # on how the history was read

    @classmethod
    def of(cls, record: Record, folder: Path) -> "Status":
        settings = record.settings
        learned = record.told[-1][1].findings if record.told else None
        return cls(
            target=record.preprocessing["target"],
            horizon=settings.horizon,
            elapsed=record.elapsed,
            done=record.elapsed >= settings.horizon,
            rows=sum(telling.rows for _, telling in record.told),
            max_risk=settings.max_risk,
            max_deployments=settings.max_deployments,
            deployments=[Deployed.of(entry, record, folder) for entry in record.deployments],
            notes=record.notes,
            cutoff=settings.policy.probability,
            risk=learned.recommended if learned else None,
            **(learned.model_dump(include=_LEARNED) if learned else {}),
        )

    def as_json(self) -> str:
        return json.dumps(self.model_dump(mode="json"), indent=2)

    def __str__(self) -> str:
        told = sum(each.state == "told" for each in self.deployments)
        budget = f" of at most {self.max_deployments}" if self.max_deployments else ""
        lines = [
            f"Step {self.elapsed} of {self.horizon}. Told: {told}{budget} deployments, {self.rows:,} rows."
        ]
        if self.deployments:
            header = ("deployment", "state", "steps", "rows", "observed risk", "95% bounds", "from")
            lines += ["", *aligned([header, *map(_line, self.deployments)])]
        if risk := self.risk:
            limit = f"; max_risk is {self.max_risk:g}" if self.max_risk else ""
            lines += [
                "",
                f"Recommended: risk {risk.estimate:.4f} (95% bounds, estimated: {_bounds(risk)}){limit}.",
            ]
            lines += ["", *self._gaming(), *[self.manner or ""] * bool(self.manner)]
        lines += [line for warning in self.warnings for line in ("", f"Warning: {warning}")]
        return "\n".join(map(printable, lines))

    def _gaming(self) -> list[str]:
        if not self.gamed:
            return ["No column can yet be named as gamed." if self.manner else "No gaming has been detected."]
        rows = [
            ("gamed column", f"by {self.target} =", "typical move", "mean in the history", "in the last rows")
        ]
        for each in self.gamed:
            shift = self.shifts[each.column]
            rows.append(
                (each.column, each.by, _figure(each.move, "+"), _figure(shift.history), _figure(shift.latest))
            )
        return aligned(rows)


def _line(deployed: Deployed) -> tuple[str, ...]:
    start = (str(deployed.number), deployed.state, str(deployed.steps))
    if deployed.risk is None:
        return *start, f"{deployed.rows_wanted:,} wanted" * (deployed.state == "out"), "", "", ""
    risk = (f"{deployed.observed_risk:.4f}", _bounds(deployed.risk))
    return *start, f"{deployed.rows:,}", *risk, deployed.source or ""


def _bounds(risk: Risk) -> str:
    return f"{risk.lower:.4f} to {risk.upper:.4f}"


def _figure(value: float, sign: str = "") -> str:
    return format(
        value, sign + (",.0f" if 1000 <= abs(value) < 1e12 else ".3g" if abs(value) < 100 else ".4g")
    )
