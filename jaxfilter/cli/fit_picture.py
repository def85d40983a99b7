"""The picture that `jaxfilter fit` draws."""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxfilter as jf
from jaxfilter.cli.analyze import has_modes
from jaxfilter.cli.output import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfilter.fitting.result import Fit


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
    if not has_modes(filters["after"]):
        return None
    with_cells = tissue.positions is not None or tissue.ids is not None
    wavelength = next((t.wavelength for t in targets if isinstance(t, jf.Wavelength)), None)
    after = filters["after"]
    figure, (row,) = panels(
        1, 4 if with_cells else 2, title=f"{after.model.name} on a {after.tissue}"
    )
    noise = 0.01 * np.random.default_rng(seed).normal(size=after.tissue.shape)
    for index, (name, filt) in enumerate(filters.items()):
        jf.plot.gain(
            filt,
            readout,
            input,
            ax=row[0],
            label=name if filt.stable else f"{name} ({filt.status!s})",
            passband=False,
        )
        jf.plot.dispersion(filt, ax=row[1], label=name)
        for ax in row[2 + index :][:1]:
            made = filt.apply(readout, {input: filt.model.params.get(input, 0.0) + noise})
            jf.plot.pattern(filt.tissue, made, ax=ax, label=readout)
            ax.set_title(f"{name}, from white noise" if filt.stable else f"{name}: {filt.status!s}")
    if wavelength is not None:
        row[0].axvline(wavelength, color="0.3", linestyle="--", linewidth=1)
    return figure
