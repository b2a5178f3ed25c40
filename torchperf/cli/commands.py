"""The commands and their flags."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from torchperf.cli import campaign, options, reports, reviews, tables
from torchperf.cli.options import flag
from torchperf.scenarios.habits import PopulationName
from torchperf.storage.release import release

app = typer.Typer(
    help="Train PyTorch models whose deployment changes their data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_TRIAL = {
    "out": flag(Path, "A folder with no run in it. By default a new one in runs/.", "DIR"),
    "movable": flag(list[str], "The numeric columns that people move. For `train`, by default all.", "COLS"),
    "strength": flag(float, "Their mean mobility S, from S/2 to 3S/2 over the columns."),
    "gamers": flag(str, "Who games: everyone, or one class of the target.", "WHO"),
    "population": flag(PopulationName, "How they game: see Populations in the manual."),
    "horizon": Annotated[int, Option(min=1, help="The number of time steps.")],
    "samples_per_step": Annotated[int, Option(min=1, help="The rows seen in each step.")],
    "effort": flag(float, "Scales the learner's gradient steps, and with them its time."),
    "seed": Annotated[int, Option(min=0, help="Fixes the split, the starting model and every draw.")],
    "device": flag(str, "auto, cpu, cuda, cuda:N or mps."),
}
_BOTH = {"gamers": "everyone", "seed": 0, "device": "auto"}
_DEMO = {"strength": 3.0, "population": "unequal", "horizon": 52, "samples_per_step": 200, "effort": 0.5}
_TRAIN = {"strength": 1.0, "population": "exact", "horizon": 500, "samples_per_step": 256, "effort": 1.0}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchperf {release()}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the release.")] = False,
) -> None:
    pass


@app.command()
@options.taking(_TRIAL, options.LAYERS, **_BOTH, **_DEMO, hidden="16", activation="tanh", radius=4.0)
def demo(**flags: Any) -> None:
    """Train on real mortgage data that is gamed. The baselines run beside it."""
    from torchperf.cli import training

    training.demo(**flags)


@app.command()
@options.taking(_TRIAL, options.NETWORK, options.DECISIONS, options.ROLES, options.READING, **_BOTH, **_TRAIN)
def train(file: options.File, target: options.Target, model: options.Model = None, **flags: Any) -> None:
    """Train on your own table against simulated gaming. The baselines run beside it.

    What is not said of the network is chosen on held-out rows.
    """
    from torchperf.cli import training

    training.train(file, target, model=model, **flags)


app.command()(reviews.stress)
app.command()(reviews.audit)
app.add_typer(campaign.app, name="campaign")
app.command()(tables.inspect)
app.command()(tables.predict)
app.command()(tables.export)


@app.command()
def run(
    config: Annotated[Path, Argument(help="A TOML file that names scenarios, learners and seeds.")],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The run folder, by default runs/<config>. A sweep there is resumed."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Such as horizon=50 or learner.rgd.decay=20."),
    ] = None,
    workers: Annotated[int, Option(min=1, help="Processes on this machine, at most one for each core.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    device: Annotated[
        str | None, Option(help="auto, cpu, cuda, cuda:N or mps, in place of the config's.")
    ] = None,
    check: Annotated[bool, Option("--check", help="Check the config and run nothing.")] = False,
) -> None:
    """Run a scripted experiment. That is scenarios × learners × seeds × swept values."""
    from torchperf.cli import sweeps

    changes = [*(overrides or ()), *([f"device={device}"] if device else ())]
    if check:
        return sweeps.check(config, changes)
    raise typer.Exit(sweeps.run(config, changes, out or Path("runs") / config.stem, workers, scheduler))


app.command()(reports.report)
