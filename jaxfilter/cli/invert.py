"""`jaxfilter invert`: design the input that gives a wanted pattern, as an image to project."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

import jaxfilter as jf
from jaxfilter.cli import parse
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.options import Json, ModelOptions, Picture, Steady, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix
from jaxfilter.io.formats import FIELD_SUFFIXES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES = (".png", ".bmp", ".tif", ".tiff")
# The relative error above which rounding gets a warning. Other errors get one at twice this.
_NOTABLE_ERROR = 0.05


@with_groups
def invert(
    cell: ModelOptions,
    wanted: Annotated[
        Path, Argument(help="The readout wanted in each cell; NaN or empty where any will do.")
    ],
    cells: TissueOptions,
    files: FieldOptions,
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
    """Design the light pattern that gives a wanted readout, as an image for a projector."""
    from jaxfilter.io.images.projector import GreyScale, cell_image, write_image
    from jaxfilter.validation.arguments import positive

    suffix = checked_suffix(output, (*_IMAGES, ".csv", ".npy", ".vtu"))
    low, high = _parse_bounds(bounds)
    if values is not None:
        checked_suffix(values, FIELD_SUFFIXES)
    if bits not in (8, 16) or (bits == 16 and suffix == ".bmp"):
        raise JaxfilterError("--bits is 8, or for a PNG or TIFF image 16.")
    if output.resolve() == picture.resolve():
        raise JaxfilterError("--output and --picture name one file. Give each its own.")
    gamma, (model, readout, input) = positive(gamma, "--gamma"), cell.load()
    tissue, (target,) = cells.with_fields([wanted], files, missing=math.nan)
    cell_at = cell_image(tissue, _parse_size(size)) if suffix in _IMAGES else None
    filt = jf.analyze(model, tissue, steady=steady)
    design = jf.invert(
        filt,
        readout,
        input,
        target,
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
        rounding = _relative_error(np.asarray(shown - exact), target - base)
        found |= {"black": scale.black, "white": scale.white, "rounding_share": rounding}
        found["image"] = f"{cell_at.shape[1]} x {cell_at.shape[0]}, {bits} bits, gamma {gamma:g}"
        if rounding > _NOTABLE_ERROR:
            warn(
                f"Rounding to {2**bits} grey levels changes the pattern by {rounding:.0%}. Narrow "
                "the --bounds, or use --bits 16."
            )
    if values is not None:
        jf.save_field(values, light, tissue, name=input)
    figure = _draw(filt, readout, input, target, light, np.asarray(design.pattern))
    report(found | {"output": output, "values": values, "picture": save(figure, picture)}, json)
    if design.unreachable_share > 2 * _NOTABLE_ERROR:
        warn(
            f"The design misses {design.unreachable_share:.0%} of the wanted pattern. That runs "
            f"from {np.nanmin(target):.4g} to {np.nanmax(target):.4g}, and {readout} rests at "
            f"{base:.4g}. Widen the --bounds, ask for softer edges, or map an image to the "
            "readout's own range with --rescale."
        )
    if not nonlinear and (
        problem := _check_nonlinear(filt, readout, {input: light}, target, steady)
    ):
        warn(f"{problem} Ask for a weaker pattern, or add --nonlinear.")


def _parse_bounds(text: str) -> tuple[float, float]:
    """Parse --bounds, with an infinite bound for an end that is left out."""
    if text.count(":") != 1:
        raise JaxfilterError(f"--bounds: write LOW:HIGH, LOW: or :, as in 0:2, not {text!r}.")
    low, high = parse.open_pair(text, "--bounds")
    return -math.inf if low is None else low, math.inf if high is None else high


def _parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if len(size := parse.sizes(text, "--size")) != 2 or not all(size):
        raise JaxfilterError(f"--size: write WIDTHxHEIGHT, as in 1920x1080, not {text!r}.")
    return size[0], size[1]


def _relative_error(error: np.ndarray, departure: np.ndarray) -> float:
    """Return the norm of `error` over that of `departure`, in the cells where that is not NaN."""
    matters = ~np.isnan(departure)
    return float(np.linalg.norm(error[matters]) / (np.linalg.norm(departure[matters]) or 1))


def _check_nonlinear(
    filt: "jf.Filter", readout: str, inputs: dict, target: np.ndarray, steady: str
) -> str:
    """Solve the nonlinear tissue under a linear design, and return a warning if they disagree."""
    try:
        solution = jf.solve(filt.model, filt.tissue, inputs, steady=steady)
        if not solution.stable:
            return "Under this design the full tissue is unstable."
    except JaxfilterError:
        return "Under this design no steady state of the full tissue was found."
    error = np.asarray(solution.state[readout] - filt.apply(readout, inputs))
    if (
        share := _relative_error(error, target - float(filt.steady_state[readout]))
    ) > 2 * _NOTABLE_ERROR:
        return f"The full tissue departs from the filter by {share:.0%} of the wanted pattern."
    return ""


def _draw(
    filt: "jf.Filter",
    readout: str,
    input: str,
    target: np.ndarray,
    light: np.ndarray,
    predicted: np.ndarray,
) -> "Figure":
    """Plot the wanted pattern, the designed input, and the pattern that it gives."""
    figure, (row,) = panels(1, 3, title=f"{filt.model.name} on a {filt.tissue}")
    limits = (min(np.nanmin(target), predicted.min()), max(np.nanmax(target), predicted.max()))
    for ax, title, field in (
        (row[0], "wanted", target),
        (row[2], "what the design gives", predicted),
    ):
        jf.plot.pattern(filt.tissue, field, ax=ax, label=readout, limits=limits).set_title(title)
    jf.plot.pattern(filt.tissue, light, ax=row[1], label=input).set_title("the design")
    return figure
