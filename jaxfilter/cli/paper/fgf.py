"""Figures of the Sox9-Bmp-Wnt network under an Fgf gradient, on 32 x 32 hexagonal cells."""

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.output import panels
from jaxfilter.cli.paper.basics import strip_axes

if TYPE_CHECKING:
    import jax
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper's text does not list the values of its panels. These lie around its table's.
_WNT_AND_K2 = {"k2": (1.0, 0.8, 0.6), "alpha_wnt": (1.2, 1.5, 1.8)}
_WNT_AND_BMP = {"alpha_bmp": (0.1, 0.05, 0.0), "alpha_wnt": (1.2, 1.5, 1.8)}
_AVERAGED = 4 * 6**0.5  # the distance l that divides the Laplacian by its six neighbours
_THRESHOLDS = {"sox9": 0.005, "wnt": 0.3}
_SHAPE = (32, 32)

Filters = dict[str, "jf.Filter"]


def _filter_grid(values: dict[str, tuple[float, float, float]], distance: float = 4.0) -> Filters:
    """Return the filter for each of the 3 x 3 pairs of parameter values, by its panel's title."""
    model, found = jf.load_model("sox9-bmp-wnt-fgf").with_params(l=distance), {}
    for pair in itertools.product(*values.values()):
        params = dict(zip(values, pair, strict=True))
        title = "\n".join(f"{k} = {v:g}" for k, v in params.items())
        found[title] = jf.analyze(model.with_params(params), jf.hexagonal(_SHAPE))
    return found


def _blocks(
    rows: int, titles: list[str], title: str, height: float = 1.75
) -> tuple[Any, list[Any]]:
    """Return a figure of titled blocks, and the 3 x 3 axes of each block."""
    columns = len(titles) // rows
    figure, ((ax,),) = panels(1, 1, (5.0 * columns, (3 * height + 0.3) * rows), title)
    ax.remove()
    blocks = []
    for part, heading in zip(
        figure.subfigures(rows, columns, squeeze=False, wspace=0.06).flat, titles, strict=True
    ):
        part.suptitle(heading, fontweight="bold", fontsize="medium")
        blocks.append(part.subplots(3, 3).ravel())
    return figure, blocks


def _label_panel(ax: "Axes", name: str) -> None:
    strip_axes(ax)
    ax.set_title(name, fontsize="x-small")


def _draw_mode_maps(
    block: Sequence["Axes"],
    by_title: Filters,
    result: "Callable[[jf.Filter], jax.Array]",
    label: str,
) -> None:
    """Draw one mode map for each filter, on a shared colour scale."""
    maps = {name: np.abs(result(filt)) for name, filt in by_title.items()}
    limits = (0, max(values.max() for values in maps.values()))
    for index, (name, values) in enumerate(maps.items()):
        shown = label if index == 5 else None
        jf.plot.mode_map(by_title[name].tissue, values, ax=block[index], label=shown, limits=limits)
        _label_panel(block[index], name)


def _draw_patterns(block: Iterable["Axes"], by_title: Filters, saturated: bool) -> None:
    """Draw deviations from the steady state, with Fgf made in the five columns on the left."""
    source = np.broadcast_to(np.where(np.arange(32) < 5, 0.01 * 32 / 5, 0.0), _SHAPE)
    inputs = {"u": np.random.default_rng(1).normal(0, 0.3, _SHAPE), "u_fgf": source}
    responses = {
        name: {
            state: np.asarray(filt.apply(state, inputs) - filt.steady_state[state])
            for state in _THRESHOLDS
        }
        for name, filt in by_title.items()
    }
    stacks = {state: np.array([r[state] for r in responses.values()]) for state in _THRESHOLDS}
    ranges = {state: (values.min(), values.max()) for state, values in stacks.items()}
    scale: dict[str, Any] = (
        {"limits": dict.fromkeys(_THRESHOLDS, (0, 1)), "thresholds": _THRESHOLDS}
        if saturated
        else {"limits": ranges}
    )
    for ax, (name, fields) in zip(block, responses.items(), strict=True):
        style: dict[str, Any] = scale | {"legend": False, "scale_bar": name == list(responses)[-1]}
        _label_panel(jf.plot.overlay(by_title[name].tissue, fields, ax=ax, **style), name)


def _gain(filt: "jf.Filter") -> "jax.Array":
    return filt.gain("sox9", "u")


def filters() -> "Figure":
    """Draw the gain to Sox9, for two scalings of the Laplacian."""
    figure, blocks = _blocks(
        1,
        ["as printed", "Laplacian divided by 6"],
        "Gain from background production to Sox9; the uniform mode is in the middle",
    )
    for block, distance in zip(blocks, (4.0, _AVERAGED), strict=True):
        _draw_mode_maps(block, _filter_grid(_WNT_AND_K2, distance), _gain, "|gain|")
    return figure


def plates() -> "Figure":
    """Draw the patterns of Sox9 and Wnt, for two scalings of the Laplacian."""
    titles = [
        f"{reading}{kind}"
        for reading in ("as printed", "Laplacian divided by 6")
        for kind in ("", ", saturated")
    ]
    figure, blocks = _blocks(
        2, titles, "Sox9 (red) and Wnt (blue), with Fgf from the left edge", 1.3
    )
    for block, (distance, saturated) in zip(
        blocks, itertools.product((4.0, _AVERAGED), (False, True)), strict=True
    ):
        _draw_patterns(block, _filter_grid(_WNT_AND_K2, distance), saturated)
    return figure


def production() -> "Figure":
    """Draw the gain and the patterns as the production of Wnt and Bmp varies."""
    by_title = _filter_grid(_WNT_AND_BMP, _AVERAGED)
    figure, blocks = _blocks(
        1,
        ["gain to Sox9", "Sox9 (red) and Wnt (blue)", "saturated"],
        "Wnt and Bmp production varied, with the Laplacian divided by 6",
    )
    _draw_mode_maps(blocks[0], by_title, _gain, "|gain|")
    _draw_patterns(blocks[1], by_title, False)
    _draw_patterns(blocks[2], by_title, True)
    return figure


def noise() -> "Figure":
    """Draw the variance of Sox9 and of Wnt, for shared and for independent noise."""
    by_title = _filter_grid(_WNT_AND_K2, _AVERAGED)
    sources = {"one shared source": ["u"], "one source each": ["sox9", "bmp", "wnt"]}
    cases = list(itertools.product(("sox9", "wnt"), sources.items()))
    figure, blocks = _blocks(
        2,
        [f"{state}, {name}" for state, (name, _) in cases],
        "Variance under white noise, with the Laplacian divided by 6",
    )
    for block, (state, (_, inputs)) in zip(blocks, cases, strict=True):
        variance = operator.methodcaller("variance", state, inputs)
        _draw_mode_maps(block, by_title, variance, "variance")
    return figure
