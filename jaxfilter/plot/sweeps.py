"""Plot results over parameters: the phase diagram of a sweep, and curves of bifurcations."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.plot.lengths import described_unit
from jaxfilter.plot.phases import PHASES, Phase, classes_of, phases_of
from jaxfilter.plot.style import colour_bar, colour_scale, get_axes, legend, wrapped
from jaxfilter.plot.ticks import number_ticks

if TYPE_CHECKING:
    import xarray

    from jaxfilter.bifurcation.result import Onset

_LINE_STYLES = {"turing": "-", "wave": "-.", "hopf": "--", "fold": ":"}
_LENGTHS = ("peak_wavelength", "noise_wavelength", "passband_edges")
_MOST_SAMPLES = 200_000  # a larger sweep is thinned to this many points,
_MOST_PIXELS = 2000  # or a grid to this many along each axis


def phase_diagram(
    results: "xarray.Dataset",
    measure: str = "stable",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one measure of a sweep over two swept parameters, or as a curve over one.

    A true-or-false measure is averaged over any other dimensions of a grid. For other measures,
    first select one value of each such dimension with `results.sel`. Points without a value are
    blank, or hatched by the kind of instability. "stable" and "turing" distinguish as many kinds of
    instability as the results allow.

    Args:
        results: The whole result of `sweep`.
        measure: The name of the measure to plot.
        x: The swept parameter on the x axis. By default, the first.
        y: The swept parameter on the y axis. By default, the next, if there is one.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If `results` is not a sweep, a name is unknown, or the measure has
            dimensions that are neither plotted nor averaged.

    Examples:
        >>> import jaxfilter as jf
        >>> model, grid = jf.load_model("brusselator"), {"b": [3.0, 4.5], "D": [2.0, 4.0]}
        >>> results = jf.sweep(model, jf.ring(32), grid, measures=["instability"], progress=False)
        >>> ax = jf.plot.phase_diagram(results, "instability")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['stable', 'Turing pattern']
    """
    if "status" not in getattr(results, "data_vars", ()):
        raise JaxfilterError(
            f"Expected the result of jf.sweep, with its status, not {type(results).__name__}. "
            "Pass it whole, and name the measure."
        )
    data = results[match_name(measure, map(str, results.data_vars), "measure")]
    swept = results["status"].dims
    options = [str(k) for k, c in results.coords.items() if c.ndim == 1 and c.dims[0] in swept]
    if "sample" not in swept:
        options = [str(name) for name in swept if results.sizes[name] > 1] or options
    given = [match_name(name, options, "swept parameter") for name in (x, y) if name is not None]
    rest = [name for name in options if name not in given]
    names = ([x or rest.pop(0)] if options else []) + ([y] if y else rest[:1])
    shown = list(dict.fromkeys(results[name].dims[0] for name in names))
    data = data.squeeze([dim for dim in data.dims if dim not in shown and data.sizes[dim] == 1])
    label, others = _label(results, data), [dim for dim in data.dims if dim not in shown]
    if others and data.dtype == bool:
        data, label = data.mean(others), f"share {measure}, over {join_names(others)}"
    elif others or not names:
        raise JaxfilterError(
            f"{measure} has the dimensions {join_names(data.dims)}. Select from all but one or two "
            "with results.sel(...)."
        )
    most = _MOST_SAMPLES if len(shown) == 1 else _MOST_PIXELS

    def arranged(data: "xarray.DataArray") -> "xarray.DataArray":
        data = data.squeeze([dim for dim in data.dims if dim not in shown])
        data = data.isel({dim: slice(None, None, -(-data.sizes[dim] // most)) for dim in shown})
        return data.sortby(names[0] if len(shown) == 1 else names).transpose(*reversed(shown))

    phases = None if others else phases_of(results)
    classes = classes_of(data)
    if phases is not None and data.name in ("stable", "turing", "instability"):
        data, classes = phases, list(PHASES.values())
    data = arranged(data)
    ax, values = get_axes(ax), data.to_numpy().astype(float)
    positions = [data[name].to_numpy() for name in names]
    ax.set(xlabel=wrapped(names[0]), xscale=_axis_scale(positions[0]))
    number_ticks(ax.xaxis, ax.yaxis)
    if len(names) == 1:
        _plot_curve(ax, positions[0], values, classes, label)
        return ax
    ax.set(ylabel=wrapped(names[1]), yscale=_axis_scale(positions[1]))
    number_ticks(ax.yaxis)
    scale: dict[str, Any] = _measure_colours(values, classes) | {"rasterized": True}
    if len(shown) == 1:
        size = float(np.clip(20_000 / len(values), 2, 25))
        rim = 0.2 * (bool(classes) and size > 4)  # or the palest class would vanish
        scale |= {"s": size, "linewidths": rim, "edgecolors": "0.45"}
        ax.update_datalim(np.column_stack(positions))  # blank points too
        drawn: Any = ax.scatter(positions[0], positions[1], c=values, **scale)
    else:
        edges = (_edges(place) for place in positions)
        drawn = ax.pcolormesh(*edges, np.ma.masked_invalid(values), **scale)
    if classes:
        present = [each for code, each in enumerate(classes) if (values == code).any()]
        legend(ax, {c.label: Patch(facecolor=c.colour, edgecolor="0.3", lw=0.5) for c in present})
        return ax
    colour_bar(ax, drawn, label)
    if phases is not None and len(shown) == 2 and min(values.shape) > 1:
        _hatch(ax, positions, np.where(np.isnan(values), arranged(phases), -1))
    if np.isinf(values).any():
        name = "infinite" + " (uniform mode)" * (data.name in _LENGTHS)
        if len(shown) == 2:
            infinite = np.ma.masked_equal(np.isinf(values), False)
            grey = ListedColormap(["0.75"])
            ax.pcolormesh(*map(_edges, positions), infinite, cmap=grey, rasterized=True)
        else:
            across, up = (place[np.isinf(values)] for place in positions)
            ax.scatter(across, up, c="0.75", s=size, linewidths=0)
        legend(ax, {name: Patch(color="0.75")})
    return ax


def _label(results: "xarray.Dataset", data: "xarray.DataArray") -> str:
    """Return a measure's name for a label, with its unit if it has one."""
    unit = data.attrs.get("units")
    if unit is None and data.name in _LENGTHS:
        unit = results.attrs.get("length_unit") or described_unit(results.attrs.get("tissue", ""))
    unit = "1 / time" if unit is None and data.name == "growth_rate" else unit
    return str(data.name).replace("_", " ") + f" ({unit})" * bool(unit)


def _plot_curve(
    ax: Axes, x: np.ndarray, values: np.ndarray, classes: list[Phase], label: str
) -> None:
    """Plot a measure over one parameter: a line, or a row of markers for each class."""
    if not classes:
        ax.plot(x, values, ".-" if len(x) < 60 else "-")
        ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
        ax.set_ylabel(wrapped(label))
        return
    present, rows = np.unique(values.astype(int), return_inverse=True)
    colours = [classes[code].colour for code in present[rows]]
    ax.scatter(x, rows, c=colours, marker="s", edgecolors="0.3", linewidths=0.4 * (len(x) < 60))
    ax.set_yticks(range(len(present)), [wrapped(classes[code].label, 18) for code in present])
    ax.set_ylim(-0.5, len(present) - 0.5)


def _edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of the mesh's cells, halfway between the values on the axis's scale."""
    is_log = _axis_scale(values) == "log"
    positions = np.log(values) if is_log else values.astype(float)
    if len(positions) == 1:
        return positions + np.array([-0.5, 0.5]) * (abs(positions[0]) or 1)
    positions = np.pad(positions, 1, "reflect", reflect_type="odd")
    middles = (positions[1:] + positions[:-1]) / 2
    return np.exp(middles) if is_log else middles


def _hatch(ax: Axes, positions: list[np.ndarray], codes: np.ndarray) -> None:
    """Hatch the regions where a measure is blank, by the kind of instability."""
    x, y = (np.r_[_edges(p)[0], p, _edges(p)[-1]] for p in positions)
    for code, phase in enumerate(PHASES.values()):
        if phase.hatch and (inside := np.pad(codes == code, 1, "edge")).any():
            region = ax.contourf(x, y, inside, [0.5, 1.5], colors="none", hatches=[phase.hatch])
            region.set(edgecolor="0.45", linewidth=0.6)
            legend(ax, {phase.label: Patch(fill=False, color="0.45", hatch=phase.hatch, lw=0.6)})


def threshold(onset: "Onset", *, ax: Axes | None = None) -> Axes:
    """Plot a two-parameter bifurcation diagram, with a line for each kind of instability.

    On a phase diagram of the same two parameters, the curve follows that diagram's axes.

    Args:
        onset: The result of `onset` with a second parameter, given by `along`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        JaxfilterError: If `onset` is not the result of `onset`, or has no second parameter.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("brusselator")
        >>> found = jf.onset(model, jf.ring(32), "b", (1, 4.9), along={"D": [4.0, 6.0]})
        >>> jf.plot.threshold(found).lines[0].get_label()
        'turing onset'
    """
    if not hasattr(onset, "along"):
        raise JaxfilterError(f"Expected the result of jf.onset, not {type(onset).__name__}.")
    if not onset.along:
        raise JaxfilterError(
            'A curve needs a second parameter: jf.onset(..., along={"a": values}).'
        )
    ax, ((name, given),) = get_axes(ax), onset.along.items()
    order = np.argsort(given)
    positions, values, kinds = (np.asarray(a)[order] for a in (given, onset.value, onset.kind))
    is_transposed = ax.get_xlabel() == wrapped(onset.parameter) or ax.get_ylabel() == wrapped(name)
    if ax.has_data():
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        ax.set(xlabel=wrapped(name), ylabel=wrapped(onset.parameter), xscale=_axis_scale(positions))
        number_ticks(ax.xaxis, ax.yaxis)
    for kind, style in _LINE_STYLES.items():
        if (own := kinds == kind).any():
            line = positions, np.where(own | np.r_[False, own[:-1]], values, np.nan)
            ax.plot(*line[:: -1 if is_transposed else 1], style, color="k", label=f"{kind} onset")
    legend(ax)
    return ax


def _measure_colours(values: np.ndarray, classes: list[Phase]) -> dict[str, Any]:
    """Return the colour map and norm: by class, logarithmic over two decades, or linear."""
    if classes:
        return {
            "cmap": ListedColormap([each.colour for each in classes]),
            "norm": Normalize(-0.5, len(classes) - 0.5),
        }
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0 and finite.max() > 100 * finite.min():
        return {"cmap": "viridis", "norm": LogNorm(finite.min(), finite.max())}
    return colour_scale(values)


def _axis_scale(values: np.ndarray) -> str:
    """Return "log" if the values are spread more evenly on that scale, and otherwise "linear"."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    is_log = low > 0 and abs(middle - (low * high) ** 0.5) < abs(middle - (low + high) / 2) / 2
    return "log" if is_log else "linear"
