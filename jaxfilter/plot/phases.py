"""The classes of a phase diagram, with their labels and colours."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfilter.filtering.status import Status

if TYPE_CHECKING:
    import xarray


class Phase(NamedTuple):
    """How one class of a phase diagram is labelled and drawn."""

    label: str
    colour: str
    hatch: str = ""


# By the values of the measure "instability". The colours differ in lightness, so they stay apart
# in grey and for the colour-blind. "spatial" and "unstable" are for results without that measure.
PHASES = {
    "none": Phase("stable", "#ececec"),
    "stationary": Phase("Turing pattern", "#0072b2", "///"),
    "spatial": Phase("Turing pattern or waves", "#0072b2", "///"),
    "finest": Phase("pattern of the finest mode", "#8fd0f5", "xxx"),
    "oscillatory": Phase("oscillating waves", "#6b1650", "---"),
    "uniform": Phase("cells oscillate (Hopf) or switch", "#de8500", "..."),
    "unstable": Phase("unstable", "#555555", "\\\\\\"),
    "undefined": Phase("no steady state, or undecided", "#000000", "++"),
}
_COLOURS = ("#ececec", "#0072b2", "#de8500", "#6b1650", "#8fd0f5", "#000000", "#009e73")


def classes_of(data: "xarray.DataArray") -> list[Phase]:
    """Return a `Phase` for each value of a categorical measure, or none for a numeric one."""
    names = data.attrs.get("flag_meanings", "").split()
    if data.dtype == bool:
        names = [f"not {data.name}", str(data.name)]
    return [
        Phase(name.replace("_", " "), colour)
        for name, colour in zip(names, itertools.cycle(_COLOURS))
    ]


def phases_of(results: "xarray.Dataset") -> "xarray.DataArray":
    """Return each point's index in `PHASES`, from the most detailed stability measure present."""
    status, code = results["status"], list(PHASES).index
    if "instability" in results:
        names = results["instability"].attrs.get("flag_meanings", "").split()
        table = np.array([*map(code, names), code("undefined")])
        if names:
            return status.copy(data=table[results["instability"].to_numpy().astype(int)])
    unstable = code("unstable")
    if "turing" in results:
        unstable = np.where(results["turing"], code("spatial"), code("uniform"))  # type: ignore[assignment]
    cases = [status.to_numpy() == Status.OK, status.to_numpy() == Status.UNSTABLE]
    return status.copy(data=np.select(cases, [code("none"), unstable], code("undefined")))
