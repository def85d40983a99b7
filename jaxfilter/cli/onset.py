"""`jaxfilter onset`: find the bifurcation along a parameter, and the pattern beyond it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import parse
from jaxfilter.cli.analyze import has_modes
from jaxfilter.cli.options import Json, ModelOptions, Picture, Steady, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxfilter.bifurcation.result import Onset

# The range plotted on each side of the threshold, as a fraction of its distance from the first
# value.
_PLOTTED_RANGE = 0.1


@with_groups
def onset(
    cell: ModelOptions,
    cells: TissueOptions,
    vary: Annotated[
        str, Option(metavar="NAME=FIRST:LAST", help="The tissue must be stable at FIRST.")
    ],
    at: Annotated[
        float | None, Option(help="A value past the onset, for the amplitude and the patterns.")
    ] = None,
    along: Annotated[
        str | None,
        Option(metavar="NAME=LOW:HIGH:COUNT", help="A second parameter, for a curve of onsets."),
    ] = None,
    picture: Picture = Path("jaxfilter-onset.png"),
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Find where along a parameter a pattern sets in, and whether it is stripes or spots."""
    ((name, text),) = parse.assignments([vary], "--vary").items()
    between, (model, readout, _), tissue = parse.pair(text, "--vary"), cell.load(), cells.build()
    second = {
        k: parse.values(v, "--along")
        for k, v in parse.assignments([along] if along else [], "--along").items()
    }
    if second and at is not None:
        raise JaxfilterError("--at is for one onset. Leave --along out.")
    found = jf.onset(model, tissue, name, between, along=second or None, steady=steady)
    summary = {"model": model.name, **cells.described(tissue), "parameter": found.parameter}
    figure, (row,) = panels(1, 2, title=f"{model.name} on a {tissue}")
    if second:
        summary |= {"along": found.along, **_threshold_summary(found)}
        _draw_curve(found, tissue, *row)
    else:
        summary |= _threshold_summary(found) | _amplitude_summary(found, readout, at)
        side = np.sign(between[1] - between[0])
        shift = side * _PLOTTED_RANGE * abs(float(found.value) - between[0])
        if has_modes(jf.analyze(found.model, tissue, steady="nearest", throw=False)):
            _draw_dispersion(found, tissue, shift, row[0])
        else:
            row[0].set_axis_off()
        extent = shift if at is None else at - float(found.value)
        _draw_amplitude(found, readout, extent, side, row[1])
    report(summary | {"picture": save(figure, picture)}, json)


def _threshold_summary(found: "Onset") -> dict[str, Any]:
    return {key: getattr(found, key) for key in ("value", "kind", "wavelength", "frequency")}


def _amplitude_summary(found: "Onset", readout: str, at: float | None) -> dict[str, Any]:
    """Return the results of the amplitude equation, with a warning for any that are undefined."""
    entries: dict[str, Any] = {}
    try:
        entries["supercritical"] = found.supercritical
        if found.kind != "fold":
            entries |= {"readout": readout}
            terms = found.coefficients(readout)._asdict()
            entries["coefficients"] = {k: v for k, v in terms.items() if not np.isnan(v)}
        if at is not None:
            entries["amplitude"] = found.amplitude(readout, at)
        if at is not None and found.kind == "turing":
            entries["patterns"] = found.patterns(readout, at)
    except JaxfilterError as error:
        warn(str(error))
    return entries


def _draw_curve(found: "Onset", tissue: "jf.Tissue", values: "Axes", scales: "Axes") -> None:
    """Plot the threshold, and the wavelength there, against the second parameter."""
    from jaxfilter.plot.lengths import with_unit
    from jaxfilter.plot.style import wrapped
    from jaxfilter.plot.ticks import number_ticks

    jf.plot.threshold(found, ax=values)
    if not np.isfinite(found.wavelength).any():
        scales.remove()
        return
    ((name, places),) = found.along.items()
    scales.plot(places, found.wavelength, ".-")
    scales.set(xlabel=wrapped(name), ylabel=with_unit("wavelength at the onset", tissue))
    scales.set(xscale=values.get_xscale(), xlim=values.get_xlim())
    number_ticks(scales.xaxis, scales.yaxis)


def _draw_dispersion(found: "Onset", tissue: "jf.Tissue", shift: float, ax: "Axes") -> None:
    """Plot the dispersion relation at the threshold, and at `shift` on each side of it."""
    digits = int(np.clip(np.log10(abs(float(found.value) / shift) + 1) + 3, 4, 12)) if shift else 4
    for side in (-1, 0, 1):
        value = float(found.value) + side * shift
        model = found.model.with_params({found.parameter: value})
        filt = jf.analyze(model, tissue, steady="nearest", throw=False)
        if np.isfinite(filt.growth_rate()).all():
            label = f"{found.parameter} = {value:.{digits}g}" + " (onset)" * (side == 0)
            jf.plot.dispersion(filt, ax=ax, label=label)


def _draw_amplitude(found: "Onset", readout: str, shift: float, side: float, ax: "Axes") -> None:
    """Plot the bifurcation diagram of the amplitude equation, with unstable branches dashed."""
    from jaxfilter.plot.style import legend, wrapped
    from jaxfilter.plot.ticks import number_ticks

    try:
        growth, cubic, *_ = found.coefficients(readout)
        supercritical = found.supercritical
    except JaxfilterError:
        growth = cubic = 0.0
    if found.kind == "fold" or not cubic or (cubic > 0) != supercritical:
        ax.remove()
        return
    value, steps = float(found.value), side * abs(shift) * np.linspace(0, 1, 60) ** 2
    ax.plot(value - steps, 0 * steps, "-", color="0.3", label="stable")
    ax.plot(value + steps, 0 * steps, "--", color="0.3", label="unstable")
    sizes = np.sqrt(np.abs(growth * steps / cubic))
    ax.plot(value + np.sign(cubic) * steps, sizes, "-" if supercritical else "--")
    ax.set(xlabel=wrapped(found.parameter), ylabel=wrapped(f"amplitude of {readout}"))
    ax.set_title("supercritical" if supercritical else "subcritical", size="medium")
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax)
