"""Plot results by spatial mode: the gain, the variance and the dispersion relation."""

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
from jaxfilter.cell.molecular_noise import Molecular
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.filter import Filter, guard_of
from jaxfilter.filtering.summaries import Band
from jaxfilter.modes.passband import HALF_POWER
from jaxfilter.plot.curves import Envelope, padded
from jaxfilter.plot.growth import oscillates
from jaxfilter.plot.lengths import with_unit
from jaxfilter.plot.style import Limits, colour_bar, colour_scale, get_axes, legend, wrapped
from jaxfilter.plot.ticks import number_ticks
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation.arguments import as_field

_NEUTRAL = "0.3"  # the colour of a legend entry that applies to every curve
# The y range that each dispersion relation needs, so that several can share their axes.
_Y_RANGES: "weakref.WeakKeyDictionary[Line2D, tuple[float, float]]" = weakref.WeakKeyDictionary()


def _modes_of(filt: Filter) -> Envelope:
    """Return the `Envelope` of a filter's modes, refusing a batch of filters."""
    if np.ndim(guard_of(filt).linear.state.status):
        raise JaxfilterError("Draw one filter at a time; this is a batch of them.")
    return Envelope(filt.wavelengths)


def _plot_against_wavelength(
    filt: Filter,
    modes: Envelope,
    values: ArrayLike,
    ax: Axes,
    label: str | None,
    y_range: tuple[float, float] | None = None,
) -> Line2D:
    """Plot dots for a few modes, a curve for many, and a band where equal wavelengths differ.

    The uniform mode is a triangle on the right edge. If the y range `y_range` is given, the values
    are growth rates, and oscillating modes are dashed.
    """
    flat, x = np.ravel(values), modes.wavelengths
    known = flat[np.isfinite(flat)]
    height = float(np.ptp(y_range or known)) if known.size else 0.0
    upper, lower = modes.bounds(flat, height)
    visible = flat.clip(*y_range) if y_range else flat
    is_spread = modes.gap(visible, upper, lower) > 0.03 * height > 0
    shown = modes.waves if modes.is_sparse else upper
    is_joined = not (modes.is_sparse and is_spread)
    style: dict[str, Any] = {"marker": "o" if modes.is_sparse else "", "markersize": 4}
    style["linestyle"] = "-" if is_joined else ""
    (line,) = ax.plot(x[shown], flat[shown], **style)
    colour, named, keys = line.get_color(), line, dict[str, Artist]()
    if is_joined and not np.array_equal(upper, lower):
        around = np.r_[upper, lower[::-1]]
        outline = [np.c_[x[around], flat[around]]]
        ax.add_collection(PolyCollection(outline, color=colour, alpha=0.3, linewidth=0))
        if is_spread:
            over = "directions" if len(filt.tissue.shape) > 1 else "modes"
            keys[f"range over {over}"] = Patch(color=colour, alpha=0.3, linewidth=0)
    uniform = modes.uniform[:1]
    oscillating = np.zeros(len(uniform) + len(shown), bool)
    if y_range is not None and known.size:
        drawn = np.r_[uniform, shown]
        oscillating = oscillates(filt, drawn) & np.isfinite(flat[drawn])
    if (waves := oscillating[len(uniform) :]).any():
        line.set(linestyle=(0, (3, 2)) if is_joined else "", markerfacecolor="white")
        (named,) = ax.plot(x[shown], np.where(waves, np.nan, flat[shown]), color=colour, **style)
    if oscillating.any():
        key: dict[str, Any] = style | {"linestyle": (0, (3, 2)), "markerfacecolor": "white"}
        keys["oscillating modes"] = Line2D([], [], color=_NEUTRAL, **key)
    if np.isfinite(flat[uniform]).any():
        fill = "white" if oscillating[0] else colour
        edge: dict = {"transform": ax.get_yaxis_transform(), "clip_on": False, "zorder": 3}
        ax.plot([1], flat[uniform], ">", color=colour, markerfacecolor=fill, **edge)
        ax.update_datalim([(1, flat[uniform[0]])], updatex=False)
        keys["uniform mode"] = Line2D([], [], color=_NEUTRAL, marker=">", linestyle="")
    if not known.size:
        why = "infinite" if filt.stable else str(filt.status)
        keys[wrapped(f"{label or 'no values'}: {why}")] = Line2D([], [], linestyle="")
    elif label:
        named.set_label(wrapped(label))
    ax.set(xscale="log", xlabel=with_unit("wavelength", filt.tissue))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax, keys)
    return line


def _plot_magnitudes(
    filt: Filter, modes: Envelope, values: ArrayLike, ax: Axes, label: str | None
) -> ColorType:
    """Plot nonnegative values on an axis from zero, and return the colour for their passband."""
    line = _plot_against_wavelength(filt, modes, values, ax, label)
    ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    return line.get_color() if label else _NEUTRAL


def _shade_passband(filt: Filter, readout: str, input: Input, ax: Axes, colour: ColorType) -> Band:
    """Shade the half-power passband, and return it."""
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
    """Plot the magnitude of the steady-state gain against wavelength.

    This is the tissue's spatial frequency response. Where modes of equal wavelength differ, as by
    direction, their range is a band. The uniform mode is a triangle on the right edge.

    Args:
        filt: One filter from `analyze`.
        readout: The state or readout that responds.
        input: The parameter or state that is driven, as for `Filter.gain`.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The curve's name in the legend.
        passband: Whether to shade the half-power band, and mark its level with a dotted line.

    Returns:
        The axes.

    Raises:
        UnstableError: If the homogeneous steady state is unstable.
        JaxfilterError: If a name is unknown, or `filt` is a batch of filters.

    Examples:
        >>> import jaxfilter as jf
        >>> filt = jf.analyze(jf.load_model("source-diffusion-decay"), jf.ring(32))
        >>> ax = jf.plot.gain(filt, "c", "source")
        >>> wavelength, gain = ax.lines[0].get_xydata()[0]
        >>> print(f"{wavelength:.0f} {gain:.2f}")
        32 8.65
    """
    modes, sizes = _modes_of(filt), np.abs(filt.gain(readout, input))
    ax = get_axes(ax)
    colour = _plot_magnitudes(filt, modes, sizes, ax, label)
    if passband and np.isfinite(
        (band := _shade_passband(filt, readout, input, ax, colour)).peak_gain
    ):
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
    """Plot each spatial mode's stationary variance under white noise against wavelength.

    Args:
        filt: One filter from `analyze`.
        readout: The state or readout whose variance is plotted.
        inputs: The independent sources of noise, as for `Filter.variance`.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The curve's name in the legend.
        passband: Whether to shade the half-power band of the gain from the first input. Molecular
            noise has none.

    Returns:
        The axes.

    Raises:
        UnstableError: If the homogeneous steady state is unstable.
        JaxfilterError: If a name is unknown, or `filt` is a batch of filters.

    Examples:
        >>> import jaxfilter as jf
        >>> filt = jf.analyze(jf.load_model("source-diffusion-decay"), jf.ring(32))
        >>> jf.plot.variance(filt, "c", ["source"]).get_ylabel()
        'variance of c'
    """
    modes, values = _modes_of(filt), filt.variance(readout, inputs)
    ax = get_axes(ax)
    colour = _plot_magnitudes(filt, modes, values, ax, label)
    first = inputs[0] if isinstance(inputs, list | tuple) else inputs
    if passband and not isinstance(first, Molecular):
        _shade_passband(filt, readout, first, ax, colour)  # type: ignore[arg-type]
    ax.set_ylabel(wrapped(f"variance of {readout}"))
    return ax


def dispersion(filt: Filter, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Plot the dispersion relation: each spatial mode's growth rate against its wavelength.

    Modes above the zero line grow, and those that oscillate are dashed. The y axis spans zero and
    the peak, so short waves that decay fast may lie outside it.

    Args:
        filt: One filter from `analyze`, stable or not.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If `filt` is a batch of filters, or its tissue's modes were not computed.

    Examples:
        >>> import jaxfilter as jf
        >>> filt = jf.analyze(jf.load_model("source-diffusion-decay"), jf.ring(32))
        >>> wavelength, rate = jf.plot.dispersion(filt).lines[0].get_xydata()[-1]
        >>> print(f"{wavelength:.0f} {rate:.2f}")  # the shortest wave decays at about 4 D
        2 -12.00
    """
    modes, rates = _modes_of(filt), np.asarray(filt.growth_rate())
    ax, y_range = get_axes(ax), modes.dispersion_range(rates)
    _Y_RANGES[_plot_against_wavelength(filt, modes, rates, ax, label, y_range)] = y_range
    ranges = [_Y_RANGES[line] for line in ax.lines if line in _Y_RANGES]
    if len(ranges) == 1:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    ax.set(ylim=padded(np.min(ranges), np.max(ranges)), ylabel="growth rate (1 / time)")
    return ax


def mode_map(
    tissue: Tissue,
    values: ArrayLike,
    *,
    ax: Axes | None = None,
    label: str | None = "value",
    limits: Limits = None,
) -> Axes:
    """Plot a result for each spatial mode of a 2D lattice, as an image over the mode numbers.

    A periodic axis has mode 0 in the middle. Complex values are drawn by their magnitude.

    Args:
        tissue: A lattice with two axes.
        values: One value for each mode, with the tissue's shape, such as `Filter.gain` returns.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        label: The label of the colour bar. None leaves the bar out.
        limits: The range (low, high) of the colour map. By default, that of the values.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If the tissue is not a 2D lattice, or the values do not have its shape.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> ax = jf.plot.mode_map(jf.grid((5, 5), "periodic"), np.eye(5))
        >>> [float(end) for end in ax.get_xlim()]  # modes -2 to 2
        [-2.5, 2.5]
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
    ax = get_axes(ax)
    extent = left, left + columns, top + rows, top
    drawn = ax.imshow(array, extent=extent, **colour_scale(array, limits))
    ax.set(xlabel="mode n (across columns)", ylabel="mode m (down rows)")
    for side in (ax.xaxis, ax.yaxis):
        side.set_major_locator(MaxNLocator(5, integer=True))
        number_ticks(side)
    colour_bar(ax, drawn, label)
    return ax


def _name(input: Input) -> str:
    """Return an input's name for a label."""
    return input if isinstance(input, str) else " + ".join(input)
