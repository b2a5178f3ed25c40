"""The commands and their flags."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from torchperf.cli import campaign, options, reports, reviews, tables
from torchperf.scenarios.habits import PopulationName
from torchperf.storage.release import release

_DEMO_DEPLOYMENTS = 6  # which keeps it under half a minute
_DEMO_NOTES = (
    "reject is 1 for a refused application, and every feature's logarithm is used",
    "obrat: debts as a share of income; loanprc: loan over price; liq: liquid assets",
    "cons: consumer credit history, from 1 (best) to 6; pubrec: a bankruptcy on record",
)

app = typer.Typer(
    help="Train PyTorch models whose deployment changes their data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[
    Path | None, Option(metavar="DIR", help="A folder with no run in it. By default a new one in runs/.")
]
Movable = Annotated[
    list[str] | None,
    Option(metavar="COLS", help="The numeric columns that people move. For `train`, by default all."),
]
Strength = Annotated[float, Option(help="Their mean mobility S, from S/2 to 3S/2 over the columns.")]
Gamers = Annotated[str, Option(metavar="WHO", help="Who games: everyone, or one class of the target.")]
Hidden = Annotated[str, Option(metavar="WIDTHS", help="The hidden layers, such as 64,64; none is linear.")]
Activation = Annotated[options.ActivationName, Option(help="Between the layers.")]
Radius = Annotated[float, Option(help="The largest norm of the weights.")]
Horizon = Annotated[int, Option(min=1, help="The number of time steps.")]
SamplesPerStep = Annotated[int, Option(min=1, help="The rows seen in each step.")]
Effort = Annotated[float, Option(help="Scales the learner's gradient steps, and with them its time.")]
People = Annotated[PopulationName, Option(help="How they game: see Populations in the manual.")]
Seed = Annotated[int, Option(min=0, help="Fixes the split, the starting model and every draw.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:N or mps.")]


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
def demo(
    out: Out = None,
    movable: Movable = None,
    strength: Strength = 3.0,
    gamers: Gamers = "everyone",
    population: People = "unequal",
    hidden: Hidden = "16",
    activation: Activation = "tanh",
    radius: Radius = 4.0,
    horizon: Horizon = 52,
    samples_per_step: SamplesPerStep = 200,
    effort: Effort = 0.5,
    seed: Seed = 0,
    device: Device = "auto",
) -> None:
    """Train on real mortgage data that is gamed. The baselines run beside it."""
    from torchperf.cli import training
    from torchperf.scenarios.datasets import loans
    from torchperf.scenarios.strategic import Gaming, Network
    from torchperf.tables.features.preprocessing import Preprocessing
    from torchperf.tables.trials.training import Job

    folder, data = training.run_folder(out, "demo"), loans(married=population == "category")
    preprocessing, _ = Preprocessing.fit(data.frame, data.target, always_log=True, indicators=False)
    gaming = Gaming(strength, training.gaming_label(gamers, preprocessing))
    columns = options.columns(movable, data.features) or data.movable
    network = Network(options.widths(hidden), activation, radius)
    job = Job("loans", gaming, columns, network, horizon, samples_per_step, effort, seed, device, population)
    job = replace(job, max_deployments=_DEMO_DEPLOYMENTS)
    training.train(data.frame, preprocessing, _DEMO_NOTES, job, folder)
    print("Next, try it on a table of your own:  torchperf train FILE --target COLUMN")


@app.command()
@options.taking(options.NETWORK, options.DECISIONS, options.ROLES, options.READING)
def train(
    file: options.File,
    target: options.Target,
    out: Out = None,
    movable: Movable = None,
    strength: Strength = 1.0,
    gamers: Gamers = "everyone",
    population: People = "exact",
    horizon: Horizon = 500,
    samples_per_step: SamplesPerStep = 256,
    effort: Effort = 1.0,
    seed: Seed = 0,
    device: Device = "auto",
    model: options.Model = None,
    **flags: Any,
) -> None:
    """Train on your own table against simulated gaming. The baselines run beside it.

    What is not said of the network is chosen on held-out rows.
    """
    from torchperf.cli import training
    from torchperf.scenarios.strategic import Gaming
    from torchperf.tables.features.policy import Policy
    from torchperf.tables.features.preprocessing import Preprocessing
    from torchperf.tables.features.wishes import direction
    from torchperf.tables.models.own_network import takes_indicators
    from torchperf.tables.models.selection import Stated
    from torchperf.tables.trials.training import Job

    folder = training.run_folder(out, "train")
    table = options.read(file, target, flags)
    network = Stated(**{name: flags.pop(name, None) for name in options.NETWORK})
    policy = Policy(**{name: flags.pop(name, None) for name in ("cutoff", *options.COSTS)})
    preprocessing, notes = Preprocessing.fit(table, target, indicators=takes_indicators(model), **flags)
    wanted = direction(preprocessing.target, preprocessing.classes, flags.get("wants"))
    gaming = Gaming(strength, training.gaming_label(gamers, preprocessing), wanted)
    columns = options.columns(movable, table.names) or None
    job = Job(
        file.name,
        gaming,
        columns,
        network,
        horizon,
        samples_per_step,
        effort,
        seed,
        device,
        population,
        policy,
        model=model,
    )
    training.train(table, preprocessing, notes, job, folder, flags.get("group", ()))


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
