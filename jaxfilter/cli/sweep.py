"""`jaxfilter sweep`: analyze many parameter sets, and write a table and a phase diagram."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import jaxfilter as jf
from jaxfilter.cli import cluster, options, parse
from jaxfilter.cli.options import Json, ModelOptions, Picture, Seed, Volume
from jaxfilter.cli.output import panels, report, save, warn
from jaxfilter.cli.tissues import TissueOptions
from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import checked_suffix

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 65_536


@options.with_groups
def sweep(
    cell: ModelOptions,
    cells: TissueOptions,
    vary: Annotated[
        list[str],
        Option(
            metavar="NAME=RANGE",
            help="LOW:HIGH:COUNT, with :log if wanted, or 1,2,5. With --samples, LOW:HIGH.",
        ),
    ],
    measure: Annotated[
        list[str] | None, Option(help="What to record. By default instability and peak_gain.")
    ] = None,
    samples: Annotated[
        int | None, Option(help="Draw this many sets, log-uniformly, instead of a grid.")
    ] = None,
    method: Annotated[str, Option(help="For --samples: sobol, latin or random.")] = "sobol",
    seed: Seed = 0,
    volume: Volume = None,
    output: Annotated[
        Path,
        Option(
            "--output", "-o", help="A CSV file, or a .zarr store, which the same command resumes."
        ),
    ] = Path("jaxfilter-sweep.csv"),
    picture: Picture = Path("jaxfilter-sweep.png"),
    memory: Annotated[float, Option(help="The budget for working memory, in GiB.")] = 1.0,
    distributed: cluster.Distributed = False,
    steady: Annotated[
        str | None, Option(help="flow or nearest. By default flow, or the store's own rule.")
    ] = None,
    json: Json = False,
) -> None:
    """Analyze many parameter sets, and draw a phase diagram."""
    if distributed:
        cluster.join()
    is_store = checked_suffix(output, (".csv", ".zarr")) == ".zarr"
    model, readout, input = cell.load()
    ranges, tissue = parse.assignments(vary, "--vary"), cells.build()
    values: Any
    if samples is None:
        values = {name: parse.values(text, "--vary") for name, text in ranges.items()}
    else:
        values = jf.samples(parse.ranges(vary, "--vary"), samples, method=method, seed=seed)
    usual = ["instability", "peak_gain" if volume is None else "noise_peak_ratio,noise_wavelength"]
    measures = [name for text in measure or usual for name in text.split(",")]
    if volume is not None and not any("variance" in name or "noise" in name for name in measures):
        warn("--volume was not used, as no measure is about noise.")
    if not is_store and {"gain", "variance"} & set(measures):
        raise JaxfilterError(
            "A result for every mode does not fit a CSV row. Use --output with a .zarr name."
        )
    results = jf.sweep(
        model,
        tissue,
        values,
        readout=readout,
        input=input,
        measures=measures,
        noise=options.noise_sources(volume, input),
        store=output if is_store else None,
        memory=memory * 2**30,
        steady=steady,
    )
    if distributed and not cluster.leave():
        return
    if not is_store:
        _write_table(output, results)
    codes = _status_counts(results["status"])
    found = {"model": model.name, **cells.described(tissue), "sets": codes.sum()}
    found["status"] = {str(jf.Status(code)): count for code, count in enumerate(codes) if count}
    report(found | {"output": output, "picture": save(_draw(results, tissue), picture)}, json)


def _status_counts(status: "xarray.DataArray") -> np.ndarray:
    """Count each status code, in chunks, since a store may be larger than the memory."""
    rows = max(256 * _ROWS_AT_ONCE * len(status) // status.size, 1)
    parts = (status[first : first + rows].to_numpy() for first in range(0, len(status), rows))
    return np.sum([np.bincount(part.ravel(), minlength=256) for part in parts], axis=0)


def _write_table(path: Path, results: "xarray.Dataset") -> None:
    """Write a CSV row for each parameter set, with categorical measures as words."""
    from jaxfilter.io.tables.writing import write_csv

    status = results["status"]
    columns: dict[str, Any] = {}
    for name, data in {**results.coords, **results.data_vars}.items():
        if extra := [dim for dim in data.dims if dim not in status.dims]:
            parts = results[extra[0]].to_numpy() if name not in results.coords else ()
            columns |= {f"{name}_{part}": data.sel({extra[0]: part}) for part in parts}
        else:
            columns[str(name)] = data

    def cells(data: "xarray.DataArray") -> Iterator[float | str]:
        flat = data.variable.set_dims(status.sizes).to_numpy().flat
        meanings = np.array(data.attrs.get("flag_meanings", "").split())
        pieces = (
            flat[first : first + _ROWS_AT_ONCE] for first in range(0, status.size, _ROWS_AT_ONCE)
        )
        return itertools.chain.from_iterable(
            (meanings[p] if meanings.size else p).tolist() for p in pieces
        )

    write_csv(path, list(columns), zip(*map(cells, columns.values()), strict=True))


def _draw(results: "xarray.Dataset", tissue: "jf.Tissue") -> "Figure":
    """Draw up to four measures over the first two parameters.

    Further parameters are fixed at their middle values, or averaged over for a true-or-false
    measure.
    """
    from jaxfilter.plot.lengths import length_unit
    from jaxfilter.plot.style import wrapped

    results = results.assign_attrs(length_unit=length_unit(tissue))
    dims = results["status"].dims
    names = [
        str(name)
        for name, data in results.data_vars.items()
        if data.dims == dims and name != "status"
    ] or ["status"]
    middle = {
        dim: results.sizes[dim] // 2 for dim in [dim for dim in dims if results.sizes[dim] > 1][2:]
    }
    figure, (row,) = panels(
        1, len(names[:4]), (5.0, 4.4), f"{results.attrs['model']} on a {results.attrs['tissue']}"
    )
    for ax, name in zip(row, names, strict=False):
        fixed = {} if results[name].dtype == bool else middle
        jf.plot.phase_diagram(results.isel(fixed), name, ax=ax)
        ax.set_title(
            wrapped(", ".join(f"{dim} = {float(results[dim][i]):.3g}" for dim, i in fixed.items())),
            fontsize="small",
        )
    return figure
