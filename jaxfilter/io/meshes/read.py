"""Read and validate a mesh file of any supported format, and the values on its vertices."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, warn
from jaxfilter.io.files import decoded_head, read_text, reading, refuse_entities
from jaxfilter.io.images.arrays import choose_array
from jaxfilter.io.meshes import ply, text, vtk
from jaxfilter.io.meshes.mesh import Mesh, read_with_meshio
from jaxfilter.io.tables.positions import match_positions
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.validation import limits

_MEMORY = 60  # bytes of memory needed for each byte of a file
# These formats may be binary or text, in any encoding. The pattern matches a text file.
_AS_TEXT = {"PLY": r"format\s+ascii", "VTK": r"[\r\n]ASCII\s", "STL": r"^solid[^\0]*facet normal"}


def read_mesh(path: Path, kind: str) -> Mesh:
    """Read a mesh, and check that its vertices are finite and that its faces refer to them."""
    limits.require_memory(_MEMORY * path.stat().st_size, f"Reading {path}", "Decimate the mesh.")
    with reading(path, f"a mesh in {kind}"), warnings.catch_warnings(action="ignore"):
        mesh = _parse(path, kind)
    count = len(mesh.points)
    if mesh.points.ndim != 2 or not count or not np.isfinite(mesh.points).all():
        raise JaxfilterError(f"{path} needs vertices, each with finite coordinates.")
    for block in mesh.faces:
        if (missing := block[(block < 0) | (block >= count)]).size:
            raise JaxfilterError(
                f"{path}: a face has the vertex {missing[0] + mesh.first}, but they run from "
                f"{mesh.first} to {count - 1 + mesh.first}. Export the mesh again."
            )
    return mesh


def _parse(path: Path, kind: str) -> Mesh:
    """Parse the file with the reader for its format, decoding it first if it is text."""
    if kind in ("OBJ", "OFF"):
        return (text.read_obj if kind == "OBJ" else text.read_off)(read_text(path))
    content = path.read_bytes()
    if re.search(_AS_TEXT.get(kind, "$^"), decoded_head(content[:600]), re.IGNORECASE):
        content = read_text(path).encode()
    if kind == "PLY":
        return ply.read_ply(content)
    if kind == "STL":
        if b"\0" not in content:  # text, which meshio needs in lower case and not indented
            content = re.sub(rb"\n\s+", b"\n", content).lower()
        return read_with_meshio(content, "stl")
    if kind == "VTK":
        return vtk.read_legacy(content)
    refuse_entities(path, content.partition(b"<AppendedData")[0].decode("latin-1"))
    return vtk.read_xml(content)


def vertex_values(
    path: Path, kind: str, name: str | int | None, cells: Anatomy | None
) -> np.ndarray:
    """Read one array of values on a mesh's vertices.

    If the cells have positions that match vertices, each cell gets the value of its vertex.
    Otherwise the values are in the file's order.
    """
    mesh = read_mesh(path, kind)
    arrays = {key: np.ravel(v) for key, v in mesh.data.items() if np.size(v) == len(mesh.points)}
    if not arrays:
        raise JaxfilterError(f"{path} has no values on its vertices. Give them in a table.")
    chosen = choose_array(path, list(arrays), name)
    if cells is None or cells.positions is None or cells.positions.shape[1] > mesh.points.shape[1]:
        return arrays[chosen]
    positions = cells.positions
    if (found := match_positions(positions, mesh.points[:, : positions.shape[1]])) is not None:
        return arrays[chosen][found]
    if len(positions) == len(mesh.points):
        warn(
            f"{path}: its vertices are not at the tissue's cells, so its values are taken in their "
            "order. That is right only if both are the same mesh, moved or scaled."
        )
    return arrays[chosen]
