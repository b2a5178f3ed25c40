"""The `torchperf` command. Commands import the library when they run, so that `--help` is instant."""

import atexit
import gc
import io
import sys
import warnings

from torchperf.cli.commands import app
from torchperf.cli.output import say
from torchperf.errors import InputError, TorchperfWarning


def main() -> None:
    """Run the command line. Bad input ends in one message and exit status 2."""
    atexit.register(gc.freeze)  # the last collection of torch's objects would take about a second
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column name must not crash a plain terminal
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_plainly(message: Warning | str, category: type[Warning], *where: object) -> None:
            if issubclass(category, TorchperfWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                show(message, category, *where)  # type: ignore[arg-type]

        warnings.showwarning = show_plainly  # type: ignore[assignment]
        try:
            app(prog_name="torchperf")
        except InputError as error:
            say(*f"Error: {error}".split("\n"), file=sys.stderr)
            sys.exit(2)
