"""`jaxfilter solve`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli.holds import Held, holds
from jaxfilter.cli.options import CellOptions, Json, Picture, Steady, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import FileOptions, TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix

UNSTABLE_PATTERN = (
    "The nonlinear steady state is unstable, so the tissue will not stay there. "
    "`jaxfilter simulate` with a --perturbation shows where it goes."
)


def about_mean(model: "jf.Model", input: str, field: np.ndarray) -> "tuple[jf.Model, str, float]":
    """The model with its input at the field's mean, the input's name in it, and that mean."""
    from jaxfilter.io.models import with_source

    # A mean that is only rounding must not turn a conserved total into a drifting one.
    mean = float(field.mean()) if abs(field.mean()) > 1e-12 * np.abs(field).max() else 0.0
    if input in model.params:
        return model.with_params({input: mean}), input, mean
    return (*with_source(model, input, mean), mean) if mean else (model, input, mean)


@with_groups
def solve(
    cell: CellOptions,
    cells: TissueOptions,
    files: FileOptions,
    prepattern: Annotated[Path | None, Option(help="The input's value in each cell.")] = None,
    held: Held = None,
    output: Annotated[
        Path, Option("--output", "-o", help="The readout, as CSV, NPY or TIFF.")
    ] = Path("jaxfilter-solve.csv"),
    picture: Picture = Path("jaxfilter-solve.png"),
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """The nonlinear steady state under a prepattern or held cells, and whether it is stable."""
    checked_suffix(output)
    if prepattern is None and not held:
        raise JaxfilterError("Give a --prepattern, or hold a state in some cells with --held.")
    (model, readout, input), inputs = cell.load(), {}
    tissue, field = cells.with_optional_field(prepattern, files)
    if field is not None:
        model, name, _ = about_mean(model, input, field)
        inputs[name] = field
    if len(tissue.shape) > 2 and output == Path("jaxfilter-solve.csv"):
        output = output.with_suffix(".npy")
    solution = jf.solve(model, tissue, inputs, held=holds(held, tissue), steady=steady)
    if readout not in solution.state:
        raise JaxfilterError(f"{readout} only piles up, and was set aside. Choose another readout.")
    values = np.asarray(solution.state[readout])
    jf.save_field(output, values, tissue, name=readout)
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
        "picture": save(figure, picture),
    }
    report(found, json)
    if not solution.stable:
        warn(UNSTABLE_PATTERN)
