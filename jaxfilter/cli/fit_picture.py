"""The figure of `jaxfilter fit`, which compares the fitted model with its targets."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.analyze import has_modes
from jaxfilter.cli.output import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxfilter.fitting.result import Fit

_RINGS = 30  # bins of wavelength in a radial spectrum
_MOST_DOTS = 5000


def draw_fit(
    model: "jf.Model",
    result: "Fit",
    tissue: "jf.Tissue",
    targets: list[Any],
    readout: str,
    input: str,
    steady: str,
    seed: int,
) -> "Figure | None":
    """Plot the gain, the dispersion relation and the pattern, before and after the fit.

    Returns None if the filter has no results by spatial mode.
    """
    filters = {
        name: jf.analyze(m, tissue, throw=False, steady=steady)
        for name, m in (("before", model), ("after", result.model))
    }
    if not has_modes(fitted := filters["after"]):
        return None
    pattern = next((t for t in targets if isinstance(t, jf.Pattern)), None)
    with_cells = tissue.positions is not None or tissue.ids is not None or pattern is not None
    title = f"{fitted.model.name} on a {tissue}" + ": the fit failed" * (not result.success)
    figure, grid = panels(1 + with_cells, 2 + (pattern is not None), (4.5, 3.9), title)
    gains, rates = grid[int(pattern is not None), -2:]
    for name, filt in filters.items():
        jf.plot.gain(filt, readout, input, ax=gains, label=f"{name} the fit", passband=False)
        jf.plot.dispersion(filt, ax=rates, label=f"{name} the fit")
    _mark_targets(gains, targets)
    noise = 0.01 * np.random.default_rng(seed).normal(size=tissue.shape)

    def from_noise(filt: "jf.Filter") -> np.ndarray:
        return np.asarray(filt.apply(readout, {input: filt.model.params.get(input, 0.0) + noise}))

    if pattern is None:
        for ax, (name, filt) in zip(grid[1] if with_cells else (), filters.items(), strict=False):
            _plot_field(ax, filt, from_noise(filt), f"{name} the fit, from white noise", readout)
        return figure
    observed = np.asarray(pattern.observed, float).reshape(-1, *tissue.shape)
    if pattern.prepattern is None:
        predicted, title = from_noise(fitted), "fitted model, from white noise,\nscaled to the data"
        scale = observed.std() / (predicted.std() or 1)
        predicted = observed.mean() + (predicted - predicted.mean()) * scale
        _plot_spectra(grid[0, 2], fitted, observed, np.abs(fitted.gain(readout, input)), readout)
        before = filters["before"]
        caption = "before the fit, from white noise"
        _plot_field(grid[1, 0], before, from_noise(before), caption, readout)
    else:
        given = pattern.prepattern
        inputs = given if isinstance(given, Mapping) else {input: given}
        predicted = np.asarray(fitted.apply(readout, inputs)).reshape(observed.shape)
        title = "fitted model" + ", scaled to the data" * pattern.shape_only
        if pattern.shape_only:
            predicted = predicted - predicted.mean()
            scale = (predicted * observed).sum() / ((predicted**2).sum() or 1)  # least squares
            predicted = observed.mean() + predicted * scale
        _plot_observed_against_fitted(grid[1, 0], observed, predicted, readout)
        predicted = predicted[0]
        residual = observed[0] - predicted
        _plot_field(grid[0, 2], fitted, residual, "observed less fitted", readout, center=0)
    both = np.r_[observed[0].ravel(), predicted.ravel()]
    limits = np.nanmin(both), np.nanmax(both)
    first = f", the first of {len(observed)}" * (len(observed) > 1)
    jf.plot.pattern(tissue, observed[0], ax=grid[0, 0], label=readout, limits=limits)
    grid[0, 0].set_title(f"observed{first}")
    _plot_field(grid[0, 1], fitted, predicted, title, readout, limits=limits)
    if not (grid[0, 0].images or grid[0, 0].collections):  # profiles, which have no colour scale
        grid[0, 0].sharey(grid[0, 1])
        grid[0, 0].autoscale(axis="y")
    return figure


def _plot_field(
    ax: "Axes",
    filt: "jf.Filter",
    values: np.ndarray,
    title: str,
    label: str,
    **scale: Any,  # noqa: ANN401
) -> None:
    """Plot a field, or say why there is none."""
    if np.isfinite(values).any():
        jf.plot.pattern(filt.tissue, values, ax=ax, label=label, **scale)
    else:
        ax.text(0.5, 0.5, f"no pattern: {filt.status!s}", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
    ax.set_title(title)


def _mark_targets(ax: "Axes", targets: list[Any]) -> None:
    """Mark the target wavelength, peak gain and passband on a plot of the gain."""
    from jaxfilter.plot.style import legend

    left, right = ax.get_xlim()
    for target in targets:
        if isinstance(target, jf.Wavelength):
            ax.axvline(target.wavelength, color="0.2", ls=":", label="wanted wavelength")
            if target.peak_gain is not None:
                ax.plot(target.wavelength, target.peak_gain, "kx", label="wanted peak")
        elif isinstance(target, jf.Passband):
            edges = np.clip([target.shortest or left, target.longest or right], left, right)
            ax.axvspan(*edges, color="0.3", alpha=0.12, linewidth=0, label="wanted passband")
    ax.set_xlim(left, right)
    legend(ax)


def _plot_observed_against_fitted(
    ax: "Axes", observed: np.ndarray, predicted: np.ndarray, readout: str
) -> None:
    """Plot each cell's observed value against its fitted one."""
    from jaxfilter.plot.style import legend, wrapped
    from jaxfilter.plot.ticks import number_ticks

    x, y = (v.ravel()[:: -(-observed.size // _MOST_DOTS)] for v in (predicted, observed))
    ax.plot(
        x, y, "o", markersize=2.5, alpha=0.5, mew=0, color="0.2", label="cells", rasterized=True
    )
    ax.plot(*[[observed.min(), observed.max()]] * 2, color="C1", label="equal")
    ax.set(xlabel=wrapped(f"fitted {readout}"), ylabel=wrapped(f"observed {readout}"))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax)


def _plot_spectra(
    ax: "Axes", filt: "jf.Filter", observed: np.ndarray, gains: np.ndarray, readout: str
) -> None:
    """Plot the radial amplitude spectrum of the observed pattern, with the scaled gain.

    Both are root mean squares over bins of wavelength. For a white-noise input they are
    proportional.
    """
    from jaxfilter.plot.growth import modal_tissue
    from jaxfilter.plot.lengths import with_unit
    from jaxfilter.plot.style import legend, wrapped
    from jaxfilter.plot.ticks import number_ticks

    waves = np.isfinite(filt.wavelengths)
    weights = np.asarray(modal_tissue(filt).to_modes(observed - observed.mean()))
    lengths = np.log(filt.wavelengths[waves])
    ring = np.digitize(lengths, np.linspace(lengths.min(), lengths.max(), _RINGS + 1)[1:-1])
    ring = np.unique(ring, return_inverse=True)[1]
    counts = np.bincount(ring)
    log_wavelengths, measured, predicted = (
        np.bincount(ring, values) / counts
        for values in (lengths, (np.abs(weights) ** 2).mean(axis=0)[waves], gains[waves] ** 2)
    )
    measured, predicted = np.sqrt(measured), np.sqrt(predicted)
    predicted *= (counts * predicted * measured).sum() / (counts * predicted**2).sum()
    ax.plot(np.exp(log_wavelengths), measured, "o", color="0.2", markersize=4, label="observed")
    ax.plot(np.exp(log_wavelengths), predicted, color="C1", label="fitted |gain|, scaled")
    ax.set(xscale="log", xlabel=with_unit("wavelength", filt.tissue), title="radial spectrum")
    ax.set_ylabel(wrapped(f"amplitude of {readout}"))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax)
