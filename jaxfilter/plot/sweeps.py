"""Results over the parameters: a sweep, and a curve of thresholds."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.plot.lengths import described_unit
from jaxfilter.plot.phases import PHASES, Phase, classes_of, phases_of
from jaxfilter.plot.style import axes, colour_bar, colours, legend, wrapped
from jaxfilter.plot.ticks import number_ticks

if TYPE_CHECKING:
    import xarray

    from jaxfilter.bifurcation.result import Onset

_THRESHOLDS = {"turing": "-", "wave": "-.", "hopf": "--", "fold": ":"}
_LENGTHS = ("peak_wavelength", "noise_wavelength", "passband_edges")
_MOST_SAMPLES = 200_000
_MOST_PIXELS = 2000


def phase_diagram(
    results: "xarray.Dataset",
    measure: str = "stable",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One measure over two swept parameters (the first two, by default), or a curve over one.

    A true-or-false measure is averaged over any other dimension of a grid. For the rest, select
    one value of each other dimension first, with `results.sel`. Blank points have no value.
    "stable" and "turing" tell apart as many kinds of instability as the results allow.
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
    ax, values = axes(ax), data.to_numpy().astype(float)
    places = [data[name].to_numpy() for name in names]
    ax.set(xlabel=wrapped(names[0]), xscale=_spacing(places[0]))
    number_ticks(ax.xaxis, ax.yaxis)
    if len(names) == 1:
        _curve(ax, places[0], values, classes, label)
        return ax
    ax.set(ylabel=wrapped(names[1]), yscale=_spacing(places[1]))
    number_ticks(ax.yaxis)
    scale: dict[str, Any] = _scale(values, classes) | {"rasterized": True}
    if len(shown) == 1:
        size = float(np.clip(20_000 / len(values), 2, 25))
        rim = 0.2 * (bool(classes) and size > 4)  # or the palest class would vanish
        scale |= {"s": size, "linewidths": rim, "edgecolors": "0.45"}
        ax.update_datalim(np.column_stack(places))  # blank points too
        drawn: Any = ax.scatter(places[0], places[1], c=values, **scale)
    else:
        edges = (_edges(place) for place in places)
        drawn = ax.pcolormesh(*edges, np.ma.masked_invalid(values), **scale)
    if classes:
        present = [each for code, each in enumerate(classes) if (values == code).any()]
        legend(ax, {c.label: Patch(facecolor=c.colour, edgecolor="0.3", lw=0.5) for c in present})
        return ax
    colour_bar(ax, drawn, label)
    if phases is not None and len(shown) == 2 and min(values.shape) > 1:
        _hatch(ax, places, np.where(np.isnan(values), arranged(phases), -1))
    if np.isinf(values).any():
        name = "infinite" + " (uniform mode)" * (data.name in _LENGTHS)
        if len(shown) == 2:
            endless = np.ma.masked_equal(np.isinf(values), False)
            grey = ListedColormap(["0.75"])
            ax.pcolormesh(*map(_edges, places), endless, cmap=grey, rasterized=True)
        else:
            across, up = (place[np.isinf(values)] for place in places)
            ax.scatter(across, up, c="0.75", s=size, linewidths=0)
        legend(ax, {name: Patch(color="0.75")})
    return ax


def _label(results: "xarray.Dataset", data: "xarray.DataArray") -> str:
    unit = data.attrs.get("units")
    if unit is None and data.name in _LENGTHS:
        unit = results.attrs.get("length_unit") or described_unit(results.attrs.get("tissue", ""))
    unit = "1 / time" if unit is None and data.name == "growth_rate" else unit
    return str(data.name).replace("_", " ") + f" ({unit})" * bool(unit)


def _curve(ax: Axes, x: np.ndarray, values: np.ndarray, classes: list[Phase], label: str) -> None:
    if not classes:
        ax.plot(x, values, ".-" if len(x) < 60 else "-")
        ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
        ax.set_ylabel(wrapped(label))
        return
    present, rows = np.unique(values.astype(int), return_inverse=True)
    inks = [classes[code].colour for code in present[rows]]
    ax.scatter(x, rows, c=inks, marker="s", edgecolors="0.3", linewidths=0.4 * (len(x) < 60))
    ax.set_yticks(range(len(present)), [wrapped(classes[code].label, 18) for code in present])
    ax.set_ylim(-0.5, len(present) - 0.5)


def _edges(values: np.ndarray) -> np.ndarray:
    """Halfway between the values, on the axis's own scale."""
    is_log = _spacing(values) == "log"
    places = np.log(values) if is_log else values.astype(float)
    if len(places) == 1:
        return places + np.array([-0.5, 0.5]) * (abs(places[0]) or 1)
    places = np.pad(places, 1, "reflect", reflect_type="odd")
    middles = (places[1:] + places[:-1]) / 2
    return np.exp(middles) if is_log else middles


def _hatch(ax: Axes, places: list[np.ndarray], codes: np.ndarray) -> None:
    """Say why a measure is blank, where the tissue is not stable."""
    x, y = (np.r_[_edges(p)[0], p, _edges(p)[-1]] for p in places)
    for code, phase in enumerate(PHASES.values()):
        if phase.hatch and (inside := np.pad(codes == code, 1, "edge")).any():
            region = ax.contourf(x, y, inside, [0.5, 1.5], colors="none", hatches=[phase.hatch])
            region.set(edgecolor="0.45", linewidth=0.6)
            legend(ax, {phase.label: Patch(fill=False, color="0.45", hatch=phase.hatch, lw=0.6)})


def threshold(onset: "Onset", *, ax: Axes | None = None) -> Axes:
    """A curve from `onset(..., along=)`, with a line for each kind.

    On a phase diagram of the same two parameters, it takes that diagram's axes.
    """
    if not hasattr(onset, "along"):
        raise JaxfilterError(f"Expected the result of jf.onset, not {type(onset).__name__}.")
    if not onset.along:
        raise JaxfilterError(
            'A curve needs a second parameter: jf.onset(..., along={"a": values}).'
        )
    ax, ((name, given),) = axes(ax), onset.along.items()
    order = np.argsort(given)
    places, values, kinds = (np.asarray(a)[order] for a in (given, onset.value, onset.kind))
    turned = ax.get_xlabel() == wrapped(onset.parameter) or ax.get_ylabel() == wrapped(name)
    if ax.has_data():
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        ax.set(xlabel=wrapped(name), ylabel=wrapped(onset.parameter), xscale=_spacing(places))
        number_ticks(ax.xaxis, ax.yaxis)
    for kind, style in _THRESHOLDS.items():
        if (own := kinds == kind).any():
            line = places, np.where(own | np.r_[False, own[:-1]], values, np.nan)
            ax.plot(*line[:: -1 if turned else 1], style, color="k", label=f"{kind} onset")
    legend(ax)
    return ax


def _scale(values: np.ndarray, classes: list[Phase]) -> dict[str, Any]:
    if classes:
        return {
            "cmap": ListedColormap([each.colour for each in classes]),
            "norm": Normalize(-0.5, len(classes) - 0.5),
        }
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0 and finite.max() > 100 * finite.min():
        return {"cmap": "viridis", "norm": LogNorm(finite.min(), finite.max())}
    return colours(values)


def _spacing(values: np.ndarray) -> str:
    """Logarithmic if the values are spread more evenly that way."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return (
        "log"
        if low > 0 and abs(middle - (low * high) ** 0.5) < abs(middle - (low + high) / 2) / 2
        else "linear"
    )
