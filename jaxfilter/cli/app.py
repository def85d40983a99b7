"""The `jaxfilter` command and its subcommands."""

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
from jaxfilter.cli.paper import command as paper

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
