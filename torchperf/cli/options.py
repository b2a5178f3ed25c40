"""The flags that several commands share."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from torchperf.errors import InputError

Names = list[str] | None
ActivationName = Literal["tanh", "relu", "softplus", "gelu", "silu"]

File = Annotated[
    Path, Argument(metavar="FILE", help="A table: CSV, Excel, Parquet, JSON Lines, ARFF, Stata, SAS or SPSS.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, for programs.")]

# How a file is read. What is not given is recognised.
Encoding = Annotated[str | None, Option(metavar="NAME", help="Of a text file, such as cp1250.")]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="Between cells: one character, tab or space.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: point or comma.")]
HeaderRow = Annotated[
    int | None, Option(metavar="N", help="The row with the columns' names, from 1; 0 if there is none.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook, or the file in a zip.")]
Na = Annotated[
    Names,
    Option(metavar="TEXT", help="Another spelling of a gap, or COL=TEXT for one column. May be repeated."),
]

# What its columns are.
Target = Annotated[str, Option(metavar="COL", help="The column to predict: classes, or a number.")]
Positive = Annotated[
    Names,
    Option(
        metavar="CLASSES", help="The class or classes of label 1. By default yes, true or 1; else the rarer."
    ),
]
Pending = Annotated[Names, Option(metavar="CLASSES", help="Values of the target that mean no outcome yet.")]
Code = Annotated[
    Names, Option(metavar="VALUE", help="A special code among numbers, such as 97 or COL=0. May be repeated.")
]
Group = Annotated[
    Names, Option(metavar="COLS", help="Columns to compare people by in the report. Never features.")
]
Date = Annotated[
    str | None, Option(metavar="COL", help="When each row of the logs came: a date, or a number.")
]
Version = Annotated[str | None, Option(metavar="COL", help="Which version of the model scored each row.")]
Wants = Annotated[
    str | None,
    Option(
        metavar="CLASS|low|high",
        help="The prediction that people want, or the score. By default as the names say, else low.",
    ),
]
Categorical = Annotated[Names, Option(metavar="COLS", help="Columns to read as categories, even if numbers.")]
Numeric = Annotated[
    Names,
    Option(
        metavar="COLS", help="Columns to read as numbers, even if they have units, or look like IDs or codes."
    ),
]
Ignore = Annotated[Names, Option(metavar="COLS", help="Columns to leave out.")]

# The network. What is not given is chosen on held-out rows.
Hidden = Annotated[
    str | None, Option(metavar="WIDTHS", help="The hidden layers, such as 64,64; none is linear.")
]
Activation = Annotated[ActivationName | None, Option(help="Between the layers.")]
Radius = Annotated[float | None, Option(help="The largest norm of the weights.")]
Numbers = Annotated[
    Literal["plain", "steps"] | None, Option(help="Whether each number is first cut into soft steps.")
]
Model = Annotated[
    str | None,
    Option("--model", metavar="MODULE:CLASS", help="A network of your own, to import."),
]

# How a probability becomes a decision.
Cutoff = Annotated[
    float | None,
    Option(
        metavar="P",
        help="Label 1 is predicted above this probability. By default 0.5, or as the costs imply.",
    ),
]
FalsePositiveCost = Annotated[
    float | None,
    Option(metavar="C", help="Of predicting label 1 wrongly. With a cost, the model is trained to decide."),
]
FalseNegativeCost = Annotated[float | None, Option(metavar="C", help="Of missing a label 1.")]


def columns(flags: Names, known: Collection[str]) -> list[str]:
    """A flag may be repeated or hold a list. A column whose own name has a comma is not split."""
    whole = {name.lower() for name in known}
    names = (name for flag in flags or () for name in ([flag] if flag.lower() in whole else flag.split(",")))
    return [name.strip() for name in names if name.strip()]


def roles(known: Collection[str], **flags: Names) -> dict[str, Any]:
    return {role: columns(flag, known) for role, flag in flags.items()}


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
