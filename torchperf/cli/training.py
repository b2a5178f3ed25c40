"""`demo` and `train`: from their flags to a trial, and what they print."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from torchperf.cli import options
from torchperf.cli.output import plain_console, say
from torchperf.errors import InputError
from torchperf.running.names import method_name
from torchperf.scenarios.datasets import loans
from torchperf.scenarios.strategic import Gaming, Network
from torchperf.storage.text import argument
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.wishes import direction, wish
from torchperf.tables.io.cells import fold
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.models.own_network import takes_indicators
from torchperf.tables.models.selection import Stated
from torchperf.tables.trials.training import Job, Training, holds_run

_DEMO_DEPLOYMENTS = 6  # which keeps it under half a minute
_DEMO_NOTES = (
    "reject is 1 for a refused application, and every feature's logarithm is used",
    "obrat: debts as a share of income; loanprc: loan over price; liq: liquid assets",
    "cons: consumer credit history, from 1 (best) to 6; pubrec: a bankruptcy on record",
)
_OF_THE_JOB = ("movable", "population", "horizon", "samples_per_step", "effort", "seed", "device", "model")


def demo(strength: float, gamers: str, hidden: str, activation: str, radius: float, **flags: Any) -> None:
    folder, data = _folder(flags.pop("out", None), "demo"), loans(married=flags["population"] == "category")
    rules, _ = Preprocessing.fit(data.frame, data.target, always_log=True, indicators=False)
    gaming = Gaming(strength, _gaming_label(gamers, rules))
    movable = options.columns(flags.pop("movable", None), data.features) or data.movable
    network = Network(options.widths(hidden), activation, radius)
    job = Job("loans", gaming, movable, network, max_deployments=_DEMO_DEPLOYMENTS, **flags)
    _run(data.frame, rules, _DEMO_NOTES, job, folder)
    say("Next, try it on a table of your own:  torchperf train FILE --target COLUMN")


def train(file: Path, target: str, strength: float, gamers: str, **flags: Any) -> None:
    folder, table = _folder(flags.pop("out", None), "train"), options.read(file, target, flags)
    network = Stated(**{name: flags.pop(name, None) for name in options.NETWORK})
    policy = Policy(**{name: flags.pop(name, None) for name in ("cutoff", *options.COSTS)})
    settings = {name: flags.pop(name) for name in _OF_THE_JOB if name in flags}
    indicators = takes_indicators(settings.get("model"))
    rules, notes = Preprocessing.fit(table, target, indicators=indicators, **flags)
    wants = direction(rules.target, rules.classes, flags.get("wants"))
    notes.append(f"people are taken to want {wish(rules.target, rules.classes, wants)}; --wants changes that")
    gaming = Gaming(strength, _gaming_label(gamers, rules), wants)
    job = Job(file.name, gaming, network=network, policy=policy, **settings)
    _run(table, rules, notes, job, folder, flags.get("group", ()))


def _folder(out: Path | None, command: str) -> Path:
    if out is None:
        folders = (Path("runs") / (f"{command}-{n}" if n > 1 else command) for n in count(1))
        return next(folder for folder in folders if not folder.exists())
    if holds_run(out):
        raise InputError(f"{out} already holds a run, which is left as it is. Choose another --out.")
    return out


def _gaming_label(gamers: str, preprocessing: Preprocessing) -> int | None:
    classes = preprocessing.classes
    choices: dict[str, int | None] = {str(label): label for label in range(len(classes))}
    choices |= {name: label for label, name in enumerate(classes)} | {"everyone": None}
    if fold(gamers) not in choices:
        allowed = " or ".join(["everyone", *map(repr, classes)])
        raise InputError(f"--gamers must be {allowed}, not {gamers!r}.")
    return choices[fold(gamers)]


def _run(
    table: Source, rules: Preprocessing, notes: Sequence[str], job: Job, out: Path, groups: Sequence[str] = ()
) -> None:
    """Run a trial into `out`, and print how the table was read and what came of it."""
    rows = rules.rows(table := read_table(table))
    training = Training(rows, rules, job, groups_of(table, map(table.find, groups), rows.places, rules.na))
    history, held_out = len(training.problem.known["base"][0]), len(training.world.judged.population[0])
    population = held_out + len(training.world.applicants.population[0])
    notes, gaming = [*notes, *training.notes], job.gaming
    who = "everyone" if gaming.gamers is None else f"label {gaming.gamers}"
    if gaming.gamers is not None and len(rules.classes) > 2:
        who += f" (class {rules.classes[gaming.gamers]!r})"
    wanted = wish(rules.target, rules.classes, gaming.wants)
    say(
        f"{job.scenario}: {len(rows.y):,} rows, {len(rules.features)} standardised features",
        *(f"  {note}" for note in notes),
        f"History: {history:,} rows. Simulated population: {population:,} others, called {job.population!r}.",
        f"In it, {who} games for {wanted}, and keeps to legal values.",
        f"Movable, at strength {gaming.strength:g}: {', '.join(training.movable)}.",
        f"Every figure is measured on {held_out:,} of them, whom no learner ever sees.",
        "",
        f"Watch it:  tensorboard --host 127.0.0.1 --logdir {argument(out / 'tensorboard')}",
        "",
    )
    runs, report = training.run(out, notes)
    own = f" --model {job.model}" if job.model else ""
    plain_console().print(_comparison(runs), soft_wrap=False)
    say(
        "",
        "Regret is the risk above the best possible, summed over time.",
        "",
        "Mobility (1 / cost) of the features found to be gamed:",
        *(f"  {line}" for line in str(report).splitlines()),
        "",
        f"Wrote the model, summary.json, regret.png and moves.png (who moved where) to {out}",
        f"Score a table:  torchperf predict {argument(out)} FILE{own}",
        f"A page to hand on:  torchperf report {argument(out)}{own}",
    )


def _comparison(runs: list[dict[str, Any]]) -> Table:
    table = Table("method", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for heading in ("regret", "final risk", "accuracy", "deployments"):
        table.add_column(heading, justify="right")
    for run in sorted(runs, key=lambda run: run["regret"]):
        accuracy = "" if run["accuracy"] is None else f"{run['accuracy']:.1%}"
        figures = (f"{run['regret']:.2f}", f"{run['final_risk']:.4f}", accuracy, str(run["deployments"]))
        table.add_row(method_name(run["learner"]), *figures)
    return table
