"""The picture that `jaxfilter fit` draws: what was wanted, beside what the fit gives."""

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

_RINGS = 30  # of modes, in a radial spectrum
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
    filters = {
        name: jf.analyze(m, tissue, throw=False, steady=steady)
        for name, m in (("before", model), ("after", result.model))
    }
    if not has_modes(fitted := filters["after"]):
        return None
    pattern = next((t for t in targets if isinstance(t, jf.Pattern)), None)
    with_cells = tissue.positions is not None or tissue.ids is not None or pattern is not None
    figure, grid = panels(
        1 + with_cells,
        2 + (pattern is not None),
        (4.5, 3.9),
        f"{fitted.model.name} on a {tissue}" + ": the fit failed" * (not result.success),
    )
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
            _field(ax, filt, from_noise(filt), f"{name} the fit, from white noise", label=readout)
        return figure
    observed = np.asarray(pattern.observed, float).reshape(-1, *tissue.shape)
    if pattern.prepattern is None:
        made, title = from_noise(fitted), "fitted model, from white noise,\nscaled to the data"
        made = observed.mean() + (made - made.mean()) * (observed.std() / (made.std() or 1))
        _spectra(grid[0, 2], fitted, observed, np.abs(fitted.gain(readout, input)), readout)
        before = filters["before"]
        _field(grid[1, 0], before, from_noise(before), "before the fit, from white noise", readout)
    else:
        given = pattern.prepattern
        made = np.asarray(
            fitted.apply(readout, given if isinstance(given, Mapping) else {input: given})
        ).reshape(observed.shape)
        title = "fitted model" + ", scaled to the data" * pattern.shape_only
        if pattern.shape_only:
            made = made - made.mean()
            made = observed.mean() + made * (made * observed).sum() / ((made**2).sum() or 1)
        _cell_by_cell(grid[1, 0], observed, made, readout)
        made = made[0]
        _field(grid[0, 2], fitted, observed[0] - made, "observed less fitted", readout, center=0)
    both = np.r_[observed[0].ravel(), made.ravel()]
    limits = np.nanmin(both), np.nanmax(both)
    first = f", the first of {len(observed)}" * (len(observed) > 1)
    jf.plot.pattern(tissue, observed[0], ax=grid[0, 0], label=readout, limits=limits)
    grid[0, 0].set_title(f"observed{first}")
    _field(grid[0, 1], fitted, made, title, readout, limits=limits)
    if not (grid[0, 0].images or grid[0, 0].collections):  # profiles, which have no colour scale
        grid[0, 0].sharey(grid[0, 1])
        grid[0, 0].autoscale(axis="y")
    return figure


def _field(
    ax: "Axes",
    filt: "jf.Filter",
    values: np.ndarray,
    title: str,
    label: str,
    **scale: Any,  # noqa: ANN401
) -> None:
    if np.isfinite(values).any():
        jf.plot.pattern(filt.tissue, values, ax=ax, label=label, **scale)
    else:
        ax.text(0.5, 0.5, f"no pattern: {filt.status!s}", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
    ax.set_title(title)


def _mark_targets(ax: "Axes", targets: list[Any]) -> None:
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


def _cell_by_cell(ax: "Axes", observed: np.ndarray, made: np.ndarray, readout: str) -> None:
    from jaxfilter.plot.style import legend, wrapped
    from jaxfilter.plot.ticks import number_ticks

    x, y = (v.ravel()[:: -(-observed.size // _MOST_DOTS)] for v in (made, observed))
    ax.plot(
        x, y, "o", markersize=2.5, alpha=0.5, mew=0, color="0.2", label="cells", rasterized=True
    )
    ax.plot(*[[observed.min(), observed.max()]] * 2, color="C1", label="equal")
    ax.set(xlabel=wrapped(f"fitted {readout}"), ylabel=wrapped(f"observed {readout}"))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax)


def _spectra(
    ax: "Axes", filt: "jf.Filter", observed: np.ndarray, gains: np.ndarray, readout: str
) -> None:
    """Root-mean-square sizes, over rings of modes. White noise leaves the gain as the spectrum."""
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
    places, seen, made = (
        np.bincount(ring, values) / counts
        for values in (lengths, (np.abs(weights) ** 2).mean(axis=0)[waves], gains[waves] ** 2)
    )
    seen, made = np.sqrt(seen), np.sqrt(made)
    made *= (counts * made * seen).sum() / (counts * made**2).sum()
    ax.plot(np.exp(places), seen, "o", color="0.2", markersize=4, label="observed")
    ax.plot(np.exp(places), made, color="C1", label="fitted |gain|, scaled")
    ax.set(xscale="log", xlabel=with_unit("wavelength", filt.tissue), title="radial spectrum")
    ax.set_ylabel(wrapped(f"amplitude of {readout}"))
    number_ticks(ax.xaxis, ax.yaxis)
    legend(ax)
