"""`jaxfilter apply`: compute the linear response of a tissue to a prepattern."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, BadParameter, Option

import jaxfilter as jf
from jaxfilter.cli.analyze import other_states, summary
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.options import Json, ModelOptions, Picture, Steady, Tidy, with_groups
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.prepatterns import Prepatterns, mean_of, read_prepatterns, set_inputs_to_means
from jaxfilter.cli.solve import UNSTABLE_PATTERN
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.io.files import checked_suffix
from jaxfilter.io.formats import FIELD_SUFFIXES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGE_DEVIATION = 0.5  # a deviation above this fraction of the steady state gets a warning


@with_groups
def apply(
    cell: ModelOptions,
    cells: TissueOptions,
    files: FieldOptions,
    prepattern: Annotated[
        Path | None,
        Argument(help="The input's value in each cell: PNG, JPEG, TIFF, NPY, NPZ or text."),
    ] = None,
    prepatterns: Prepatterns = None,
    output: Annotated[
        Path, Option("--output", "-o", help="The readout, as CSV, NPY, TIFF or VTU.")
    ] = Path("jaxfilter-apply.csv"),
    tidy: Tidy = None,
    picture: Picture = Path("jaxfilter-apply.png"),
    check: Annotated[
        bool, Option("--check", help="Solve the nonlinear tissue too, and compare.")
    ] = False,
    tolerance: Annotated[float, Option(help="The relative error that --check allows.")] = 0.05,
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Compute the pattern that a prepattern gives, linearized about the prepattern's mean."""
    checked_suffix(output, FIELD_SUFFIXES)
    if not (paths := [*filter(None, [prepattern]), *(prepatterns or ())]):
        raise BadParameter("Give the file of a prepattern after the model, or with --prepattern.")
    model, readout, names = cell.load_with_inputs()
    tissue, given = read_prepatterns(names, paths, cells, files)
    if len(tissue.shape) > 2 and output == Path("jaxfilter-apply.csv"):
        output = output.with_suffix(".npy")
    model, inputs = set_inputs_to_means(model, given)
    filt = jf.analyze(model, tissue, steady=steady)
    pattern, base = np.asarray(filt.apply(readout, inputs)), float(filt.steady_state[readout])
    warnings = _nonlinearity_warnings(filt, readout, inputs)
    means = ", ".join(f"{name} = {mean_of(field):.6g}" for name, field in given.items())
    found = summary(filt, cells) | other_states(filt)
    found |= {
        "input": ", ".join(given),
        "linearized_about": f"the prepattern's mean, {means}",
        "readout": readout,
        "range": [pattern.min(), pattern.max()],
    }
    checked = None
    if check:
        checked = jf.linearization_error(
            model, tissue, inputs, readout=readout, tolerance=tolerance, steady=steady
        )
        found |= {
            "relative_error": checked.error,
            "trusted_amplitude": checked.amplitude,
            "check": repr(checked),
            "nonlinear_is_stable": checked.stable,
        }
        if checked.nonlinear is not None and not checked.stable:
            warnings.append(UNSTABLE_PATTERN)
    figure = _draw(filt, given, readout, base, pattern, checked.nonlinear if checked else None)
    jf.save_field(output, pattern, tissue, name=readout)
    if tidy is not None:
        kept = (name for name in model.readouts if name not in filt.set_aside)
        jf.save_field(tidy, {name: filt.apply(name, inputs) for name in kept}, tissue, tidy=True)
    found |= {
        "output": output,
        **({"tidy": tidy} if tidy else {}),
        "picture": save(figure, picture),
        "note": cells.spacing_note(paths[0]),
    }
    report(found | ({"warnings": warnings} if json else {}), json)
    remedy = "" if check else " Compare with --check, or weaken the input with --rescale."
    for message in warnings:
        warn(message + remedy)


def _nonlinearity_warnings(
    filt: "jf.Filter", readout: str, inputs: dict[str, np.ndarray]
) -> list[str]:
    """Return warnings if the linear response is negative or large, in the readout or a state."""
    negative, large = [], []
    states = [name for name in filt.model.states if name not in filt.set_aside]
    for name in dict.fromkeys([readout, *states[:8]]):
        values, base = np.asarray(filt.apply(name, inputs)), float(filt.steady_state[name])
        if base > 0 > values.min():
            negative.append(f"{name} (to {values.min():.3g})")
        elif (
            (deviation := np.abs(values - base).max())
            > _LARGE_DEVIATION * abs(base)
            > 1e-12 * deviation
        ):
            large.append(f"{name} ({deviation / abs(base):.0%})")
    problems = {
        "The linear prediction turns a positive state negative": negative,
        "The predicted deviation is large against the steady state": large,
    }
    return [f"{problem}: {', '.join(names)}." for problem, names in problems.items() if names]


def _draw(
    filt: "jf.Filter",
    inputs: dict[str, np.ndarray],
    readout: str,
    base: float,
    linear: np.ndarray,
    nonlinear: np.ndarray | None,
) -> "Figure":
    """Plot the prepatterns and the linear pattern, and any nonlinear one with the difference."""
    columns = len(inputs) + (1 if nonlinear is None else 3)
    figure, (row,) = panels(1, columns, title=f"{filt.model.name} on a {filt.tissue}")
    for ax, (name, field) in zip(row, inputs.items(), strict=False):
        jf.plot.pattern(filt.tissue, field, ax=ax, label=name).set_title("prepattern")
    shown = {"pattern, by the filter": linear}
    shown |= {} if nonlinear is None else {"nonlinear": nonlinear}
    limits = (min(v.min() for v in shown.values()), max(v.max() for v in shown.values()))
    for ax, (title, values) in zip(row[len(inputs) :], shown.items(), strict=False):
        jf.plot.pattern(filt.tissue, values, ax=ax, label=readout, center=base, limits=limits)
        ax.set_title(title)
    if nonlinear is not None:
        jf.plot.pattern(filt.tissue, nonlinear - linear, ax=row[-1], label=readout, center=0)
        row[-1].set_title("nonlinear less linear")
    return figure
