"""What a user says when starting a campaign."""

from math import inf
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from torchperf.tables.features.policy import Policy
from torchperf.tables.features.roles import Roles

_Count = Annotated[int, Field(ge=1)]
_Positive = Annotated[float, Field(gt=0)]


class Settings(BaseModel):
    """The flags of `campaign init`, and the keys of its config."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    format: Literal[1] = 1
    target: str
    positive: str | list[str] | None = None
    pending: list[str] = []
    categorical: list[str] = []
    numeric: list[str] = []
    ignore: list[str] = []
    na: list[str] = []
    code: list[str] = []
    group: list[str] = []
    movable: list[str] = []  # none: every column
    ranges: dict[str, tuple[float | None, float | None]] = {}
    rises: list[str] = []
    falls: list[str] = []
    wants: Literal["low", "high"] = "low"
    # Those of the next four that are not given are chosen on held-out rows.
    numbers: Literal["plain", "steps"] = "plain"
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
    partial_labels: bool = False
    id: str | None = None
    accept_at_random: Annotated[float, Field(gt=0, le=1)] | None = None
    incumbent: str | None = None  # a column of scores, or a model's file
    start: str | None = None  # the same
    score: str | None = None  # where the data are logs, the column of their scores
    version: str | None = None
    date: str | None = None
    model: str | None = None  # the name of a network of the user's own

    @field_validator("ranges", mode="before")
    @classmethod
    def _open_ends(cls, ranges: Any) -> Any:
        """Store infinite ends of ranges as None: TOML has inf but no None, and JSON the reverse."""
        try:
            return {
                name: [None if end in (-inf, inf) else end for end in ends] for name, ends in ranges.items()
            }
        except (AttributeError, TypeError):
            return ranges

    @field_validator("pending", "code", "group", mode="before")
    @classmethod
    def _one_or_more(cls, names: Any) -> Any:
        return [names] if isinstance(names, str | int | float) else names

    @property
    def keeps_unlabelled(self) -> bool:
        return self.partial_labels or self.id is not None

    @property
    def policy(self) -> Policy:
        return Policy(self.cutoff, self.false_positive_cost, self.false_negative_cost)

    @property
    def roles(self) -> dict[str, Any]:
        return self.model_dump(include=set(Roles.__dataclass_fields__) - {"wants"})
