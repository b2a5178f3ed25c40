"""What `demo` and `train` print."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from rich import box
from rich.table import Table

from torchperf.cli.output import plain_console
from torchperf.errors import InputError
from torchperf.running.names import method_name
from torchperf.storage.text import argument, printable
from torchperf.tables.features.groups import groups_of
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.wishes import wish
from torchperf.tables.io.cells import fold
from torchperf.tables.io.reader import Source, read_table
from torchperf.tables.trials.training import Comparison, Job, Training, holds_run


def run_folder(out: Path | None, command: str) -> Path:
    if out is None:
        folders = (Path("runs") / (f"{command}-{n}" if n > 1 else command) for n in count(1))
        return next(folder for folder in folders if not folder.exists())
    if holds_run(out):
        raise InputError(f"{out} already holds a run, which is left as it is. Choose another --out.")
    return out


def gaming_label(gamers: str, preprocessing: Preprocessing) -> int | None:
    classes = preprocessing.classes
    choices: dict[str, int | None] = {str(label): label for label in range(len(classes))}
    choices |= {name: label for label, name in enumerate(classes)} | {"everyone": None}
    if fold(gamers) not in choices:
        allowed = " or ".join(["everyone", *map(repr, classes)]).replace(
            " or ", ", ", max(0, len(classes) - 1)
        )
        raise InputError(f"--gamers must be {allowed}, not {gamers!r}.")
    return choices[fold(gamers)]


def train(
    table: Source,
    preprocessing: Preprocessing,
    notes: Sequence[str],
    job: Job,
    out: Path,
    groups: Sequence[str] = (),
) -> None:
    console = plain_console()
    rows = preprocessing.rows(table := read_table(table))
    training = Training(
        rows, preprocessing, job, groups_of(table, map(table.find, groups), rows.places, preprocessing.na)
    )
    console.print(
        f"{job.scenario}: {len(rows.y):,} rows, {len(preprocessing.features)} standardised features"
    )
    for note in (notes := [*notes, *rows.notes, *training.notes]):
        console.print(f"  {printable(note)}")
    history, held_out = len(training.problem.known["base"][0]), len(training.world.judged.population[0])
    population = held_out + len(training.world.applicants.population[0])
    wanted = wish(preprocessing.target, preprocessing.classes, job.gaming.wants)
    who = "everyone" if job.gaming.gamers is None else f"label {job.gaming.gamers}"
    if job.gaming.gamers is not None and len(preprocessing.classes) > 2:
        who += f" (class {printable(repr(preprocessing.classes[job.gaming.gamers]))})"
    console.print(
        f"History: {history:,} rows. Simulated population: {population:,} others, called "
        f"{job.population!r}.\nIn it, {who} games for {printable(wanted)}, and keeps to legal "
        f"values.\nMovable, at strength {job.gaming.strength:g}: "
        f"{printable(', '.join(training.movable))}.\nEvery figure is measured on {held_out:,} of them, whom "
        "no learner ever sees."
    )
    console.print(f"\nWatch it:  tensorboard --host 127.0.0.1 --logdir {argument(out / 'tensorboard')}")

    comparison = training.run(out, notes)
    console.line()
    console.print(_comparison(comparison), soft_wrap=False)
    console.print("\nRegret is the risk above the best possible, summed over time.\n")
    console.print("Mobility (1 / cost) of the features found to be gamed:")
    for line in str(comparison.report).splitlines():
        console.print(f"  {printable(line)}")
    console.print(f"\nWrote the model, summary.json, regret.png and moves.png (who moved where) to {out}")
    own = f" --model {job.model}" if job.model else ""
    console.print(f"Score a table:  torchperf predict {argument(out)} FILE{own}")
    console.print(f"A page to hand on:  torchperf report {argument(out)}{own}")


def _comparison(comparison: Comparison) -> Table:
    table = Table("method", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for heading in ("regret", "final risk", "accuracy", "deployments"):
        table.add_column(heading, justify="right")
    for name, result in sorted(comparison.results.items(), key=lambda each: each[1].regret or 0):
        share = comparison.accuracies[name]
        figures = (
            f"{result.regret:.2f}",
            f"{result.final_risk:.4f}",
            "" if share is None else f"{share:.1%}",
        )
        table.add_row(method_name(name), *figures, str(result.deployments))
    return table
