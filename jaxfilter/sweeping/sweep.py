"""`sweep`: measures of the filter at every point of a grid or list of parameter sets."""

import math
import os
from collections.abc import Sequence

import jax
import xarray as xr

from jaxfilter.cell.inputs import Input, Noise
from jaxfilter.cell.model import Model, definition_of
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.sweeping.dataset import layout
from jaxfilter.sweeping.engine import SweepEngine, SweepJob
from jaxfilter.sweeping.measures import Measures, as_request
from jaxfilter.sweeping.points import Chunks, Sets, as_points, chunk_shape
from jaxfilter.sweeping.scheduler import RunOptions, checked_devices, run_chunks
from jaxfilter.tissue.tissue import Tissue, geometry_of
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import as_progress, positive, whole_number


def sweep(
    model: Model,
    tissue: Tissue,
    values: Sets,
    *,
    readout: str | None = None,
    input: Input | None = None,
    measures: Measures = ("stable",),
    noise: Sequence[Noise] | None = None,
    store: str | os.PathLike[str] | None = None,
    memory: float = 2**30,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    steady: str | None = None,
) -> xr.Dataset:
    """Analyze the model at many parameter sets, and record measures of each one's filter.

    No parameter set raises an error: each has a `status`, and NaN for what cannot be computed.
    After `jax.distributed.initialize`, make the same call in every process. They share the chunks,
    and each returns the whole result.

    Args:
        model: the cell. Parameters that are not swept keep its values.
        tissue: how the cells are joined.
        values: a mapping from names to values, for a grid with a dimension for each; or samples,
            from `samples` or as a list of dicts, for one dimension "sample".
        readout: the name of the state or readout, for the measures of gain and noise.
        input: the input for the measures of gain, as for `Filter.gain`.
        measures: any of "stable", "turing", "instability", "multistable", "growth_rate",
            "steady_state", "peak_gain", "peak_wavelength", "passband_kind", "passband_edges",
            "total_variance", "noise_peak", "noise_wavelength", "noise_peak_ratio", "gain" and
            "variance"; and JAX functions of a `Filter`, as {"name": function}.
        noise: the independent noise inputs for the variances; `[input]` by default.
        store: a Zarr folder that receives each chunk as it finishes. The same call resumes it.
        memory: the budget for working memory, in bytes; at most half of what the job has.
        chunk_size: the most parameter sets in a chunk, in place of the size that the budget gives.
        devices: the JAX devices to shard each chunk over; all local ones by default.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        steady: which steady state, "flow" or "nearest", as for `analyze`. By default "flow", or the
            rule that the store was begun with.

    Returns:
        An `xarray.Dataset` with a variable for each measure and for `status`, and the swept values
        as coordinates. With a store, it is read from disk as it is used.

    Raises:
        JaxfilterError: if a name is unknown, a measure lacks its readout or input, the job does not
            fit in memory, or the store holds another sweep or is being written.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> results = jf.sweep(model, jf.ring(32), {"s0": [10, 11, 12]})
        >>> print(results["stable"].values)
        [False  True  True]
    """
    definition = definition_of(model)
    tissue_model = TissueModel.of(definition, geometry_of(tissue))
    points = as_points(values, definition.cell.parameters)
    request = as_request(definition.cell, measures, readout, input, noise)
    totals = tissue_model.totals
    if not any(definition.cell.parameters[i] in points.values for i in totals.shaped_by):
        tissue_model = tissue_model.with_totals(totals.fixed_at(definition.values))
    used, progress = checked_devices(devices), as_progress(progress)
    chunk_size = None if chunk_size is None else whole_number(chunk_size, "The chunk size")
    # Not what is free just now, since every process of a job must cut the same chunks.
    room = min(limits.host_memory() - limits.USUAL_BYTES, *map(limits.device_memory, used))
    memory = positive(memory, "The memory budget")
    budget = min(memory, max(room / 2, limits.SMALL_BYTES))
    if store is not None:
        from jaxfilter.sweeping.store import rule_of

        begun_with = rule_of(store)
        steady = begun_with if steady is None else steady
    search = tissue_model.root_search("flow" if steady is None else steady)
    engine = SweepEngine(SweepJob(definition, tissue_model, search, points, request), used, budget)
    if chunk_size is None and (least := engine.working_bytes(1)) > max(memory, limits.SMALL_BYTES):
        raise JaxfilterError(
            f"One parameter set needs about {limits.format_gibibytes(least)}, and the memory "
            f"budget is {limits.format_gibibytes(memory)}. Raise memory=, or use fewer cells."
        )
    most = min(engine.chunk_size, -(-points.size // jax.process_count()))
    most = most if chunk_size is None else chunk_size
    chunks = Chunks(points, engine.moving, chunk_shape(points, engine.moving, most))
    plan = layout(engine.job, engine.results)
    has_functions = bool(request.custom) or not isinstance(definition.cell, TextCell)
    in_flight = max(budget, limits.SMALL_BYTES) if chunk_size is None else math.inf
    output = RunOptions("sweep", "sets", progress, store, has_functions, in_flight)
    results = run_chunks(engine, chunks, plan, output)
    engine.warn_of_few_molecules()
    # The unit is no part of a store, whose results hold under any name for it.
    return results.assign_attrs(length_unit=tissue.unit) if tissue.unit else results
