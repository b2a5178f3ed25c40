"""`torchperf campaign`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.options import flag
from torchperf.cli.output import say
from torchperf.errors import InputError
from torchperf.storage.text import argument

if TYPE_CHECKING:
    from torchperf.tables.campaigns.campaign import Campaign

app = typer.Typer(
    help="Run the loop on a real population, one command for each step.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Folder = Annotated[Path, Argument(metavar="DIR", help="The campaign's folder.")]
Config = Annotated[
    Path | None, Option(metavar="FILE", help="TOML with these flags as keys. Flags override it.")
]
PartialLabels = Annotated[
    bool | None, Option("--partial-labels", help="Keep the rows that have no outcome, such as the rejected.")
]
_SETTINGS = {
    "data": flag(Path, "The history: rows from before the campaign.", "FILE"),
    "target": flag(str, "The column to predict: classes, or a number.", "COL"),
    "movable": flag(list[str], "The columns that can be gamed. By default all.", "COLS"),
    "range": flag(
        list[str], "Nobody moves it beyond these; either may be blank. May be repeated.", "COL=LOW:HIGH"
    ),
    "rises": flag(list[str], "Columns that people can only raise.", "COLS"),
    "falls": flag(list[str], "Columns that people can only lower.", "COLS"),
    "horizon": flag(int, "The time steps, such as weeks, to plan for. By default 52."),
    "samples_per_step": flag(int, "The rows that a step brings. By default 256."),
    "max_risk": flag(float, "Deploy only models whose risk is bounded by this."),
    "max_deployments": flag(int, "Fill the horizon with at most this many."),
    "switch_cost": flag(float, "What a change of model costs, in risk times steps."),
    "effort": flag(float, "Scales the gradient steps, and so the time. By default 1."),
    "seed": flag(int, "Fixes the starting model and every search. By default 0."),
    "partial_labels": PartialLabels,
    "id": flag(str, "The column by which late outcomes find their rows. Implies --partial-labels.", "COL"),
    "accept_at_random": flag(float, "Of the rejected, whom `predict` then marks. Needs --id.", "SHARE"),
    "incumbent": flag(str, "The model that the history saw, or a column of its scores.", "MODEL|COL"),
    "start": flag(str, "The first model, or a column of scores for it to imitate.", "MODEL|COL"),
    "score": flag(str, "If the data are logs, as for `audit`: their scores.", "COL"),
    "model": options.Model,
}
_TELLING = {
    "steps": flag(int, "The steps that these rows cover. By default all that are left.", "N"),
    "partial_labels": PartialLabels,
    "allow_repeats": Annotated[
        bool | None, Option("--allow-repeats", help="Accept people who were told before.")
    ],
    "allow_copies": Annotated[bool | None, Option("--allow-copies", help="Accept the very same rows again.")],
}


@app.command()
@options.taking(_SETTINGS, options.LOGS, options.NETWORK, options.DECISIONS, options.ROLES, options.READING)
def init(folder: Folder, config: Config = None, **flags: Any) -> None:
    """Start a campaign: fit the preprocessing and a first model to the history.

    What is not said of the network is chosen on held-out rows.
    """
    from torchperf.storage.settings import read_toml
    from torchperf.tables.campaigns.campaign import Campaign

    given = read_toml(config) if config else {}
    for name in {"data", "incumbent", "start"} & given.keys():
        if config and ((path := config.parent / str(given[name])).exists() or name == "data"):
            given[name] = path
    flags |= {"ranges": options.ranges(flags.pop("range"))} if "range" in flags else {}
    flags = {name: given.pop(name) for name in ("data", "target", *options.READING) if name in given} | flags
    if missing := [name for name in ("data", "target") if name not in flags]:
        raise InputError(f"--{missing[0]} is needed, as a flag or as a key of --config.")
    table = options.read(flags.pop("data"), str(flags["target"]), flags)
    campaign = Campaign.create(folder, table, **given | flags)
    first, *notes = campaign.status().notes
    say(f"Started a campaign in {folder} from {first}", *(f"  {note}" for note in notes), "")
    say(f"Watch it:  tensorboard --host 127.0.0.1 --logdir {argument(folder / 'tensorboard')}")
    say(_next("ask", folder, (given | flags).get("model")))


@app.command()
def ask(folder: Folder, as_json: options.Json = False, model: options.Model = None) -> None:
    """Write the model to deploy, and say how many rows to collect. The same answer until told."""
    deployed = _opened(folder, model).ask()
    if as_json:
        keys = {"number", "model", "steps", "rows_wanted", "expected", "change"}
        return print(json.dumps(deployed.model_dump(mode="json", include=keys)))
    say(
        f"Deployment {deployed.number}: {deployed.model}",
        *([f"Expected risk: {deployed.expected.describe()}."] if deployed.expected else []),
        *([deployed.change.describe()] if deployed.change else []),
        f"Collect about {deployed.rows_wanted:,} rows under it (time steps: {deployed.steps}).",
        _next("tell", folder, model) + " FILE",
    )


@app.command()
@options.taking(_TELLING, options.GAPS, options.READING)
def tell(folder: Folder, file: options.File, model: options.Model = None, **flags: Any) -> None:
    """Learn from the rows seen under the deployment that is out, however many there are."""
    deployed = (campaign := _opened(folder, model)).tell(file, **flags)
    _show(campaign, model, f"Told {{:,}} rows for deployment {deployed.number}.")


@app.command()
@options.taking(options.GAPS, options.READING)
def outcomes(
    folder: Folder,
    file: options.File,
    replace: Annotated[bool, Option("--replace", help="Let these correct outcomes that were told.")] = False,
    model: options.Model = None,
    **flags: Any,
) -> None:
    """Add late outcomes to rows that were told before. The file needs only the ID and the target."""
    campaign = _opened(folder, model)
    campaign.outcomes(file, replace=replace, **flags)
    _show(campaign, model, "Added {:,} outcomes.")


@app.command()
def confirm(folder: Folder, model: options.Model = None) -> None:
    """Learn after all from the last rows or outcomes, which were set aside as an accident."""
    (campaign := _opened(folder, model)).confirm()
    _show(campaign, model, "Confirmed {:,} rows.")


@app.command()
def status(folder: Folder, as_json: options.Json = False) -> None:
    """Show the deployments, the risk with its bounds, what is being gamed, and any warning."""
    from torchperf.tables.campaigns.checking import checked_status

    now = checked_status(folder)
    print(now.as_json() if as_json else now)


@app.command()
def export(
    folder: Folder,
    out: Annotated[
        Path | None,
        Option(metavar="PATH", help="A folder, by default DIR/export, or a .safetensors or .onnx file."),
    ] = None,
    model: options.Model = None,
) -> None:
    """Write the recommended model, with code that runs it in plain PyTorch, or as ONNX."""
    path = _opened(folder, model).export(out)
    say(f"Wrote {path}")
    if path.suffix == ".safetensors":
        say(f"Score a table:  torchperf predict {argument(path)} FILE{_flag(model)}")


@app.command()
def abandon(folder: Folder, model: options.Model = None) -> None:
    """Give up the deployment that is out. Any rows that were told for it are learned from."""
    deployed = _opened(folder, model).abandon()
    say(
        f"{'Ended' if deployed.rows else 'Abandoned'} deployment {deployed.number}.",
        _next("ask", folder, model),
    )


@app.command()
def undo(folder: Folder) -> None:
    """Take back the last rows or outcomes that were told."""
    campaign = _opened(folder)
    last, deployed = campaign.status().last, campaign.undo()
    if last and last.kind in ("outcomes", "confirm"):
        what = "the outcomes" if last.kind == "outcomes" else "the confirmation"
        return say(f"Took back {what} of {last.source}. Any deployment asked for since is abandoned.")
    say(
        f"Deployment {deployed.number} awaits its rows again. Any later one is abandoned.",
        _next("tell", folder) + " FILE",
    )


@app.command()
def extend(
    folder: Folder,
    horizon: Annotated[int, Option(help="The new last step, counted from the start.")],
    max_deployments: Annotated[int | None, Option(help="A new budget, counted from the start.")] = None,
) -> None:
    """Move the horizon, during a campaign or after its end."""
    _opened(folder).extend(horizon, max_deployments=max_deployments)
    say(f"The horizon is now step {horizon}.", _next("ask", folder))


def _show(campaign: "Campaign", model: str | None, heading: str) -> None:
    """Print the last step under `heading`, formatted with its row count, then the status and next step."""
    now = campaign.status()
    assert now.last is not None
    say(
        heading.format(now.last.rows),
        *(f"  {note}" for note in now.last.notes),
        "",
        *str(now).split("\n"),
        "",
    )
    if any(each.state == "out" for each in now.deployments):
        return say(_next("tell", campaign.folder, model) + " FILE")
    say(_next("export" if now.done else "ask", campaign.folder, model))


def _opened(folder: Path, model: str | None = None) -> "Campaign":
    from torchperf.tables.campaigns.campaign import Campaign

    return Campaign(folder, model=model)


def _next(command: str, folder: Path, model: str | None = None) -> str:
    return f"Next:  torchperf campaign {command} {argument(folder)}{_flag(model)}"


def _flag(model: str | None) -> str:
    return f" --model {argument(model)}" if model else ""
