"""`inspect`, `predict` and `export`."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.output import say, write_data
from torchperf.errors import InputError
from torchperf.storage.files import write_whole, writing
from torchperf.storage.text import aligned
from torchperf.tables.features.policy import Policy

StoredModel = Annotated[Path, Argument(metavar="MODEL", help="A model's file, or the folder that holds it.")]


@options.taking(options.ROLES, options.READING)
def inspect(
    file: options.File,
    target: Annotated[str | None, Option(metavar="COL", help="The column to predict.")] = None,
    as_json: options.Json = False,
    **flags: Any,
) -> None:
    """Show how a table is read."""
    from torchperf.tables.features.roles import Roles
    from torchperf.tables.features.survey import survey

    table = options.read(file, target, flags)
    found = survey(table, target, Roles(**flags))
    notes = [*table.notes, *found.notes]
    if as_json:
        return print(json.dumps({"rows": len(table), "columns": found.described, "notes": notes}, indent=2))
    rows = [
        (name, own["kind"], f"{own['missing']:,}", "" if own["mean"] is None else f"{own['mean']:.6g}")
        for name, own in found.described.items()
    ]
    say(f"{len(table):,} rows", "", *aligned([("column", "kind", "missing", "mean"), *rows]), "", *notes)


@options.taking(options.GAPS, options.READING)
def predict(
    model: StoredModel,
    file: options.File,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new CSV file, in place of standard output.")
    ] = None,
    keep: Annotated[
        options.Names, Option(metavar="COLS", help="Columns to copy beside the scores. By default the IDs.")
    ] = None,
    cutoff: Annotated[float | None, Option(metavar="P", help="In place of the model's own.")] = None,
    own: options.Model = None,
    **flags: Any,
) -> None:
    """Score a table. Each row gets its probabilities and a class, or a predicted number."""
    from torchperf.tables.models.model import load_model
    from torchperf.tables.models.predictions import cutoff_notes, predictions_csv

    if out and out.exists():
        raise InputError(f"{out} exists, and is left as it is. Choose another --out.")
    scorer = load_model(model, model=own)
    Policy(cutoff).check(scorer.preprocessing.outcome.task)
    scorer = scorer if cutoff is None else replace(scorer, cutoff=cutoff)
    rules = scorer.preprocessing.missing_too(flags.pop("na", ()))
    table = options.read(file, rules.columns[0].name, flags)
    x, notes = rules.encode_noting(table)
    predictions = scorer.predictions(x)
    notes += cutoff_notes(predictions, scorer) if cutoff is None else []
    text = predictions_csv(table, predictions, scorer, options.columns(keep, table.names))
    say(*notes, *rules.new_codes(table), file=sys.stderr)
    if out is None:
        return write_data(text)
    with writing(out):
        write_whole(out, text.encode())
    what = (
        f"probability of {rules.classes[1]!r}"
        if len(rules.classes) == 2
        else f"predictions of {rules.target}"
    )
    say(f"Wrote the {what} for {len(table):,} rows to {out}")


def export(
    model: StoredModel,
    out: Annotated[Path, Option(metavar="PATH", help="An .onnx file, a .safetensors file or a folder.")],
    own: options.Model = None,
) -> None:
    """Write a model as ONNX with its preprocessing inside, or beside code that runs it in plain PyTorch."""
    from torchperf.tables.models.model import load_model

    say(f"Wrote {load_model(model, model=own).export(out)}")
