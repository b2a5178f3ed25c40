"""What campaign.json holds: the settings, the deployments, and a journal that names every other file."""

from typing import Any, Literal

from pydantic import BaseModel

from torchperf.tables.campaigns.folder.settings import Settings


class Risk(BaseModel):
    """The loss of a model once people have responded to it."""

    estimate: float
    lower: float
    upper: float

    @property
    def bounds(self) -> str:
        return f"{self.lower:.4f} to {self.upper:.4f}"

    def describe(self) -> str:
        return f"{self.estimate:.4f} (95% bounds, estimated: {self.bounds})"

    def signed(self) -> str:
        """Format the estimate and its bounds with their signs, as for a difference between two risks."""
        return f"{self.estimate:+.4f} (95% bounds: {self.lower:+.4f} to {self.upper:+.4f})"


class Change(BaseModel):
    """A model against that of an earlier deployment, on the same people."""

    against: int  # the number of that deployment
    difference: Risk  # its risk less the earlier one's
    decisions: float | None  # the share of the latest rows that it would decide differently

    def describe(self) -> str:
        if not (self.difference.estimate or self.decisions):
            return f"It decides as the model of deployment {self.against} does."
        change = f"Compared with deployment {self.against}, its risk differs by {self.difference.signed()}."
        if self.decisions is None:
            return change
        return f"{change} It decides {self.decisions:.1%} of cases differently."


class Retraining(BaseModel):
    """The recommended model against one that is simply refitted to all the rows."""

    verdict: Literal["as good", "worse", "unknown"]  # of retraining
    difference: Risk | None = None  # our risk less its; None while no response is known, and we only retrain

    def describe(self) -> str:
        if self.difference is None and self.verdict == "unknown":
            return "For now the model is only retrained, since the rows do not yet show how people game."
        if self.difference is None:
            return "Plain retraining would do as well: no response to the model has been found."
        verdict = {
            "as good": "would do about as well",
            "worse": "would do worse",
            "unknown": "may do as well",
        }
        change = f"This model's risk differs from a retrained one's by {self.difference.signed()}"
        return f"Plain retraining {verdict[self.verdict]}. {change}."


class GamedColumn(BaseModel):
    """One column that is being gamed, by the rows of one class."""

    column: str
    by: str  # or "any", where labels are not told apart
    move: float  # typical of such rows that move under the last model, in the column's own units
    mobility: float  # in standardised units, as is its interval
    low: float
    high: float


class Shift(BaseModel):
    """The mean of a numeric column, in its own units."""

    history: float
    latest: float


class Observed(BaseModel):
    """A deployment as its own rows show it. All but the share `accepted` needs outcomes."""

    outcomes: int
    accepted: float | None = None
    loss: float | None = None  # the mean over the rows with an outcome
    risk: Risk | None = None  # over all its rows
    auc: float | None = None
    constant: float | None = None  # the loss of the best model that ignores the features


class Bands(BaseModel):
    """A report's `Scores`: the share of the history and of the last rows in each band of the score."""

    edges: tuple[float, ...]
    before: tuple[float, ...]
    after: tuple[float, ...]
    accepted: int


class Conclusions(BaseModel):
    """What a learner has concluded, as the status also gives it."""

    change: Change | None = None  # that the recommended model would bring
    retraining: Retraining | None = None
    guarantee: str | None = None
    gamed: list[GamedColumn] = []
    shifts: dict[str, Shift] = {}
    share: float | None = None  # of people, those who game
    evidence: list[str] = []  # of gaming, that needs no response model
    shows_gaming: bool = False  # whether that is enough
    pile_up: float | None = None
    manner: str | None = None
    shifted: list[str] = []
    label_share: Shift | None = None  # of the last class, if it has changed with time
    warnings: list[str] = []


class Learned(Conclusions):
    """What was known once the learner had learned."""

    recommended: Risk
    metrics: dict[str, float]
    scores: Bands | None = None
    wants: Literal["low", "high"] | None = None  # if the rows have overruled the settings


class Telling(BaseModel):
    """A step that can be undone: `rows`, late `outcomes`, the `end` of a hold, or a `confirm`."""

    kind: Literal["rows", "outcomes", "end", "confirm"] = "rows"
    deployment: int | None = None  # that was awaiting rows
    steps: int = 0
    source: str = ""
    rows: int = 0
    notes: list[str] = []
    time: float
    revision: int
    batch: str | None = None  # the file of its rows, or of its outcomes
    ids: str | None = None  # the file of their IDs
    groups: str | None = None  # the file of their groups
    state: str  # the file of the learner that had been told them
    observed: dict[int, Observed] = {}  # for each deployment that it adds to
    findings: Learned | None = None  # if the learner learned, which ends the hold
    breach: str | None = None
    accident: str | None = None  # why it was set aside


class DeploymentRecord(BaseModel):
    number: int
    steps: int  # that were asked for
    state: str  # the file of the learner that asked for it
    after: int  # the length of the journal at that time
    expected: Risk | None = None
    change: Change | None = None
    abandoned: bool = False


class Record(BaseModel):
    settings: Settings
    preprocessing: dict[str, Any]
    notes: list[str]
    time: float
    history: str  # the file of its rows
    start: str  # the file of the learner that had seen only those
    incumbent: str | None = None  # the file of the model that they had responded to
    log: str | None = None  # the file of the models that came after them, with their rows
    logs_show_gaming: bool = False
    network: str | None = None  # the file of all weights and buffers, where θ is not the whole network
    groups: str | None = None  # the file of the history's groups
    supported_norm: float | None = None  # that cross-validation on the history found
    wants_stated: bool = True
    revision: int = 0  # counts the tellings, undone ones too
    deployments: list[DeploymentRecord] = []
    journal: list[Telling] = []
    undone: list[Telling] = []

    def batches(self, number: int | None = None) -> list[Telling]:
        """List the journal's batches of rows, for one deployment or for all."""
        return [each for each in self.journal if each.kind == "rows" and number in (None, each.deployment)]

    def is_set_aside(self, entry: Telling) -> bool:
        """Tell whether an entry looked like an accident, and the next step did not confirm it."""
        later = (each.kind for each in self.journal if each.revision > entry.revision)
        return entry.accident is not None and next(later, None) != "confirm"

    def has_ended(self, entry: DeploymentRecord) -> bool:
        return any(each.findings and each.deployment == entry.number for each in self.journal)

    @property
    def out(self) -> DeploymentRecord | None:
        """The deployment that awaits rows."""
        return next((each for each in self.deployments if not (each.abandoned or self.has_ended(each))), None)

    @property
    def elapsed(self) -> int:
        return sum(each.steps for each in self.journal)

    @property
    def findings(self) -> Learned | None:
        return next((each.findings for each in reversed(self.journal) if each.findings), None)

    @property
    def wants(self) -> Literal["low", "high"]:
        return (self.findings and self.findings.wants) or self.settings.wants

    @property
    def state(self) -> str:
        """The file of the learner as it is now."""
        if (out := self.out) and out.after == len(self.journal):
            return out.state
        return self.journal[-1].state if self.journal else self.start

    @property
    def files(self) -> list[str]:
        """The stored files that the next step may need."""
        told = (name for each in self.journal for name in (each.batch, each.ids, each.groups))
        states = (self.start, self.state, *(each.state for each in self.deployments if not each.abandoned))
        return [
            name
            for name in (self.history, self.incumbent, self.log, self.network, self.groups, *told, *states)
            if name
        ]
