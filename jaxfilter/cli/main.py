"""The `jaxfilter` command."""

import atexit
import gc
import importlib.metadata
import io
import os
import sys
from typing import Annotated

import typer

import jaxfilter
from jaxfilter.cli import (
    analyze,
    apply,
    explore,
    fit,
    models,
    onset,
    screen,
    simulate,
    solve,
    sweep,
)
from jaxfilter.cli.output import printable
from jaxfilter.cli.paper import command as paper
from jaxfilter.errors import JaxfilterError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    paper.demo,
    models.models,
    explore.explore,
    analyze.analyze,
    apply.apply,
    sweep.sweep,
    fit.fit,
    onset.onset,
    screen.screen,
    solve.solve,
    simulate.simulate,
    models.convert,
    paper.paper,
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxfilter {jaxfilter.__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What pattern does this tissue make of this input, and which parameters give mine?"""


def run(arguments: list[str] | None = None) -> None:
    """Bad input ends with one message and exit code 1, or 2 for a mistake in the flags."""
    try:
        app(arguments, prog_name="jaxfilter")
    except (JaxfilterError, OSError, MemoryError) as error:
        typer.echo(
            f"Error: {printable(str(error) or 'There is not enough memory.', as_flags=True)}",
            err=True,
        )
        sys.exit(1)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page lacks most letters
            stream.reconfigure(errors="backslashreplace")
    # Imports and tracing make millions of objects that stay, and each collection walks them all.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    if sys.argv[1:] and not {"--help", "--version"}.intersection(sys.argv):
        # This one logs a false alarm about the processor whenever it loads from the cache.
        if importlib.metadata.version("jaxlib") == "0.10.0":
            os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        from jaxfilter.caching.folder import use_cache  # and with it JAX

        use_cache()
    run()
