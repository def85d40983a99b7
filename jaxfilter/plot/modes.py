"""Results by mode: against wavelength, or as a map."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from jaxfilter.cell.inputs import Input, Noise
from jaxfilter.cell.molecules import Molecular
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter, refusals_of
from jaxfilter.filtering.summaries import Band
from jaxfilter.modes.passband import HALF_POWER
from jaxfilter.plot.curves import Envelope, padded
from jaxfilter.plot.growth import oscillates
from jaxfilter.plot.lengths import with_unit
from jaxfilter.plot.style import Limits, axes, colour_bar, colours, legend, wrapped
from jaxfilter.plot.ticks import number_ticks
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_field

_KEY = "0.3"  # the colour of a key that holds for every curve
# The range that each dispersion relation needs, so that several can share their axes.
_FRAMES: "weakref.WeakKeyDictionary[Line2D, tuple[float, float]]" = weakref.WeakKeyDictionary()


def _modes_of(filt: Filter) -> Envelope:
    if np.ndim(refusals_of(filt).linear.state.status):
        raise JaxfilterError("Draw one filter at a time; this is a batch of them.")
    return Envelope(filt.wavelengths)


def _against_wavelength(
    filt: Filter,
    modes: Envelope,
    values: ArrayLike,
    ax: Axes,
    label: str | None,
    frame: tuple[float, float] | None = None,
) -> Line2D:
    """Dots for a few modes, a curve for many, and a band where modes of one wavelength differ.

    The uniform mode is a triangle on the right. With a `frame`, the values are growth rates.
    """
    flat, x = np.ravel(values), modes.wavelengths
    known = flat[np.isfinite(flat)]
    height = float(np.ptp(frame or known)) if known.size else 0.0
    upper, lower = modes.bounds(flat, height)
    is_spread = modes.gap(flat.clip(*frame) if frame else flat, upper, lower) > 0.03 * height > 0
    shown = modes.waves if modes.is_sparse else upper
    is_joined = not (modes.is_sparse and is_spread)
    look: dict[str, Any] = {"marker": "o" if modes.is_sparse else "", "markersize": 4}
    look["linestyle"] = "-" if is_joined else ""
    (line,) = ax.plot(x[shown], flat[shown], **look)
    colour, named, keys = line.get_color(), line, dict[str, Artist]()
    if is_joined and not np.array_equal(upper, lower):
        around = np.r_[upper, lower[::-1]]
        outline = [np.c_[x[around], flat[around]]]
        ax.add_collection(PolyCollection(outline, color=colour, alpha=0.3, linewidth=0))
        if is_spread:
            over = "directions" if len(filt.tissue.shape) > 1 else "modes"
            keys[f"range over {over}"] = Patch(color=colour, alpha=0.3, linewidth=0)
    uniform = modes.uniform[:1]
    turns = np.zeros(len(uniform) + len(shown), bool)
    if frame is not None and known.size:
        turns = oscillates(filt, np.r_[uniform, shown]) & np.isfinite(flat[np.r_[uniform, shown]])
    if (waves := turns[len(uniform) :]).any():
        line.set(linestyle=(0, (3, 2)) if is_joined else "", markerfacecolor="white")
        (named,) = ax.plot(x[shown], np.where(waves, np.nan, flat[shown]), color=colour, **look)
    if turns.any():
        key: dict[str, Any] = look | {"linestyle": (0, (3, 2)), "markerfacecolor": "white"}
        keys["oscillating modes"] = Line2D([], [], color=_KEY, **key)
    if np.isfinite(flat[uniform]).any():
        fill = "white" if turns[0] else colour
        edge: dict[str, Any] = {
            "transform": ax.get_yaxis_transform(),
            "clip_on": False,
            "zorder": 3,
        }
        ax.plot([1], flat[uniform], ">", color=colour, markerfacecolor=fill, **edge)
        ax.update_datalim([(1, flat[uniform[0]])], updatex=False)
        keys["uniform mode"] = Line2D([], [], color=_KEY, marker=">", linestyle="")
    if not known.size:
        why = "infinite" if filt.stable else str(filt.status)
        keys[wrapped(f"{label or 'no values'}: {why}")] = Line2D([], [], linestyle="")
    elif label:
        named.set_label(wrapped(label))
    ax.set(xscale="log", xlabel=with_unit("wavelength", filt.tissue))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax, keys)
    return line


def _of_sizes(
    filt: Filter, modes: Envelope, values: ArrayLike, ax: Axes, label: str | None
) -> ColorType:
    """On an axis from zero. Returns the colour for its passband: grey, unless it has a label."""
    line = _against_wavelength(filt, modes, values, ax, label)
    ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    return line.get_color() if label else _KEY


def _shade(filt: Filter, readout: str, input: Input, ax: Axes, colour: ColorType) -> Band:
    band, (left, right) = filt.passband(readout, input), ax.get_xlim()
    short, long = np.clip(np.asarray(band.edges), left, right)
    for span in [(left, short), (long, right)] if band.kind == "bandstop" else [(short, long)]:
        ax.axvspan(*span, color=colour, alpha=0.1, linewidth=0)
    ax.set_xlim(left, right)
    if np.isfinite(band.peak_gain):
        legend(ax, {"passband": Patch(color=colour, alpha=0.1, linewidth=0)})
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
    modes, sizes = _modes_of(filt), np.abs(filt.gain(readout, input))
    ax = axes(ax)
    colour = _of_sizes(filt, modes, sizes, ax, label)
    if passband and np.isfinite((band := _shade(filt, readout, input, ax, colour)).peak_gain):
        ax.axhline(float(band.peak_gain) * HALF_POWER, color=colour, linestyle=":", linewidth=0.8)
    ax.set_ylabel(wrapped(f"|gain| from {_name(input)} to {readout}"))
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
    modes, values = _modes_of(filt), filt.variance(readout, inputs)
    ax = axes(ax)
    colour = _of_sizes(filt, modes, values, ax, label)
    first = inputs[0] if isinstance(inputs, list | tuple) else inputs
    if passband and not isinstance(first, Molecular):
        _shade(filt, readout, first, ax, colour)  # type: ignore[arg-type]
    ax.set_ylabel(wrapped(f"variance of {readout}"))
    return ax


def dispersion(filt: Filter, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The growth rate against wavelength. Modes above the line grow; dashed ones oscillate.

    It is framed on zero and the peak, so fine waves that decay fast may leave the picture.
    """
    modes, rates = _modes_of(filt), np.asarray(filt.growth_rate())
    ax, frame = axes(ax), modes.growth_frame(rates)
    _FRAMES[_against_wavelength(filt, modes, rates, ax, label, frame)] = frame
    frames = [_FRAMES[line] for line in ax.lines if line in _FRAMES]
    if len(frames) == 1:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    ax.set(ylim=padded(np.min(frames), np.max(frames)), ylabel="growth rate (1 / time)")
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
    boundaries = geometry_of(tissue).layout.boundaries
    array = np.asarray(as_field((), values, "The values", complex_allowed=True, scan=False))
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
        number_ticks(side)
    colour_bar(ax, drawn, label)
    return ax


def _name(input: Input) -> str:
    return input if isinstance(input, str) else " + ".join(input)
