"""`torchperf campaign`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.output import argument, say
from torchperf.errors import InputError
from torchperf.tables.reading import Reading

if TYPE_CHECKING:
    from torchperf.campaigns.campaign import Campaign

app = typer.Typer(
    help="Run the loop on a real population, one command for each step.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Folder = Annotated[Path, Argument(metavar="DIR", help="The campaign's folder.")]


@app.command()
def init(
    folder: Folder,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="The history: rows from before any model was deployed.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="COL", help="The column to predict, of two classes.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="TOML with these flags as keys. Flags override it.")
    ] = None,
    movable: Annotated[
        options.Names, Option(metavar="COLS", help="The columns that can be gamed. By default all.")
    ] = None,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="COL=LOW:HIGH",
            help="Nobody can move the column beyond these. May be repeated.",
        ),
    ] = None,
    rises: Annotated[
        options.Names, Option(metavar="COLS", help="Columns that people can only raise.")
    ] = None,
    falls: Annotated[
        options.Names, Option(metavar="COLS", help="Columns that people can only lower.")
    ] = None,
    wants: Annotated[
        Literal["low", "high"] | None,
        Option(help="The probability of label 1 that people want. By default low."),
    ] = None,
    horizon: Annotated[
        int | None, Option(help="The time steps, such as weeks, to plan for. By default 52.")
    ] = None,
    samples_per_step: Annotated[
        int | None, Option(help="The rows that a step brings. By default 256.")
    ] = None,
    max_risk: Annotated[
        float | None, Option(help="Deploy only models whose risk is bounded by this.")
    ] = None,
    max_deployments: Annotated[int | None, Option(help="Fill the horizon with at most this many.")] = None,
    switch_cost: Annotated[
        float | None, Option(help="What a change of model costs, in risk times steps.")
    ] = None,
    hidden: Annotated[
        str | None, Option(metavar="WIDTHS", help="The hidden layers, such as 64,64 or none. By default 16.")
    ] = None,
    activation: Annotated[options.ActivationName | None, Option(help="By default tanh.")] = None,
    radius: Annotated[float | None, Option(help="The largest norm of the weights. By default 4.")] = None,
    effort: Annotated[
        float | None, Option(help="Scales the gradient steps, and so the time. By default 1.")
    ] = None,
    seed: Annotated[
        int | None, Option(help="Fixes the starting model and every search. By default 0.")
    ] = None,
    cutoff: options.Cutoff = None,
    false_positive_cost: options.FalsePositiveCost = None,
    false_negative_cost: options.FalseNegativeCost = None,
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
    """Start a campaign: fit the preprocessing and a first model to the history."""
    flags = {
        name: value
        for name, value in locals().items()
        if value is not None and name not in ("folder", "config")
    }

    from torchperf.campaigns.campaign import Campaign
    from torchperf.storage.settings import read_toml
    from torchperf.tables.reader import read_table

    given = read_toml(config) if config else {}
    if config and "data" in given:
        given["data"] = config.parent / str(given["data"])
    given |= flags | ({} if hidden is None else {"hidden": options.widths(hidden)})
    given |= {"ranges": options.ranges(ranges)} if ranges else {}
    if missing := [name for name in ("data", "target") if name not in given]:
        raise InputError(f"--{missing[0]} is needed, as a flag or as a key of --config.")
    table = read_table(given.pop("data"), Reading.taken_from(given), column=str(given["target"]))
    roles = ("movable", "rises", "falls", "categorical", "numeric", "ignore")
    named = {role: flags[role] for role in roles if role in flags}
    campaign = Campaign.create(folder, table, **given | options.roles(table.names, **named))
    first, *notes = campaign.status().notes
    say(f"Started a campaign in {folder} from {first}", *(f"  {note}" for note in notes), "")
    say(f"Watch it:  tensorboard --host 127.0.0.1 --logdir {argument(folder / 'tensorboard')}")
    say(_next("ask", folder))


@app.command()
def ask(folder: Folder, as_json: options.Json = False) -> None:
    """Write the model to deploy, and say how many rows to collect. The same answer until told."""
    deployed = _opened(folder).ask()
    if as_json:
        return print(
            json.dumps(deployed.model_dump(mode="json", include={"number", "model", "steps", "rows_wanted"}))
        )
    say(
        f"Deployment {deployed.number}: {deployed.model}",
        f"Collect about {deployed.rows_wanted:,} rows under it (time steps: {deployed.steps}).",
        _next("tell", folder) + " FILE",
    )


@app.command()
def tell(
    folder: Folder,
    file: options.File,
    allow_repeats: Annotated[
        bool, Option("--allow-repeats", help="Accept rows that have been told before.")
    ] = False,
    na: options.Na = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    header_row: options.HeaderRow = None,
    sheet: options.Sheet = None,
) -> None:
    """Learn from the rows seen under the deployment that is out, however many there are."""
    campaign = _opened(folder)
    reading = asdict(Reading(encoding, delimiter, decimal, header_row, sheet))
    deployed = campaign.tell(file, allow_repeats=allow_repeats, na=na or (), **reading)
    now = campaign.status()
    say(
        f"Told {deployed.rows:,} rows for deployment {deployed.number}.",
        *(f"  {note}" for note in deployed.notes),
    )
    say("", *str(now).split("\n"), "", _next("export" if now.done else "ask", folder))


@app.command()
def status(folder: Folder, as_json: options.Json = False) -> None:
    """Show the deployments, the risk with its bounds, what is being gamed, and any warning."""
    now = _opened(folder).status()
    print(now.as_json() if as_json else now)


@app.command()
def export(
    folder: Folder,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="A folder, by default DIR/export, or a .safetensors file.")
    ] = None,
) -> None:
    """Write the recommended model, with code that runs it in plain PyTorch."""
    path = _opened(folder).export(out)
    say(f"Wrote {path}", f"Score a table:  torchperf predict {argument(path)} FILE")


@app.command()
def abandon(folder: Folder) -> None:
    """Give up the deployment that is out, if it never ran or its rows are lost."""
    say(f"Abandoned deployment {_opened(folder).abandon().number}.", _next("ask", folder))


@app.command()
def undo(folder: Folder) -> None:
    """Take back the last tell, so that its deployment awaits its rows again."""
    number = _opened(folder).undo().number
    say(
        f"Deployment {number} awaits its rows again. Any later one is abandoned.",
        _next("tell", folder) + " FILE",
    )


def _opened(folder: Path) -> "Campaign":
    from torchperf.campaigns.campaign import Campaign

    return Campaign(folder)


def _next(command: str, folder: Path) -> str:
    return f"Next:  torchperf campaign {command} {argument(folder)}"
