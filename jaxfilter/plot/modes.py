"""Results by mode: against wavelength, or as a map."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.typing import ColorType

from jaxfilter.cell.inputs import Input, Noise
from jaxfilter.cell.molecules import Molecular
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter
from jaxfilter.filtering.summaries import Band
from jaxfilter.kernels.bands import HALF_POWER
from jaxfilter.plot.style import Limits, axes, colour_bar, colours, plain
from jaxfilter.tissue.tissue import Tissue, geometry_of

_MOST_POINTS = 6000


def _against_wavelength(filt: Filter, values: ArrayLike, ax: Axes, label: str | None) -> ColorType:
    """A line on one axis of cells, dots on more. The uniform mode is a triangle on the right."""
    wavelengths, values = filt.wavelengths.ravel(), np.ravel(values)
    order = np.argsort(-wavelengths, kind="stable")
    uniform, order = order[np.isinf(wavelengths[order])], order[np.isfinite(wavelengths[order])]
    if len(order) > _MOST_POINTS:
        kept = np.geomspace(1, len(order), _MOST_POINTS).astype(int) - 1
        order = order[np.union1d(kept, [values[order].argmax(), values[order].argmin()])]
    style = ("o-" if len(order) < 60 else "-") if len(filt.tissue.shape) == 1 else "o"
    size = 3.5 if len(order) < 200 else 2
    (line,) = ax.plot(
        wavelengths[order], values[order], style, markersize=size, label=label and plain(label)
    )
    ax.plot(
        np.ones(len(uniform)),
        values[uniform],
        ">",
        color=line.get_color(),
        transform=ax.get_yaxis_transform(),
        clip_on=False,
    )
    ax.update_datalim([(1, value) for value in values[uniform]], updatex=False)
    ax.set(
        xscale="log",
        xlabel="wavelength" + length_unit(filt.tissue),
    )
    few_decades = len(order) and wavelengths[order].max() < 300 * wavelengths[order].min()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    if label:
        ax.legend(fontsize="small")
    return line.get_color()


def length_unit(tissue: Tissue) -> str:
    """For an axis's label. A segmentation's lengths are in pixels, or in the user's own unit."""
    cells = geometry_of(tissue).layout
    is_counted = cells.sites is not None or cells.anatomy.positions is None
    return " (cells)" * (
        cells.has_cells and is_counted and cells.spacing == 1 and not cells.physical
    )


def _shade(filt: Filter, readout: str, input: Input, ax: Axes, colour: ColorType) -> Band:
    band, (left, right) = filt.passband(readout, input), ax.get_xlim()
    short, long = np.clip(np.asarray(band.edges), left, right)
    for span in [(left, short), (long, right)] if band.kind == "bandstop" else [(short, long)]:
        ax.axvspan(*span, color=colour, alpha=0.12, linewidth=0)
    ax.set_xlim(left, right)
    return band


def gain(
    filt: Filter,
    readout: str,
    input: Input,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    passband: bool = True,
) -> Axes:
    """The size of the gain against wavelength, with the half-power band shaded."""
    ax = axes(ax)
    colour = _against_wavelength(filt, np.abs(filt.gain(readout, input)), ax, label)
    if passband and np.isfinite((band := _shade(filt, readout, input, ax, colour)).peak_gain):
        ax.axhline(float(band.peak_gain) * HALF_POWER, color=colour, linestyle=":", linewidth=0.8)
    ax.set_ylabel(plain(f"|gain| from {_name(input)} to {readout}"))
    return ax


def variance(
    filt: Filter,
    readout: str,
    inputs: Sequence[Noise],
    *,
    ax: Axes | None = None,
    label: str | None = None,
    passband: bool = True,
) -> Axes:
    """The variance under white noise against wavelength, with the first input's passband shaded."""
    ax = axes(ax)
    colour = _against_wavelength(filt, filt.variance(readout, inputs), ax, label)
    first = inputs[0] if isinstance(inputs, list | tuple) else inputs
    if passband and not isinstance(first, Molecular):
        _shade(filt, readout, first, ax, colour)  # type: ignore[arg-type]
    ax.set_ylabel(plain(f"variance of {readout}"))
    return ax


def dispersion(filt: Filter, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The growth rate against wavelength. Modes above the line grow."""
    ax = axes(ax)
    _against_wavelength(filt, filt.growth_rate(), ax, label)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_ylabel("growth rate")
    return ax


def mode_map(
    tissue: Tissue,
    values: ArrayLike,
    *,
    ax: Axes | None = None,
    label: str | None = "value",
    limits: Limits = None,
) -> Axes:
    """A per-mode result on a tissue with two axes. Periodic axes have mode 0 in the middle.

    Complex values are drawn by their size. `label` names the colour bar; None leaves it out.
    """
    array, boundaries = np.asarray(values), geometry_of(tissue).layout.boundaries
    if len(boundaries) != 2 or array.shape != tissue.shape:
        raise JaxfilterError(
            f"A mode map needs a lattice with two axes, and values of its shape; got {tissue} and "
            f"{array.shape}."
        )
    array, firsts = np.abs(array) if np.iscomplexobj(array) else array, []
    for axis, (boundary, size) in enumerate(zip(boundaries, tissue.shape, strict=True)):
        firsts.append(-(size // 2) if boundary == "periodic" else 0)
        array = np.roll(array, -firsts[-1], axis)
    (top, left), (rows, columns) = np.array(firsts) - 0.5, tissue.shape
    ax = axes(ax)
    drawn = ax.imshow(
        array, extent=(left, left + columns, top + rows, top), **colours(array, limits)
    )
    ax.set(xlabel="mode n (across columns)", ylabel="mode m (down rows)")
    for side in (ax.xaxis, ax.yaxis):
        side.set_major_locator(MaxNLocator(5, integer=True))
    colour_bar(ax, drawn, label)
    return ax


def _name(input: Input) -> str:
    return input if isinstance(input, str) else " + ".join(input)
