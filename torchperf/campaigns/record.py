"""What campaign.json holds: the settings, and a journal of deployments that names every other file."""

from math import inf
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from torchperf.responses.report import Scores
from torchperf.tables.policy import Policy
from torchperf.tables.survey import Roles

_Count = Annotated[int, Field(ge=1)]
_Positive = Annotated[float, Field(gt=0)]


class Settings(BaseModel):
    """The flags of `campaign init`, and the keys of its config."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    format: Literal[1] = 1
    target: str
    positive: str | None = None
    categorical: list[str] = []
    numeric: list[str] = []
    ignore: list[str] = []
    na: list[str] = []
    movable: list[str] = []  # none: every column
    ranges: dict[str, tuple[float | None, float | None]] = {}
    rises: list[str] = []
    falls: list[str] = []
    wants: Literal["low", "high"] = "low"
    hidden: list[_Count] = [16]
    activation: Literal["tanh", "relu", "softplus", "gelu", "silu"] = "tanh"
    radius: _Positive = 4.0
    horizon: _Count = 52
    samples_per_step: _Count = 256
    max_risk: _Positive | None = None
    max_deployments: _Count | None = None
    switch_cost: Annotated[float, Field(ge=0)] = 0.0
    effort: _Positive = 1.0
    seed: Annotated[int, Field(ge=0)] = 0
    cutoff: Annotated[float, Field(gt=0, lt=1)] | None = None
    false_positive_cost: _Positive | None = None
    false_negative_cost: _Positive | None = None

    @field_validator("ranges", mode="before")
    @classmethod
    def _open_ends(cls, ranges: Any) -> Any:
        """TOML has inf, but no None; JSON has None, but no inf."""
        try:
            return {
                name: [None if end in (-inf, inf) else end for end in ends] for name, ends in ranges.items()
            }
        except (AttributeError, TypeError):
            return ranges

    @property
    def policy(self) -> Policy:
        return Policy(self.cutoff, self.false_positive_cost, self.false_negative_cost)

    @property
    def roles(self) -> dict[str, Any]:
        return self.model_dump(include=set(Roles.__dataclass_fields__))


class Risk(BaseModel):
    """The loss of a model once people have responded to it."""

    estimate: float
    lower: float
    upper: float


class GamedColumn(BaseModel):
    """One column that is being gamed, by the rows of one class."""

    column: str
    by: str
    move: float  # typical of such rows that move under the last model, in the column's own units
    mobility: float  # in standardised units, as is its interval
    low: float
    high: float


class Shift(BaseModel):
    """The mean of a numeric column, in its own units."""

    history: float
    latest: float


class Findings(BaseModel):
    """What was known once a deployment had been told."""

    observed: float  # the mean loss on its rows
    deployed: Risk
    recommended: Risk
    guarantee: str
    gamed: list[GamedColumn]
    shifts: dict[str, Shift]
    warnings: list[str]
    metrics: dict[str, float]
    share: float | None = None  # of people, those who game
    pile_up: float | None = None
    manner: str | None = None
    scores: Scores | None = None


class Telling(BaseModel):
    source: str
    rows: int
    notes: list[str]
    time: float
    revision: int
    batch: str  # the file of its rows
    state: str  # the file of the learner that had been told them
    findings: Findings


class DeploymentRecord(BaseModel):
    """A deployment."""

    number: int
    steps: int
    state: str  # the file of the learner that asked for it
    told: Telling | None = None
    abandoned: bool = False
    undone: list[Telling] = []


class Record(BaseModel):
    settings: Settings
    preprocessing: dict[str, Any]
    notes: list[str]
    time: float
    history: str  # the file of its rows
    start: str  # the file of the learner that had seen only those
    revision: int = 0  # counts the tells, undone ones too
    deployments: list[DeploymentRecord] = []

    @property
    def told(self) -> list[tuple[DeploymentRecord, Telling]]:
        return [(entry, entry.told) for entry in self.deployments if entry.told]

    @property
    def out(self) -> DeploymentRecord | None:
        """The deployment that awaits its rows."""
        return next((entry for entry in self.deployments if not (entry.told or entry.abandoned)), None)

    @property
    def elapsed(self) -> int:
        return sum(entry.steps for entry, _ in self.told)

    @property
    def settled(self) -> str:
        """The file of the learner as of the last tell."""
        return self.told[-1][1].state if self.told else self.start

    @property
    def files(self) -> list[str]:
        """Those that the next step may need."""
        batches = [telling.batch for _, telling in self.told]
        return [self.history, *batches, self.settled, *([self.out.state] if self.out else [])]
