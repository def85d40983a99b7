"""`jaxfilter explore`: serve the interactive explorer."""

import contextlib
import importlib.util
import threading
import webbrowser
from typing import Annotated

import typer
from typer import Option

from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.options import ModelOptions, Steady, Volume, with_groups
from jaxfilter.cli.prepatterns import Prepatterns, read_prepatterns, set_inputs_to_means
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.reporting.notice import wait_notice


@with_groups
def explore(
    cell: ModelOptions,
    cells: TissueOptions,
    files: FieldOptions,
    prepattern: Prepatterns = None,
    volume: Volume = None,
    port: Annotated[int, Option(min=0, max=65535, help="By default, a free one.")] = 0,
    browser: Annotated[bool, Option(help="Whether to open the page.")] = True,
    steady: Steady = "flow",
) -> None:
    """Open a local page on which the filter and its pattern follow the parameters' sliders.

    With no --prepattern, the input is weak white noise.
    """
    if importlib.util.find_spec("bokeh") is None:
        raise JaxfilterError(
            'The explorer needs Bokeh. In the clone, run pip install ".[explore]"; or pip install '
            "bokeh."
        )
    from jaxfilter.explorer.analysis import ExplorerAnalysis
    from jaxfilter.explorer.server import serve

    model, readout, names = cell.load_with_inputs()
    tissue, inputs = read_prepatterns(names, prepattern, cells, files)
    model, inputs = set_inputs_to_means(model, inputs)
    input = next(iter(inputs), names[-1])

    @wait_notice("Preparing the page")
    def prepare() -> ExplorerAnalysis:
        return ExplorerAnalysis(model, tissue, readout, input, inputs or None, volume, steady)

    def ready(address: str) -> None:
        typer.echo(f"The explorer is at {address} until you press Ctrl-C.")
        if browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with contextlib.suppress(KeyboardInterrupt):
        serve(prepare, port, ready)
