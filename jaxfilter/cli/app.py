"""The `jaxfilter` command and its subcommands."""

from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import jaxfilter
from jaxfilter.cli import (
    analyze,
    apply,
    explore,
    fit,
    invert,
    models,
    onset,
    screen,
    simulate,
    solve,
    sweep,
)
from jaxfilter.cli.output import warn
from jaxfilter.cli.paper import command as paper


class _Command(TyperCommand):
    """A Typer command that warns when a flag with one value is repeated, as the last one wins."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:  # noqa: ANN401
        given = list(args)
        rest = super().parse_args(ctx, args)
        for flag, count in Counter(self.make_parser(ctx).parse_args(given)[2]).items():
            is_switch = getattr(flag, "is_flag", False) and not flag.secondary_opts
            if count > 1 and not (flag.multiple or is_switch):
                warn(f"{flag.opts[0]} was given {count} times, and only the last is used.")
        return rest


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
    invert.invert,
    onset.onset,
    screen.screen,
    solve.solve,
    simulate.simulate,
    models.convert,
    paper.paper,
):
    app.command(cls=_Command, short_help=(command.__doc__ or "").partition("\n")[0])(command)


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
