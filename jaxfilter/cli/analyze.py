"""`jaxfilter analyze`: report a tissue's steady state, stability and passband."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import options
from jaxfilter.cli.options import Json, ModelOptions, Picture, Steady, Volume
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def summary(filt: "jf.Filter", cells: TissueOptions | None = None) -> dict[str, Any]:
    """Return the report's entries on the model, the tissue and the steady state."""
    states = {name: filt.steady_state[name] for name in filt.model.states}
    return {
        "model": filt.model.name,
        **(cells or TissueOptions()).described(filt.tissue),
        "steady_state": states,
        "conserved": filt.conserved,
        "set_aside": filt.set_aside,
        "stable": filt.stable,
        "status": None if filt.stable else str(filt.status),
    }


def other_states(filt: "jf.Filter") -> dict[str, Any]:
    """Search for other stable steady states of the cell, and give the flags that select each."""
    model = filt.model
    names = [name for name in model.states if name not in filt.set_aside]
    here = np.array([filt.steady_state[name] for name in names])
    signed = min(*model.start.values(), *here) < 0
    choices = []
    for other in jf.steady_states(model, jf.ring(1), starts=128, nonnegative=not signed):
        there = np.array([other.steady_state[name] for name in names])
        # The absolute tolerance keeps rounding in a state near zero from counting as a difference.
        if other.stable and not np.allclose(there, here, 1e-3, 1e-9 * np.abs(here).max()):
            flags = (
                f"--start {name}={value:.10g}" for name, value in zip(names, there, strict=True)
            )
            choices.append(" ".join(flags))
    if choices:
        warn(f"The cell has another stable state. To use it, add: {'; or '.join(choices[:3])}")
    return {"other_stable_states": choices}


def has_modes(filt: "jf.Filter") -> bool:
    """Return whether the filter has results by spatial mode, which a large graph may not."""
    try:
        filt.growth_rate()
    except JaxfilterError:
        return False
    return True


def band_summary(filt: "jf.Filter", readout: str, input: str) -> dict[str, Any]:
    """Return the report's entries on the passband."""
    band = filt.passband(readout, input)
    return {
        "passband": band.kind,
        "peak_gain": band.peak_gain,
        "peak_wavelength": band.peak_wavelength,
        "half_power_edges": band.edges,
    }


@options.with_groups
def analyze(
    cell: ModelOptions,
    cells: TissueOptions,
    picture: Picture = Path("jaxfilter-analyze.png"),
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write each mode's results as CSV, NPY or TIFF.")
    ] = None,
    volume: Volume = None,
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Report the tissue's steady state, stability and passband, and plot its filter.

    An unstable state is reported with its dispersion relation, and the exit code is then 1.
    """
    if output is not None:
        checked_suffix(output)
    model, readout, input = cell.load()
    filt = jf.analyze(model, cells.build(), steady=steady)
    mode, by_mode = filt.leading_mode(), has_modes(filt)
    found = summary(filt, cells) | other_states(filt)
    found |= {
        "growth_rate": mode.growth_rate,
        "leading_wavelength": mode.wavelength,
        "readout": readout,
        "input": input,
    }
    results = {"growth_rate": filt.growth_rate()} if by_mode else {}
    noise = options.noise_sources(volume, input)
    if filt.stable:
        try:
            found |= band_summary(filt, readout, input)
            if by_mode:
                results["gain"] = filt.gain(readout, input)
            if by_mode and volume is None:
                results["variance"] = filt.variance(readout, noise)
        except JaxfilterError as error:  # the other results are still valid
            warn(str(error))
        if volume is not None:
            results["variance"] = filt.variance(readout, noise)
            found["cell_variance"] = (
                np.mean(filt.cell_variance(readout, noise)) if cells.continuum is None else None
            )
    if "variance" in results:
        found["largest_variance"] = np.max(results["variance"])
        found["noise_wavelength"] = filt.wavelengths.flat[int(np.argmax(results["variance"]))]
    if output is not None:
        jf.save_modes(output, filt, results or {"growth_rate": filt.growth_rate()})
    if by_mode:
        found["picture"] = save(_draw(filt, readout, input, noise, results), picture)
    report(found | {"output": output, "note": cells.spacing_note()}, json)
    if not filt.stable:
        filt.passband(readout, input)  # raises the error that explains the status


def _is_planar_lattice(tissue: "jf.Tissue") -> bool:
    try:
        return tissue.directions.ndim == 2
    except JaxfilterError:
        return False


def _draw(
    filt: "jf.Filter", readout: str, input: str, noise: list, results: dict[str, Any]
) -> "Figure":
    """Plot the gain and the variance, if `results` has them, and the dispersion relation."""
    with_map = "gain" in results and _is_planar_lattice(filt.tissue)
    count = len(results) + with_map
    rows = 2 if count == 4 else 1
    size = (4.5, 3.9) if count > 1 else (5.5, 4.2)
    figure, grid = panels(rows, count // rows, size, f"{filt.model.name} on a {filt.tissue}")
    free = iter(grid.flat)
    if "gain" in results:
        jf.plot.gain(filt, readout, input, ax=next(free))
    if with_map:
        label = "|gain|" if np.iscomplexobj(results["gain"]) else "gain"
        jf.plot.mode_map(filt.tissue, results["gain"], ax=next(free), label=label)
    if "variance" in results:
        jf.plot.variance(filt, readout, noise, ax=next(free))
    jf.plot.dispersion(filt, ax=next(free))
    return figure
