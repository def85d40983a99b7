"""`jaxfilter explore`."""

import contextlib
import importlib.util
import threading
import webbrowser
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxfilter.cli.options import CellOptions, Steady, Volume, with_groups
from jaxfilter.cli.solve import about_mean
from jaxfilter.cli.tissues import FileOptions, TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.waiting import waiting


@with_groups
def explore(
    cell: CellOptions,
    cells: TissueOptions,
    files: FileOptions,
    prepattern: Annotated[
        Path | None, Option(help="The input's value in each cell; weak white noise by default.")
    ] = None,
    volume: Volume = None,
    port: Annotated[int, Option(min=0, max=65535, help="By default, a free one.")] = 0,
    browser: Annotated[bool, Option(help="Whether to open the page.")] = True,
    steady: Steady = "flow",
) -> None:
    """Open a local page on which the filter and its pattern follow the parameters' sliders."""
    if importlib.util.find_spec("bokeh") is None:
        raise JaxfilterError(
            'The explorer needs Bokeh. In the clone, run pip install ".[explore]"; or pip install '
            "bokeh."
        )
    from jaxfilter.explorer.server import serve
    from jaxfilter.explorer.subject import Subject

    model, readout, input = cell.load()
    tissue, field = cells.with_optional_field(prepattern, files)
    if field is not None:
        model, input, _ = about_mean(model, input, field)

    @waiting("Preparing the page")
    def prepare() -> Subject:
        return Subject(model, tissue, readout, input, field, volume, steady)

    def ready(address: str) -> None:
        typer.echo(f"The explorer is at {address} until you press Ctrl-C.")
        if browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with contextlib.suppress(KeyboardInterrupt):
        serve(prepare, port, ready)
