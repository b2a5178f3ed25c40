"""The flags that several commands share."""

from collections.abc import Callable, Collection
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from torchperf.errors import InputError
from torchperf.tables.io.reading import Reading

if TYPE_CHECKING:
    from torchperf.tables.io.table import Table

Names = list[str] | None
ActivationName = Literal["tanh", "relu", "softplus", "gelu", "silu"]

File = Annotated[
    Path, Argument(metavar="FILE", help="A table: CSV, Excel, Parquet, JSON Lines, ARFF, Stata, SAS or SPSS.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, for programs.")]

Target = Annotated[str, Option(metavar="COL", help="The column to predict: classes, or a number.")]
Group = Annotated[
    Names, Option(metavar="COLS", help="Columns to compare people by in the report. Never features.")
]
Model = Annotated[
    str | None, Option("--model", metavar="MODULE:CLASS", help="A network of your own, to import.")
]


def flag(kind: Any, help: str, metavar: str | None = None) -> Any:
    """Describe a flag that may be left out."""
    return Annotated[kind | None, Option(metavar=metavar, help=help)]


# How a file is read. What is not given is recognised.
READING = {
    "encoding": flag(str, "Of a text file, such as cp1250.", "NAME"),
    "delimiter": flag(str, "Between cells: one character, tab or space.", "CHAR"),
    "decimal": flag(str, "The decimal mark: point or comma.", "MARK"),
    "header_row": flag(int, "The row with the columns' names, from 1; 0 if there is none.", "N"),
    "sheet": flag(str, "The sheet of a workbook, or the file in a zip.", "NAME"),
}
GAPS = {
    "na": flag(list[str], "Another spelling of a gap, or COL=TEXT for one column. May be repeated.", "TEXT")
}
ROLES = GAPS | {
    "positive": flag(
        list[str], "The class or classes of label 1. By default yes, true or 1; else the rarer.", "CLASSES"
    ),
    "pending": flag(list[str], "Values of the target that mean no outcome yet.", "CLASSES"),
    "code": flag(list[str], "A special code among numbers, such as 97 or COL=0. May be repeated.", "VALUE"),
    "categorical": flag(list[str], "Columns to read as categories, even if numbers.", "COLS"),
    "numeric": flag(
        list[str], "Columns to read as numbers, even if they have units, or look like IDs or codes.", "COLS"
    ),
    "ignore": flag(list[str], "Columns to leave out.", "COLS"),
}
LOGS = {
    "date": flag(str, "When each row of the logs came: a date, or a number.", "COL"),
    "version": flag(str, "Which version of the model scored each row.", "COL"),
}
LAYERS = {
    "hidden": flag(str, "The hidden layers, such as 64,64; none is linear.", "WIDTHS"),
    "activation": flag(ActivationName, "Between the layers."),
    "radius": flag(float, "The largest norm of the weights."),
}
NETWORK = LAYERS | {
    "numbers": flag(
        Literal["plain", "steps"],
        "Whether each number is first cut into soft steps. By default plain with --hidden or --radius.",
    ),
}
COSTS = {
    "false_positive_cost": flag(
        float, "Of predicting label 1 wrongly. Training then minimises the cost.", "C"
    ),
    "false_negative_cost": flag(float, "Of missing a label 1.", "C"),
}
DECISIONS = COSTS | {
    "cutoff": flag(float, "Label 1 is predicted above this. By default 0.5, or as the costs imply.", "P"),
    "wants": flag(
        str,
        "The prediction or score that people want. By default as the names say, else low.",
        "CLASS|low|high",
    ),
    "group": Group,
}
_LISTS_OF_COLUMNS = ("categorical", "numeric", "ignore", "group", "movable", "rises", "falls")


def taking(*groups: dict[str, Any], **defaults: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these groups of flags, which come as keywords if they are set or have `defaults`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        shared = {name: kind for group in groups for name, kind in group.items()}

        @wraps(command)
        def call(**flags: Any) -> None:
            command(**{name: own for name, own in flags.items() if own is not None or name not in shared})

        *own, _ = signature(command).parameters.values()
        more = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
            for name, kind in shared.items()
        ]
        vars(call)["__signature__"] = Signature([*own, *more])
        call.__annotations__ = {each.name: each.annotation for each in (*own, *more)}
        return call

    return decorate


def read(file: Path, column: str | None, flags: dict[str, Any]) -> "Table":
    """Read a table by the `READING` flags, which are removed. Other flags' lists of columns are split."""
    from torchperf.tables.io.reader import read_table

    table = read_table(file, Reading.taken_from(flags), column=column)
    flags |= {name: columns(flags[name], table.names) for name in _LISTS_OF_COLUMNS if name in flags}
    flags |= {"hidden": widths(flags["hidden"])} if "hidden" in flags else {}
    return table


def columns(flags: Names, known: Collection[str]) -> list[str]:
    """Split a repeated or comma-separated flag into names. A known column's name with a comma stays whole."""
    whole = {name.lower() for name in known}
    names = (name for flag in flags or () for name in ([flag] if flag.lower() in whole else flag.split(",")))
    return [name.strip() for name in names if name.strip()]


def ranges(flags: list[str]) -> dict[str, tuple[float | None, float | None]]:
    found = {}
    for flag in flags:
        name, _, ends = flag.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--range takes COL=LOW:HIGH, such as age=18:99 or debt=0:, not {flag!r}.")
        found[name.strip()] = (low, high)
    return found


def widths(hidden: str) -> tuple[int, ...]:
    parts = [] if hidden.strip().lower() in ("", "none") else [part.strip() for part in hidden.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise InputError(f"--hidden takes layer widths such as 16 or 64,64, or none; not {hidden!r}.")
    return tuple(map(int, parts))
