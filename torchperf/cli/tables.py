"""`inspect` and `predict`."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.output import say
from torchperf.errors import InputError, probability
from torchperf.storage.files import write_whole, writing
from torchperf.storage.text import aligned
from torchperf.tables.reading import Reading


def inspect(
    file: options.File,
    target: Annotated[str | None, Option(metavar="COL", help="The column to predict.")] = None,
    as_json: options.Json = False,
    positive: options.Positive = None,
    categorical: options.Categorical = None,
    numeric: options.Numeric = None,
    ignore: options.Ignore = None,
    na: options.Na = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
) -> None:
    """Show how a table is read."""
    from torchperf.tables.reader import read_table
    from torchperf.tables.survey import Roles, survey

    table = read_table(file, Reading(encoding, delimiter, decimal, header_row, sheet), column=target)
    named = options.roles(table.names, categorical=categorical, numeric=numeric, ignore=ignore)
    found = survey(table, target, Roles(positive, na=na or (), **named))
    notes = [*table.notes, *found.notes]
    if as_json:
        return print(json.dumps({"rows": len(table), "columns": found.described, "notes": notes}, indent=2))
    rows = [
        (name, own["kind"], f"{own['missing']:,}", "" if own["mean"] is None else f"{own['mean']:.6g}")
        for name, own in found.described.items()
    ]
    say(f"{len(table):,} rows", "", *aligned([("column", "kind", "missing", "mean"), *rows]), "", *notes)


def predict(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model's file, or the folder that holds it.")],
    file: options.File,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new CSV file, in place of standard output.")
    ] = None,
    keep: Annotated[
        options.Names, Option(metavar="COLS", help="Columns to copy beside the scores. By default the IDs.")
    ] = None,
    cutoff: Annotated[float | None, Option(metavar="P", help="In place of the model's own.")] = None,
    own: options.Model = None,
    na: options.Na = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
) -> None:
    """Score a table. Each row gets the probability of label 1 and the class that the cutoff gives."""
    from torchperf.tables.model import load_model
    from torchperf.tables.predictions import predictions_csv

    if out and out.exists():
        raise InputError(f"{out} exists, and is left as it is. Choose another --out.")
    scorer = load_model(model, model=own)
    scorer = scorer if cutoff is None else replace(scorer, cutoff=probability("--cutoff", cutoff))
    table = scorer.read(file, Reading(encoding, delimiter, decimal, header_row, sheet))
    x, notes = scorer.preprocessing.missing_too(na or ()).encode_noting(table)
    text = predictions_csv(table, scorer.probabilities(x), scorer, options.columns(keep, table.names))
    say(*notes, file=sys.stderr)
    if out is None:
        return print(text, end="")
    with writing(out):
        write_whole(out, text.encode())
    say(f"Wrote the probability of {scorer.classes[1]!r} for {len(table):,} rows to {out}")
