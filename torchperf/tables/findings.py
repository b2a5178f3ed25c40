"""One record of findings, from which the printed text, the sentences in JSON and the page are all made."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

from torchperf.storage.files import write_whole, writing
from torchperf.storage.release import release
from torchperf.storage.text import aligned, figure, listing, printable


class Advice(NamedTuple):
    text: str
    command: str = ""


class Aside(NamedTuple):
    """How to read a section. Only the page shows it, so it must state no finding."""

    text: str


class Grid(NamedTuple):
    """A table under its headings. A cell that is a pair has its second part in small print."""

    rows: Sequence[Sequence[str | tuple[str, str]]]
    title: str = ""
    is_prose: bool = False
    bars: int | None = None  # the place of a column of percentages that the page also draws


class Chart(NamedTuple):
    description: str
    draw: Callable[[], str]  # as SVG, which only a page asks for


class Card(NamedTuple):
    name: str
    verdict: str  # gamed, shifted, or nothing
    chart: str  # SVG
    grid: Grid


class Cards(NamedTuple):
    draw: Callable[[], list[Card]]


Block = str | Aside | Grid | Chart | Cards | None


class Section(NamedTuple):
    name: str
    title: str
    blocks: Sequence[Block]  # of which empty ones are passed over


@dataclass(frozen=True)
class Findings:
    title: str
    subject: str
    summary: Sequence[str]
    sections: Sequence[Section | None]
    advice: Sequence[Advice] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()  # on how the table was read

    def __str__(self) -> str:
        parts = [self.summary]
        for section in filter(None, self.sections):
            for block in filter(None, section.blocks):
                if isinstance(block, Grid):
                    parts.append(aligned([[*map(_as_text, row)] for row in block.rows]))
            parts.append([block for block in section.blocks if isinstance(block, str) and block])
        parts += [*([f"Warning: {warning}"] for warning in self.warnings), self.notes]
        return "\n\n".join("\n".join(map(printable, part)) for part in parts if part)

    def write_page(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no other."""
        import jinja2  # which `campaign status` does without

        pages = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        )
        made = f"{date.today():%d %B %Y}, by torchperf {release()}"
        page = pages.get_template("findings.html").render(made=made, **vars(self))
        with writing(path := Path(path), "Choose another --out."):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, page.encode())


class Gamed(NamedTuple):
    feature: str
    by: str  # the class of those who move it, or "any"
    move: float | None  # that is typical of them, in the column's own units
    mobility: float  # in standardised units; its inverse is the price of moving


def gaming_summary(gamed: Sequence[str], shows_gaming: bool, shifted: Sequence[str]) -> list[str]:
    """Say what is gamed and what has shifted. No other sentence may pass that verdict."""
    verdict = "No column has been shown to be gamed."
    if gamed:
        verdict = f"People game {listing([*dict.fromkeys(gamed)])}."
    elif shows_gaming:
        verdict = "People game, but the rows do not show which columns they change."
    return [verdict, f"There is a shift of unknown cause in {listing(shifted)}."] if shifted else [verdict]


def gaming_section(gamed: Sequence[Gamed], target: str, *more: Block) -> Section:
    moves = [
        (
            feature,
            "everyone" if by == "any" else f"{target} = {by}",
            "" if move is None else figure(move, "+"),
        )
        for feature, by, move, _ in gamed
    ]
    meaning = Aside(
        "A column is called gamed if it moves the way that the deployed model rewards. It is called shifted "
        "if it has changed but is not shown to follow the model. A shift may come from the economy, from "
        "other applicants, from a new way of recording, or from gaming that cannot be proved yet."
    )
    grid = Grid([("gamed column", "moved by", "typical move"), *moves]) if moves else None
    return Section("gaming", "What is gamed, and what has merely shifted", [meaning, grid, *more])


def _as_text(cell: str | tuple[str, str]) -> str:
    return cell if isinstance(cell, str) else "{} ({})".format(*cell)
