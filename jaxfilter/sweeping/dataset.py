"""The layout of a sweep's results: dimensions, coordinates, and the record of how it was made."""

import contextlib
import json
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxfilter.cell.initial_conditions import parameters_read
from jaxfilter.cell.text_cell import TextCell
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.status import Status
from jaxfilter.runtime.tracing import real_dtype
from jaxfilter.sweeping.engine import SweepJob
from jaxfilter.sweeping.measures import MEASURES
from jaxfilter.tissue.geometry import Geometry, digest
from jaxfilter.version import __version__

FORMAT = 2  # the version of the store's format


_STATUSES = tuple(status.name.lower() for status in Status)


class Variable(NamedTuple):
    """The description of one array of results."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class DatasetLayout(NamedTuple):
    """The variables, coordinates and attributes of a job's results, before any is computed."""

    variables: dict[str, Variable]
    coords: dict[str, tuple[tuple[str, ...], np.ndarray]]
    attrs: dict[str, Any]

    def dataset(self, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        data = {name: (v.dims, arrays[name], v.attrs) for name, v in self.variables.items()}
        return xr.Dataset(data, self.coords, self.attrs)


def layout(job: SweepJob, results: dict[str, jax.ShapeDtypeStruct]) -> DatasetLayout:
    """Describe a sweep's dataset, given the shapes of the results at one parameter set."""
    points, request, modal = job.points, job.request, job.tissue_model.solver.modal
    coords = {k: ((points.dims[points.axis[k]],), values) for k, values in points.values.items()}
    extra: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    variables = {}
    for name in (*request.named, *dict(request.custom), "status"):
        result, measure = results[name], MEASURES.get(name)
        kind = measure.dims if measure else "mode" * (result.shape == modal.shape)
        dims = (kind,) if kind else tuple(f"{name}_{axis}" for axis in range(len(result.shape)))
        if kind == "mode":
            dims = tuple(f"mode_{axis}" for axis in range(len(modal.shape)))
            with contextlib.suppress(JaxfilterError):  # a user's own measure may have this shape
                extra["wavelength"] = dims, job.tissue_model.solver.wavelengths
        elif kind:
            labels = job.definition.cell.readouts if kind == "state" else ("shortest", "longest")
            extra[kind] = dims, np.array(labels)
        meanings = measure.meanings if measure else _STATUSES if name == "status" else ()
        flags = {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}
        attrs = flags if meanings else {}
        variables[name] = Variable(
            points.dims + dims, points.shape + result.shape, np.dtype(result.dtype), attrs
        )
    for name in points.values.keys() & {*variables, *extra}:
        raise JaxfilterError(
            f"The parameter {name} has the name of one of the results. Rename it in the model."
        )
    return DatasetLayout(variables, coords | extra, _record(job))


def common_record(tissue: Geometry) -> dict[str, str | int]:
    """Return the attributes that the stores of sweeps and screens share."""
    return {
        "format_version": FORMAT,
        "jaxfilter_version": __version__,
        "tissue": repr(tissue.calibrated(None, None)),  # a unit changes no result
        "tissue_digest": digest(np.frombuffer(repr(tissue.key).encode(), np.uint8)),
        "tissue_outline": digest(np.frombuffer(repr(tissue.outline()).encode(), np.uint8)),
        "dtype": real_dtype().name,
    }


def _record(job: SweepJob) -> dict[str, str | int]:
    """Return the attributes that identify a sweep. They are compared before a store is resumed."""
    model, points, request = job.definition.model(), job.points, job.request
    cell, tissue = job.definition.cell, job.tissue_model.geometry
    assert tissue is not None
    written = isinstance(cell, TextCell)
    definition: dict[str, object] = {
        "parameters": {
            name: float(value) for name, value in model.params.items() if name not in points.values
        },
        "equations": cell.equations if isinstance(cell, TextCell) else None,
        "readouts": cell.formulas if isinstance(cell, TextCell) else None,
        "start": {name: float(value) for name, value in model.start.items()},
    }
    formulas = job.definition.formulas
    if any(cell.parameters[i] in points.values for i in parameters_read(cell, formulas)):
        definition["start"] = job.definition.written_start
    if isinstance(cell, TextCell) and request.volume:
        definition["chemistry"] = cell.chemistry
    asked = {"readout": request.readout, "input": request.input, "noise": request.noise}
    return common_record(tissue) | {
        "model": model.name,
        "model_definition": json.dumps(
            definition if written else definition | {"signals": cell.signals}
        ),
        "points": json.dumps([points.dims, list(points.values), digest(*points.values.values())]),
        "measures": json.dumps({"names": sorted([*request.named, *dict(request.custom)]), **asked}),
        "steady": str(job.search.rule),
    }
