"""`audit` and `stress`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TextIO

from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.output import say
from torchperf.errors import InputError

if TYPE_CHECKING:
    from torchperf.tables.reviews.review import Review

Page = Annotated[
    Path | None, Option("--out", "--html", metavar="FILE", help="Also write a page, such as audit.html.")
]
_BOTH = {
    "target": options.flag(str, "The outcomes, which may be blank.", "COL"),
    "wants": options.flag(Literal["low", "high"], "The scores that are accepted."),
    "network": options.flag(str, "The code of a stored model's own network.", "MODULE:CLASS"),
    "seed": Annotated[int, Option(min=0, help="Fixes every sample and search.")],
}
_APPLICANT = {"id": options.flag(str, "The applicant, who may come again.", "COL")}


@options.taking(_BOTH, options.LOGS, _APPLICANT, options.ROLES, options.READING, wants="low", seed=0)
def audit(
    file: options.File,
    score: Annotated[
        str, Option(metavar="COL", help="The scores, on any scale. Blank before any model was out.")
    ],
    cutoff: Annotated[float, Option(help="The last score that is accepted.")],
    models: Annotated[
        options.Names,
        Option(
            "--model", metavar="VERSION=MODEL", help="A version's model, as for `stress`. May be repeated."
        ),
    ] = None,
    out: Page = None,
    as_json: options.Json = False,
    **flags: Any,
) -> None:
    """Say whether a model was gamed, from a table of its logs."""
    from torchperf.tables.reviews.audit import audit

    _check_page(out)
    table = options.read(file, score, flags)
    by_version = {name: model for name, _, model in (flag.rpartition("=") for flag in models or ())}
    _show(audit(table, score=score, cutoff=cutoff, models=by_version, **flags), as_json, out)


@options.taking(_BOTH, options.COSTS, options.ROLES, options.READING, wants="low", seed=0)
def stress(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A stored model, an .onnx file, or module:function.")
    ],
    file: options.File,
    move: Annotated[
        list[str],
        Option(
            metavar="COL=MOVE", help="Such as income=+50%, debt=-2, age=+-1 or home=any. May be repeated."
        ),
    ],
    cutoff: Annotated[
        float | None, Option(help="The last score that is accepted. By default the model's own, or 0.5.")
    ] = None,
    remedies: Annotated[bool, Option(help="Whether to price the remedies, if there is a --target.")] = True,
    save: Annotated[
        Path | None, Option(metavar="PATH", help="Store the hardened network, as `export` would.")
    ] = None,
    out: Page = None,
    as_json: options.Json = False,
    **flags: Any,
) -> None:
    """Say how many of the rejected could get in by some moves, and price the remedies."""
    from torchperf.tables.reviews.stress import stress

    _check_page(out)
    moves = {name.strip(): how for name, _, how in (flag.rpartition("=") for flag in move)}
    if "" in moves or len(moves) < len(move):
        raise InputError(
            "--move takes COL=MOVE, such as income=+50%, once for each column. +-10 goes both ways."
        )
    target = flags.get("target")
    if save and not target:
        raise InputError("--save needs a --target, on which the network is trained.")
    table = options.read(file, target, flags)
    exposure = stress(model, table, moves=moves, cutoff=cutoff, **flags)
    try:
        hardened = exposure.hardened if target and (remedies or save) else None
    except InputError as error:
        if save:
            raise
        say(f"The remedies cannot be priced. {error}", file=sys.stderr)
    _show(exposure, as_json, out)
    if save and hardened:
        say(f"Wrote the hardened network to {hardened.export(save)}", file=_beside(as_json))


def _check_page(out: Path | None) -> None:
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is the page, so it must end in .html; not {out}.")


def _show(review: "Review", as_json: bool, out: Path | None) -> None:
    print(review.as_json() if as_json else review)
    if out:
        review.write_page(out)
        say("", f"Wrote {out}, which opens in any browser and needs no other file.", file=_beside(as_json))


def _beside(as_json: bool) -> TextIO:
    return sys.stderr if as_json else sys.stdout
