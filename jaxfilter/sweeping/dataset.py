"""The layout of a sweep's results: dimensions, coordinates, and the record of how it was made."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxfilter
from jaxfilter.cell.equations import TextCell
from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError
from jaxfilter.filtering.analysis import prepare
from jaxfilter.filtering.status import Status
from jaxfilter.sweeping.measures import MEASURES, Request
from jaxfilter.sweeping.points import Points
from jaxfilter.tissue.base import Tissue, digest
from jaxfilter.tracing import real_dtype

FORMAT = 2


class Variable(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class Layout(NamedTuple):
    variables: dict[str, Variable]
    coords: dict[str, tuple[tuple[str, ...], np.ndarray]]
    attrs: dict[str, Any]

    def dataset(self, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        data = {name: (v.dims, arrays[name], v.attrs) for name, v in self.variables.items()}
        return xr.Dataset(data, self.coords, self.attrs)


def layout(
    model: Model,
    tissue: Tissue,
    points: Points,
    request: Request,
    rule: str,
    results: dict[str, Any],
) -> Layout:
    coords = {
        name: ((points.dims[points.axis[name]],), values) for name, values in points.values.items()
    }
    extra: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    variables = {}
    for name in (*request.named, *dict(request.custom), "status"):
        result, measure = results[name], MEASURES.get(name)
        kind = measure.dims if measure else "mode" * (result.shape == tissue.shape)
        dims = (kind,) if kind else tuple(f"{name}_{axis}" for axis in range(len(result.shape)))
        if kind == "mode":
            dims = tuple(f"mode_{axis}" for axis in range(len(tissue.shape)))
            binding = prepare(model, tissue)[0]
            extra |= {"wavelength": (dims, binding.modal.wavelengths)} if binding.has_modes else {}
        elif kind:
            extra[kind] = (
                dims,
                np.array(model.readouts if kind == "state" else ("shortest", "longest")),
            )
        meanings = (
            [s.name.lower() for s in Status]
            if name == "status"
            else measure.meanings
            if measure
            else ()
        )
        attrs = (
            {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}
            if meanings
            else {}
        )
        variables[name] = Variable(
            points.dims + dims, points.shape + result.shape, np.dtype(result.dtype), attrs
        )
    for name in points.values.keys() & {*variables, *extra}:
        raise JaxfilterError(
            f"The parameter {name} has the name of one of the results. Rename it in the model."
        )
    record = _record(model, tissue, points, request) | {"steady": str(rule)}
    return Layout(variables, coords | extra, record)


def _record(model: Model, tissue: Tissue, points: Points, request: Request) -> dict[str, Any]:
    """What `identity.differences` compares, before a store is resumed."""
    cell = model._cell
    written = isinstance(cell, TextCell)
    definition = {
        "parameters": {
            name: float(value) for name, value in model.params.items() if name not in points.values
        },
        "equations": cell.equations if isinstance(cell, TextCell) else None,
        "readouts": cell.formulas if isinstance(cell, TextCell) else None,
        "start": {name: float(value) for name, value in model.start.items()},
    }
    asked = {"readout": request.readout, "input": request.input, "noise": request.noise}
    return {
        "format_version": FORMAT,
        "jaxfilter_version": jaxfilter.__version__,
        "model": model.name,
        "model_definition": json.dumps(
            definition if written else definition | {"signals": cell.signals}
        ),
        "tissue": repr(tissue),
        "tissue_digest": digest(np.frombuffer(repr(tissue._key).encode(), np.uint8)),
        "tissue_outline": digest(np.frombuffer(repr(tissue._outline()).encode(), np.uint8)),
        "dtype": real_dtype().name,
        "points": json.dumps([points.dims, list(points.values), digest(*points.values.values())]),
        "measures": json.dumps({"names": sorted([*request.named, *dict(request.custom)]), **asked}),
    }
