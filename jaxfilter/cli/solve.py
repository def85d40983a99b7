"""`jaxfilter solve`: find the nonlinear steady state of a tissue."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.held import Held, parse_held
from jaxfilter.cli.options import Json, ModelOptions, Picture, Steady, Tidy, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.prepatterns import Prepatterns, read_prepatterns, set_inputs_to_means
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix
from jaxfilter.io.formats import FIELD_SUFFIXES

UNSTABLE_PATTERN = (
    "The nonlinear steady state is unstable, so the tissue will not stay there. "
    "`jaxfilter simulate` with a --perturbation shows where it goes."
)


@with_groups
def solve(
    cell: ModelOptions,
    cells: TissueOptions,
    files: FieldOptions,
    prepattern: Prepatterns = None,
    held: Held = None,
    output: Annotated[
        Path, Option("--output", "-o", help="The readout, as CSV, NPY, TIFF or VTU.")
    ] = Path("jaxfilter-solve.csv"),
    tidy: Tidy = None,
    picture: Picture = Path("jaxfilter-solve.png"),
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Find the nonlinear steady state under a prepattern or held cells, and its stability."""
    checked_suffix(output, FIELD_SUFFIXES)
    if not prepattern and not held:
        raise JaxfilterError("Give a --prepattern, or hold a state in some cells with --held.")
    model, readout, names = cell.load_with_inputs()
    tissue, inputs = read_prepatterns(names, prepattern, cells, files)
    model, inputs = set_inputs_to_means(model, inputs)
    if len(tissue.shape) > 2 and output == Path("jaxfilter-solve.csv"):
        output = output.with_suffix(".npy")
    solution = jf.solve(model, tissue, inputs, held=parse_held(held, tissue), steady=steady)
    if readout not in solution.state:
        raise JaxfilterError(
            f"{readout} only accumulates, and was set aside. Choose another readout."
        )
    values = np.asarray(solution.state[readout])
    jf.save_field(output, values, tissue, name=readout)
    if tidy is not None:
        jf.save_field(tidy, solution.state, tissue, tidy=True)
    figure, ((ax,),) = panels(1, 1, (6.0, 4.2), f"{model.name} on a {tissue}")
    jf.plot.pattern(tissue, values, ax=ax, label=readout)
    found = {
        "model": model.name,
        **cells.described(tissue),
        "readout": readout,
        "range": [values.min(), values.max()],
        "residual": solution.residual,
        "stable": solution.stable,
        "growth_rate": solution.growth_rate,
        "output": output,
        **({"tidy": tidy} if tidy else {}),
        "picture": save(figure, picture),
    }
    report(found, json)
    if not solution.stable:
        warn(UNSTABLE_PATTERN)
