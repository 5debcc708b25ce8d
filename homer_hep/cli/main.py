"""The `homer-hep` command."""

import signal
import sys
import warnings
from typing import Annotated

import typer

from homer_hep import __version__
from homer_hep.cli import (
    attach,
    demo,
    export,
    fit,
    generate,
    inspect,
    observables,
    plot,
    plugin,
    process,
    recover,
    report,
    reportjets,
    run,
    scan,
)
from homer_hep.cli.helptext import Command, Group
from homer_hep.cli.startup import collect_less
from homer_hep.errors import HomerError, HomerWarning

app = typer.Typer(
    cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)

for command in (
    generate.generate,
    recover.recover,
    observables.observables,
    fit.fit,
    scan.scan,
    attach.attach,
    process.process,
    plot.plot,
    report.report,
    reportjets.report_jets,
    export.export,
    inspect.inspect,
    run.run,
    demo.demo,
):
    app.command(cls=Command)(command)
app.add_typer(plugin.app, name="plugin")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"homer-hep {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Put a hadronization uncertainty on PYTHIA samples, and fit the fragmentation function to data."""


def main() -> None:
    collect_less()
    # A batch system ends a job with SIGTERM: clean up as for Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    show, postponed = warnings.showwarning, dict[str, None]()
    warnings.simplefilter("always", HomerWarning)
    warnings.showwarning = lambda message, category, *rest, **more: (
        postponed.setdefault(str(message))
        if issubclass(category, HomerWarning)
        else show(message, category, *rest, **more)
    )
    try:
        app(prog_name="homer-hep")
    except HomerError as error:
        sys.exit(f"Error: {error}")
    except (PermissionError, NotADirectoryError) as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}. Check the path and its permissions.")
    finally:
        # Last, where they are read.
        sys.stdout.flush()
        for message in postponed:
            print(f"Warning: {message}", file=sys.stderr)
