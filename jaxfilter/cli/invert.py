"""`jaxfilter invert`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

import jaxfilter as jf
from jaxfilter.cli.fields import FileOptions
from jaxfilter.cli.options import CellOptions, Json, Picture, Steady, open_pair, sizes, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix
from jaxfilter.io.formats import FIELD_SUFFIXES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES = (".png", ".bmp", ".tif", ".tiff")
_NOTABLE = 0.05  # of the wanted pattern


@with_groups
def invert(
    cell: CellOptions,
    wanted: Annotated[
        Path, Argument(help="The readout wanted in each cell; NaN or empty where any will do.")
    ],
    cells: TissueOptions,
    files: FileOptions,
    bounds: Annotated[
        str,
        Option(
            metavar="LOW:HIGH",
            help="The input at black and at white. An end left out is free, and is then the "
            "design's own extreme.",
        ),
    ] = "0:",
    nonlinear: Annotated[
        bool, Option("--nonlinear", help="Fit the full tissue, not its filter.")
    ] = False,
    regularization: Annotated[
        float, Option(help="Give up modes whose gain is below this share of the peak.")
    ] = 1e-3,
    steps: Annotated[int, Option(min=1, help="The most steps of the search.")] = 200,
    output: Annotated[
        Path,
        Option(
            "--output", "-o", help="The grey image, as PNG, BMP or TIFF; or values, as CSV or NPY."
        ),
    ] = Path("jaxfilter-light.png"),
    values: Annotated[
        Path | None, Option(help="Also write the input's values, as CSV, NPY or float TIFF.")
    ] = None,
    size: Annotated[
        str | None,
        Option(
            metavar="WIDTHxHEIGHT", help="The projector's pixels. The tissue is centred in them."
        ),
    ] = None,
    bits: Annotated[int, Option(help="Of the image: 8 or 16.")] = 8,
    gamma: Annotated[
        float, Option(help="The projector's light goes as the grey level to this power.")
    ] = 1.0,
    picture: Picture = Path("jaxfilter-invert.png"),
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """The light pattern that gives a wanted readout, as an image for a projector."""
    from jaxfilter.io.images.projector import GreyScale, cell_image, write_image
    from jaxfilter.validation.arguments import positive

    suffix, (low, high) = checked_suffix(output, (*_IMAGES, ".csv", ".npy", ".vtu")), _ends(bounds)
    if values is not None:
        checked_suffix(values, FIELD_SUFFIXES)
    if bits not in (8, 16) or (bits == 16 and suffix == ".bmp"):
        raise JaxfilterError("--bits is 8, or for a PNG or TIFF image 16.")
    if output.resolve() == picture.resolve():
        raise JaxfilterError("--output and --picture name one file. Give each its own.")
    gamma, (model, readout, input) = positive(gamma, "--gamma"), cell.load()
    tissue, (aim,) = cells.with_fields([wanted], files, missing=math.nan)
    cell_at = cell_image(tissue, _size(size)) if suffix in _IMAGES else None
    filt = jf.analyze(model, tissue, steady=steady)
    design = jf.invert(
        filt,
        readout,
        input,
        aim,
        regularization=regularization,
        nonlinear=nonlinear,
        bounds=None if (low, high) == (-math.inf, math.inf) else (low, high),
        steps=steps,
    )
    light, base = np.asarray(design.prepattern, float), float(filt.steady_state[readout])
    found = {
        "model": model.name,
        **cells.described(tissue),
        "readout": readout,
        "input": input,
        "input_range": [light.min(), light.max()],
        "missed_share": design.unreachable_share,
    }
    if cell_at is None:
        jf.save_field(output, light, tissue, name=input)
    else:
        black = low if math.isfinite(low) else float(light.min())
        white = high if math.isfinite(high) else float(light.max())
        scale = GreyScale(black, white if white > black else black + 1, bits, gamma)
        write_image(output, levels := scale.levels(light), cell_at)
        shown, exact = (filt.apply(readout, {input: f}) for f in (scale.values(levels), light))
        rounding = _share(np.asarray(shown - exact), aim - base)
        found |= {"black": scale.black, "white": scale.white, "rounding_share": rounding}
        found["image"] = f"{cell_at.shape[1]} x {cell_at.shape[0]}, {bits} bits, gamma {gamma:g}"
        if rounding > _NOTABLE:
            warn(
                f"Rounding to {2**bits} grey levels changes the pattern by {rounding:.0%}. Narrow "
                "the --bounds, or use --bits 16."
            )
    if values is not None:
        jf.save_field(values, light, tissue, name=input)
    figure = _draw(filt, readout, input, aim, light, np.asarray(design.pattern))
    report(found | {"output": output, "values": values, "picture": save(figure, picture)}, json)
    if design.unreachable_share > 2 * _NOTABLE:
        warn(
            f"The design misses {design.unreachable_share:.0%} of the wanted pattern. That runs "
            f"from {np.nanmin(aim):.4g} to {np.nanmax(aim):.4g}, and {readout} rests at "
            f"{base:.4g}. Widen the --bounds, ask for softer edges, or map an image to the "
            "readout's own range with --rescale."
        )
    if not nonlinear and (doubt := _doubt(filt, readout, {input: light}, aim, steady)):
        warn(f"{doubt} Ask for a weaker pattern, or add --nonlinear.")


def _ends(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise JaxfilterError(f"--bounds: write LOW:HIGH, LOW: or :, as in 0:2, not {text!r}.")
    low, high = open_pair(text, "--bounds")
    return -math.inf if low is None else low, math.inf if high is None else high


def _size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if len(size := sizes(text, "--size")) != 2 or not all(size):
        raise JaxfilterError(f"--size: write WIDTHxHEIGHT, as in 1920x1080, not {text!r}.")
    return size[0], size[1]


def _share(error: np.ndarray, departure: np.ndarray) -> float:
    matters = ~np.isnan(departure)
    return float(np.linalg.norm(error[matters]) / (np.linalg.norm(departure[matters]) or 1))


def _doubt(filt: "jf.Filter", readout: str, inputs: dict, aim: np.ndarray, steady: str) -> str:
    """The image goes to an experiment, so a design by the filter is tried on the full tissue."""
    try:
        solution = jf.solve(filt.model, filt.tissue, inputs, steady=steady)
        if not solution.stable:
            return "Under this design the full tissue is unstable."
    except JaxfilterError:
        return "Under this design no steady state of the full tissue was found."
    error = np.asarray(solution.state[readout] - filt.apply(readout, inputs))
    if (share := _share(error, aim - float(filt.steady_state[readout]))) > 2 * _NOTABLE:
        return f"The full tissue departs from the filter by {share:.0%} of the wanted pattern."
    return ""


def _draw(
    filt: "jf.Filter",
    readout: str,
    input: str,
    aim: np.ndarray,
    light: np.ndarray,
    made: np.ndarray,
) -> "Figure":
    figure, (row,) = panels(1, 3, title=f"{filt.model.name} on a {filt.tissue}")
    limits = (min(np.nanmin(aim), made.min()), max(np.nanmax(aim), made.max()))
    for ax, title, field in ((row[0], "wanted", aim), (row[2], "what the design gives", made)):
        jf.plot.pattern(filt.tissue, field, ax=ax, label=readout, limits=limits).set_title(title)
    jf.plot.pattern(filt.tissue, light, ax=row[1], label=input).set_title("the design")
    return figure
