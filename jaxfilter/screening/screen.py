"""`screen`: the share of parameter space in which each network of a family does what is wanted."""

import json
import os
from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr

from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.cell.linearize import Structure
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.screening.criteria import Wanted, as_criterion
from jaxfilter.screening.engine import DRAWS, NETWORKS, ScreenEngine, ScreenJob
from jaxfilter.screening.family import Family, kinetics_of
from jaxfilter.screening.kinetics import Kinetics, shared_cell
from jaxfilter.solvers.choice import bind
from jaxfilter.sweeping.dataset import DatasetLayout, Variable, common_record
from jaxfilter.sweeping.points import Chunks, ParameterSets
from jaxfilter.sweeping.scheduler import RunOptions, checked_devices, run_chunks
from jaxfilter.tissue.geometry import Geometry, digest
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_progress, as_seed, whole_number

_FEWEST_CHUNKS = 64  # so that a small family has work for every core and host
_Z = 1.959963984540054  # for 95%


def screen(
    family: Family,
    tissue: Tissue,
    wanted: Wanted = "turing",
    samples: int = 10_000,
    *,
    readout: str | None = None,
    input: str | None = None,
    peak_ratio: float = 1.0,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Try every network of a family at the same random parameter sets.

    A set is a hit if any of its steady states is stable in the uniform mode and does what is
    wanted.

    Args:
        family: the networks, from `networks`.
        tissue: how the cells are joined. Only its wavelengths can make a pattern.
        wanted: "turing" (some other mode grows); the kind of a stable filter's passband, such as
            "bandpass"; or a JAX function from a `Filter` to true or false.
        samples: how many sets. With the same `seed`, more samples only add to them.
        readout: for a passband, a node (A by default) or "any".
        input: for a passband, a node (A by default) to whose production it adds, a parameter, or
            "any".
        peak_ratio: the least peak gain of a passband, over the gain of the uniform mode.
        seed: for the parameter sets.
        store: a Zarr folder that receives each chunk as it finishes. The same call resumes it.
        devices: the JAX devices to shard each chunk over; all local ones by default.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.

    Returns:
        An `xarray.Dataset` along `network`. It has `hits`; their `share`, with its 95% `interval`;
        `undecided`, the share of sets in which a state may have been missed; `signs`; and
        `example`, a set that is a hit (or NaN), with its `example_state`. If `analyze` finds that
        state unaided, `example_reached` is true.

    Raises:
        JaxfilterError: if `wanted` or a name is unknown, the tissue's eigenvalues are not known, or
            the store holds another screen.

    Examples:
        An activator with its inhibitor can make Turing patterns, and two inhibitors cannot.

        >>> import jaxfilter as jf
        >>> family = jf.networks(signs=[[[1, -1], [1, 0]], [[0, -1], [-1, 0]]])
        >>> atlas = jf.screen(family, jf.ring(32))
        >>> print(atlas["hits"].values > 0)
        [ True False]
    """
    kinetics, progress = kinetics_of(family), as_progress(progress)
    criterion = as_criterion(kinetics, wanted, readout, input, peak_ratio)
    samples, groups = whole_number(samples, "The number of samples"), -(-len(family) // NETWORKS)
    parts = min(-(-samples // DRAWS), -(-_FEWEST_CHUNKS // groups))
    tissue_model = _tissue_model(kinetics, geometry_of(tissue))
    job = ScreenJob(family, tissue_model, criterion, samples, as_seed(seed), parts)
    points = ParameterSets(("network", "part"), (len(family), parts), {}, {})
    chunks = Chunks(points, (), (min(NETWORKS, len(family)), 1))
    unit = "networks" if parts == 1 else "parts"
    output = RunOptions("screen", unit, progress, store, callable(wanted))
    engine = ScreenEngine(job, checked_devices(devices))
    limits.require_memory(  # the counts, and the atlas that is made of them
        2.5 * points.size * engine.point_bytes,
        f"The result for {len(family):,} networks",
        "Screen a part of the family at a time, with networks(signs=family.signs[:n]).",
    )
    counted = run_chunks(engine, chunks, _layout(job, points), output)
    return _atlas(job, counted.load())


def _tissue_model(kinetics: Kinetics, geometry: Geometry) -> TissueModel:
    """Bind the family's shared cell to the tissue, which must have known eigenvalues."""
    cell = shared_cell(kinetics)
    solver = bind(geometry, cell.signals)
    if solver.coupling.row_sums != tuple(
        float(kind == "neighbor_mean") for _, kind in cell.signals
    ):
        raise JaxfilterError(
            "This interconnection matrix would make or destroy what diffuses, or scale a contact. "
            "Pass it to `graph`."
        )
    if not solver.spectrum.is_cheap:
        raise JaxfilterError(solver.modal.why_no_modes())
    # Every node decays, so no total is conserved.
    totals = ConservationLaws(cell, solver.coupling.row_sums, tuple(range(kinetics.nodes)), (), ())
    return TissueModel(Structure(totals, solver.coupling), geometry)


def _layout(job: ScreenJob, points: ParameterSets) -> DatasetLayout:
    """Describe the store of a screen, which has the counts of each part of the samples."""
    kinetics, criterion = kinetics_of(job.family), job.criterion
    lists = {"parameter": kinetics.parameters, "node": list(kinetics.names)}

    def variable(dtype: type | np.dtype, *dims: str) -> Variable:
        shape = (*points.shape, *(len(lists[dim]) for dim in dims))
        return Variable((*points.dims, *dims), shape, np.dtype(dtype), {})

    variables = {
        "hits": variable(np.int64),
        "undecided": variable(np.int64),
        "reached": variable(bool),
        "example": variable(real_dtype(), "parameter"),
        "state": variable(real_dtype(), "node"),
        "status": variable(np.int8),
    }
    wanted = criterion.wanted if isinstance(criterion.wanted, str) else "function"
    assert job.tissue_model.geometry is not None
    record = common_record(job.tissue_model.geometry) | {
        "family": repr(job.family),
        "kinetics": json.dumps(kinetics._asdict() | {"ranges": job.family.ranges}),
        "networks": digest(job.family.signs),
        "wanted": wanted,
        "measures": json.dumps(criterion._asdict() | {"wanted": wanted}),
        "points": json.dumps([points.dims, [], ""]),
        "samples": job.samples,
        "seed": job.seed,
    }
    coords = {dim: ((dim,), np.array(names)) for dim, names in lists.items()}
    return DatasetLayout(variables, dict(coords), record)


def _atlas(job: ScreenJob, counted: xr.Dataset) -> xr.Dataset:
    """Add up the parts' counts into the dataset that `screen` returns."""
    count, hits = job.samples, counted["hits"].sum("part")
    # Wilson's interval, which holds for few hits and for none.
    middle, reach = hits + _Z**2 / 2, _Z * np.sqrt(hits * (1 - hits / count) + _Z**2 / 4)
    low = (middle - reach).where(hits > 0, 0)
    ends = [low, (middle + reach).where(hits < count, count + _Z**2)]
    best = counted.isel(part=(counted["reached"] * 1 + (counted["hits"] > 0)).argmax("part"))
    nodes = list(kinetics_of(job.family).names)
    variables = {
        "share": hits / count,
        "interval": (("network", "end"), np.stack(ends, axis=1) / (count + _Z**2)),
        "hits": hits,
        "undecided": counted["undecided"].sum("part") / count,
        "example": best["example"].variable,
        "example_state": best["state"].variable,
        "example_reached": best["reached"],
        "signs": (("network", "target", "source"), job.family.signs),
    }
    coords = {"network": np.arange(len(job.family)), "parameter": list(job.family.ranges)}
    coords |= {"end": ["low", "high"], "node": nodes, "target": nodes, "source": nodes}
    return xr.Dataset(variables, coords, counted.attrs)
