"""Results over the parameters: a sweep, and a curve of thresholds."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.plot.style import axes, colour_bar, colours, plain

if TYPE_CHECKING:
    import xarray

    from jaxfilter.bifurcation.result import Onset

_CLASSES = ("#d9d9d9", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#333333")
_THRESHOLDS = {"turing": "-", "wave": "-.", "hopf": "--", "fold": ":"}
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
    """
    data = results[resolve(measure, map(str, results.data_vars), "measure")]
    swept = results["status"].dims
    options = [str(k) for k, c in results.coords.items() if c.ndim == 1 and c.dims[0] in swept]
    if "sample" not in swept:
        options = [str(name) for name in swept if results.sizes[name] > 1] or options
    given = [resolve(name, options, "swept parameter") for name in (x, y) if name is not None]
    rest = [name for name in options if name not in given]
    names = ([x or rest.pop(0)] if options else []) + ([y] if y else rest[:1])
    shown = list(dict.fromkeys(results[name].dims[0] for name in names))
    data = data.squeeze([dim for dim in data.dims if dim not in shown and data.sizes[dim] == 1])
    label, others = measure, [dim for dim in data.dims if dim not in shown]
    if others and data.dtype == bool:
        data, label = data.mean(others), f"share {measure}, over {listing(others)}"
    elif others or not names:
        raise JaxfilterError(
            f"{measure} has the dimensions {listing(data.dims)}. Select from all but one or two "
            "with results.sel(...)."
        )
    most = _MOST_SAMPLES if len(shown) == 1 else _MOST_PIXELS
    data = data.isel({dim: slice(None, None, -(-data.sizes[dim] // most)) for dim in shown})
    data = data.sortby(names[0] if len(shown) == 1 else names).transpose(*reversed(shown))
    ax, values, places = (
        axes(ax),
        data.to_numpy().astype(float),
        [data[name].to_numpy() for name in names],
    )
    classes = ["no", "yes"] if data.dtype == bool else data.attrs.get("flag_meanings", "").split()
    if len(names) == 1:
        ax.plot(places[0], values, ".-")
        ax.set(
            ylabel=plain(label),
            **({"yticks": range(len(classes)), "yticklabels": classes} if classes else {}),
        )
    else:
        scale = _scale(values, classes)
        draw = (
            ax.scatter(places[0], places[1], c=values, s=6, **scale)
            if len(shown) == 1
            else ax.pcolormesh(*places, np.ma.masked_invalid(values), **scale)
        )
        bar = colour_bar(ax, draw, label)
        if classes and bar:
            bar.set_ticks(range(len(classes)), labels=classes)
        ax.set(ylabel=plain(names[1]), yscale=_spacing(places[1]))
    ax.set(xlabel=plain(names[0]), xscale=_spacing(places[0]))
    return ax


def threshold(onset: "Onset", *, ax: Axes | None = None) -> Axes:
    """A curve from `onset(..., along=)`, with a line for each kind.

    On a phase diagram of the same two parameters, it takes that diagram's axes.
    """
    if not getattr(onset, "along", None):
        raise JaxfilterError(
            'A curve needs a second parameter: jf.onset(..., along={"a": values}).'
        )
    ax, ((name, given),) = axes(ax), onset.along.items()
    order = np.argsort(given)
    places, values, kinds = (np.asarray(a)[order] for a in (given, onset.value, onset.kind))
    turned = ax.get_xlabel() == plain(onset.parameter) or ax.get_ylabel() == plain(name)
    if ax.has_data():
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        ax.set(xlabel=plain(name), ylabel=plain(onset.parameter), xscale=_spacing(places))
    for kind, style in _THRESHOLDS.items():
        if (own := kinds == kind).any():
            line = places, np.where(own | np.r_[False, own[:-1]], values, np.nan)
            ax.plot(*line[:: -1 if turned else 1], style, color="k", label=f"{kind} onset")
    ax.legend(fontsize="small")
    return ax


def _scale(values: np.ndarray, classes: list[str]) -> dict[str, Any]:
    if classes:
        return {
            "cmap": ListedColormap(_CLASSES[: len(classes)]),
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
