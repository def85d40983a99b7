"""`jaxfilter simulate`: integrate the nonlinear tissue in time."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import options
from jaxfilter.cli.fields import FieldOptions
from jaxfilter.cli.held import Held, parse_held
from jaxfilter.cli.options import Json, ModelOptions, Picture, Seed, Steady, Tidy, Volume
from jaxfilter.cli.output import panels, report, save
from jaxfilter.cli.prepatterns import Prepatterns, read_prepatterns
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix, writing


@options.with_groups
def simulate(
    cell: ModelOptions,
    cells: TissueOptions,
    files: FieldOptions,
    time: Annotated[float, Option(help="How long to simulate.")],
    frames: Annotated[int, Option(min=2, help="How many evenly spaced frames to keep.")] = 51,
    prepattern: Prepatterns = None,
    held: Held = None,
    noise: Annotated[float, Option(min=0, help="The strength of white noise on each input.")] = 0.0,
    volume: Volume = None,
    perturbation: Annotated[
        float | None,
        Option(
            min=0,
            help="Random noise on the initial states: 0.01 if nothing else breaks the symmetry.",
        ),
    ] = None,
    seed: Seed = 0,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="The readout's frames, as NPY or TIFF; or CSV, for one axis of cells.",
        ),
    ] = Path("jaxfilter-simulate.npy"),
    tidy: Tidy = None,
    picture: Picture = Path("jaxfilter-simulate.png"),
    animation: Annotated[Path | None, Option(help="Write an animated GIF too.")] = None,
    steady: Steady = "flow",
    json: Json = False,
) -> None:
    """Simulate the nonlinear tissue, and write frames, a kymograph and optionally an animation.

    A prepattern is switched on at time 0.
    """
    from jaxfilter.validation.limits import require_memory

    model, readout, names = cell.load_with_inputs()
    tissue, inputs = read_prepatterns(names, prepattern, cells, files, allow_bare=bool(noise))
    readouts = [readout] if tidy is None else None
    # The frames are copied for the file and the picture, which has a quadrilateral for each entry.
    copies = 8 * (len(readouts or model.readouts) + 3) * tissue.size + 200 * tissue.shape[-1]
    require_memory(frames * copies, f"Keeping {frames:,} frames", "Ask for fewer with --frames.")
    if checked_suffix(output) == ".csv" and len(tissue.shape) > 1:
        raise JaxfilterError(
            "Frames with two or more axes do not fit a CSV file. Use .npy or .tif, and "
            "--tidy for a table."
        )
    if animation is not None:
        checked_suffix(animation, (".gif",))
    sources: list = [{name: noise} for name in dict.fromkeys(inputs or names) if noise]
    sources += [] if volume is None else [jf.Molecular(volume)]
    if perturbation is None:
        perturbation = 0.01 if not (inputs or sources or held) else 0.0
    trajectory = jf.simulate(
        model,
        tissue,
        inputs or None,
        times=np.linspace(0, time, frames),
        held=parse_held(held, tissue),
        perturbation=perturbation,
        noise=sources,
        seed=seed,
        readouts=readouts,
        steady=steady,
    )
    values = trajectory.state[readout]
    jf.save_field(output, values, tissue)
    if tidy is not None:
        jf.save_field(tidy, trajectory.state, tissue, tidy=True, times=trajectory.times)
    figure, (row,) = panels(1, 2, title=f"{model.name} on a {tissue}")
    jf.plot.kymograph(tissue, trajectory.times, values, ax=row[0], label=readout)
    jf.plot.pattern(tissue, values[-1], ax=row[1], label=readout).set_title(f"time {time:g}")
    found = {
        "model": model.name,
        **cells.described(tissue),
        "readout": readout,
        "frames": frames,
        "perturbation": perturbation,
    }
    found |= {
        "final_range": [values[-1].min(), values[-1].max()],
        "output": output,
        **({"tidy": tidy} if tidy else {}),
        "picture": save(figure, picture),
    }
    if animation is not None:
        _animate(animation, tissue, trajectory.times, values, readout)
    report(found | {"animation": animation}, json)


def _animate(
    path: Path, tissue: "jf.Tissue", times: np.ndarray, values: np.ndarray, readout: str
) -> None:
    """Write the frames as an animated GIF, all on one colour scale."""
    from matplotlib.animation import PillowWriter

    figure, ((ax,),) = panels(1, 1, (5.0, 4.0))
    limits, writer = (values.min(), values.max()), PillowWriter(fps=10)
    with writing(path) as partial, writer.saving(figure, partial, dpi=80):
        for time, frame in zip(times, values, strict=True):
            ax.clear()
            jf.plot.pattern(tissue, frame, ax=ax, label=readout, limits=limits)
            ax.set_title(f"time {time:g}")
            if ax.lines and limits[0] < limits[1]:
                ax.set_ylim(limits)
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the axes would shift from frame to frame
