"""`torchperf report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchperf.cli import options
from torchperf.cli.output import say
from torchperf.errors import InputError

if TYPE_CHECKING:
    from torchperf.tables.pages.evidence import Evidence


@options.taking(options.READING)
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A campaign, or a run folder, finished or not.")],
    out: Annotated[
        Path | None,
        Option(metavar="PATH", help="A folder, by default DIR/report, or an .html file for the page."),
    ] = None,
    group: options.Group = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="A table with the --group column, if that was not kept.")
    ] = None,
    figures: Annotated[
        list[str] | None,
        Option(metavar="png,pdf,svg", help="The formats of a sweep's figures; png by default."),
    ] = None,
    metric: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="What to draw against each swept value: regret and final_risk, or any TensorBoard tag. "
            "May be repeated.",
        ),
    ] = None,
    model: options.Model = None,
    **flags: Any,
) -> None:
    """Write one HTML page on a campaign or a `train` run. A run also gets a leaderboard and figures."""
    from torchperf.cli import sweeps
    from torchperf.tables.campaigns.folder.store import RECORD_FILE
    from torchperf.tables.pages.page import PAGE_FILE, report_of

    out = out or folder / "report"
    page_only = out.suffix.lower() in (".html", ".htm")
    evidence = _evidence(folder, model, needed=page_only or bool(group or data))
    if evidence:
        table = options.read(data, None, flags) if data else None
        known = table.names if table else [*(evidence.before.groups if evidence.before else ())]
        page = out if page_only else out / PAGE_FILE
        report_of(evidence, options.columns(group, known), table).write_page(page)
    if not page_only and (evidence is None or not (folder / RECORD_FILE).exists()):
        sweeps.report(folder, out, [name.lower() for name in options.columns(figures, ())], metric or ())
    if evidence:
        say(f"Wrote {page}, which opens in any browser and needs no other file.")


def _evidence(folder: Path, model: str | None, needed: bool) -> "Evidence | None":
    """Gather what a report page shows of a folder. If it can have no page, give None, unless `needed`."""
    from torchperf.running.sweeps.folder import SUMMARY_FILE
    from torchperf.storage.files import MODEL_FILE
    from torchperf.tables.campaigns.folder.store import RECORD_FILE
    from torchperf.tables.models.model import load_model
    from torchperf.tables.pages.of_campaign import campaign_evidence
    from torchperf.tables.pages.of_run import run_evidence

    if (folder / RECORD_FILE).exists():
        return campaign_evidence(folder, model)
    if not ((folder / MODEL_FILE).exists() and (folder / SUMMARY_FILE).exists()):
        if needed:
            raise InputError(
                f"A page needs a campaign, or a finished run of `train` or `demo`, and {folder} is neither."
            )
        return None
    try:
        return run_evidence(folder, load_model(folder, model=model))
    except InputError as error:
        if needed or model:
            raise
        say(f"No page is written. {error}")
        return None
