"""`jaxfilter models` and `jaxfilter convert`: list, print and convert models."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxfilter as jf
from jaxfilter.cli.options import Json, ModelOptions, with_groups
from jaxfilter.cli.output import printable, report
from jaxfilter.errors import JaxfilterError


def _described(model: "jf.Model") -> dict:
    """Return the report's entries on a model."""
    return {
        "name": model.name,
        "description": model.description,
        "states": model.states,
        "signals": list(model.signals),
        "parameters": model.params,
    }


def models(
    model: Annotated[
        str | None, typer.Argument(help="Print this model's file, to read or to copy and edit.")
    ] = None,
    json: Json = False,
) -> None:
    """List the built-in models, or print one."""
    from jaxfilter.io.models import builtin_file, builtin_models, model_text

    if model is None:
        found = {name: jf.load_model(name) for name in builtin_models()}
        report({name: _described(m) if json else m.description for name, m in found.items()}, json)
    elif json:
        report(_described(jf.load_model(model)), json)
    else:
        is_builtin = model in builtin_models()
        text = builtin_file(model) if is_builtin else model_text(jf.load_model(model))
        # Redirected, it is a model file, which is UTF-8 whatever the console's code page.
        typer.echo(printable(text) if sys.stdout.isatty() else printable(text).encode(), nl=False)


@with_groups
def convert(
    cell: ModelOptions,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="By default the model's file name with .toml, here."),
    ] = None,
    json: Json = False,
) -> None:
    """Write an SBML model, with its coupling, as a model file that you can edit."""
    from jaxfilter.io.models import with_readout_and_input

    model, readout, input = cell.load()
    path = output or Path(Path(cell.model).stem + ".toml")
    if output is None and path.exists():
        raise JaxfilterError(
            f"{path} exists, and may have been edited. Name the file to write with --output."
        )
    jf.save_model(with_readout_and_input(model, readout, input), path)
    report(_described(model) | {"output": path}, json)
