"""Figures of Notch-Delta signalling on a ring of 21 cells, under a gradient of Delta production."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.output import panels

if TYPE_CHECKING:
    from jaxtyping import ArrayLike
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CELLS = np.arange(-10, 11)
GRADIENT = 17.5 * np.exp(-np.abs(CELLS) / 7)
_MODELS = ("notch-mi", "notch-limi", "notch-slimi")
_NAMES = {"N": "Notch", "D": "Delta", "R": "Notch activity"}
_NOISES: dict[str, Any] = {"shared": [{"N": 1, "D": 1}], "independent": ["N", "D"]}


def _filter(name: str, **params: float) -> "jf.Filter":
    model = jf.load_model(name).with_params(beta_D=GRADIENT.mean(), **params)
    return jf.analyze(model, jf.ring(len(CELLS)))


def _legend(ax: "Axes") -> None:
    from jaxfilter.plot.style import legend

    legend(ax)


def _by_mode(
    ax: "Axes", values: "ArrayLike", label: str, ylabel: str, *, scaled: bool = False
) -> None:
    """Plot magnitudes against the mode number, up to the shortest wave of the ring."""
    half = np.abs(values)[: len(CELLS) // 2 + 1]
    ax.plot(half / half.max() if scaled else half, "o-", markersize=3, label=label)
    ax.set(xlabel="mode k (periods around the ring)", ylabel=ylabel)
    _legend(ax)


def _profiles(ax: "Axes", title: str, fields: dict[str, Any]) -> None:
    """Plot the gradient and each field along the ring, each relative to its maximum."""
    ax.plot(CELLS, GRADIENT / GRADIENT.max(), color="0.7", label="Delta production")
    for name, values in fields.items():
        ax.plot(CELLS, np.asarray(values) / np.max(values), "o-", markersize=3, label=_NAMES[name])
    ax.set(title=title, xlabel="position (cells)", ylabel="share of the maximum")
    _legend(ax)


def _linear_response(filt: "jf.Filter") -> dict[str, Any]:
    """Return each state's linear response to the gradient."""
    return {name: filt.apply(name, {"beta_D": GRADIENT}) for name in filt.model.states}


def schematic() -> "Figure":
    """Draw how the prepattern's mode weights, times the gains, give the pattern's."""
    filt = _filter("notch-mi")
    activity, ring = _linear_response(filt)["R"], filt.tissue
    title = "A prepattern's mode weights, times the gains, are the pattern's (cos + sin basis)"
    figure, grid = panels(2, 3, (3.8, 3.0), title)
    for column, name, values in (
        (0, "Delta production", GRADIENT),
        (2, "Notch activity", activity),
    ):
        jf.plot.pattern(ring, values, ax=grid[0, column], label=name)
        grid[1, column].stem(ring.to_modes(values - np.mean(values), real=True))
        grid[1, column].set(xlabel="mode k", ylabel="weight in the deviation")
    jf.plot.gain(filt, "R", "beta_D", ax=grid[0, 1])
    grid[1, 1].stem(filt.gain("R", "beta_D"))
    grid[1, 1].set(xlabel="mode k", ylabel="gain")
    return figure


def gradient() -> "Figure":
    """Draw the linear and the nonlinear response of three models to the gradient."""
    figure, grid = panels(
        2, 3, (4.0, 3.4), "Two bands of Notch activity from a gradient of Delta production"
    )
    for column, name in zip(grid.T, _MODELS, strict=True):
        filt = _filter(name)
        _profiles(column[0], f"{name}, by the filter", _linear_response(filt))
        state = jf.solve(filt.model, filt.tissue, {"beta_D": GRADIENT}).state
        _profiles(column[1], f"{name}, nonlinear", {key: state[key] for key in filt.model.states})
    return figure


def inactivation() -> "Figure":
    """Draw the gain and the variance for five strengths of mutual inactivation."""
    title = "Stronger mutual inactivation (lower k_c) lowers the gain and sharpens the high pass"
    figure, (row,) = panels(1, 3, (4.0, 3.6), title)
    for k_c in (0.1, 0.25, 0.5, 1.0, 2.0):
        filt, label = _filter("notch-mi", k_c=k_c), f"k_c = {k_c:g}"
        gain = filt.gain("R", "beta_D")
        _by_mode(row[0], gain, label, "|gain| to Notch activity")
        _by_mode(row[1], gain, label, "share of the largest |gain|", scaled=True)
        _by_mode(row[2], filt.variance("R", ["beta_D"]), label, "variance of Notch activity")
    row[0].set_yscale("log")
    row[2].set_yscale("log")
    return figure


def noise() -> "Figure":
    """Draw the variance by mode in three models, for shared and for independent noise."""
    figure, grid = panels(
        3, 3, (3.8, 3.0), "White noise on Notch and Delta, from one shared source or one each"
    )
    for row, name in zip(grid, _MODELS, strict=True):
        filt = _filter(name)
        for ax, state in zip(row, filt.model.states, strict=False):
            for label, inputs in _NOISES.items():
                _by_mode(ax, filt.variance(state, inputs), label, "variance")
            ax.set(title=f"{name}: {_NAMES[state]}", yscale="log")
    grid[2, 2].set_axis_off()
    return figure


def three_models() -> "Figure":
    """Draw the profiles, gains and variances of three models side by side."""
    figure, grid = panels(3, 3, (4.0, 3.2), "Three Notch-Delta models make nearly the same filter")
    for column, name in zip(grid.T, _MODELS, strict=True):
        filt = _filter(name)
        _profiles(column[0], name, _linear_response(filt))
        for state in filt.model.states:
            gain = filt.gain(state, "beta_D")
            _by_mode(column[1], gain, _NAMES[state], "share of the largest |gain|", scaled=True)
            _by_mode(column[2], filt.variance(state, ["beta_D"]), _NAMES[state], "variance")
        column[2].set_yscale("log")
    return figure
